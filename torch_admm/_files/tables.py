"""The numbers of a text table, without its title, its header and its index.

A table of up to 32 MB is split at semicolons, tabs, commas or spaces. It may have decimal commas,
quotes and `#` or `%` comments, and be UTF-8, UTF-16 or in a code page.

- Lines above the numbers are left out. So are a header row and an index column, as pandas, R and
  ImageJ write them, whether they are names, counts or coordinates.
- Two columns of evenly spaced (time, value) are a 1-D response.
- Columns of (x, y, value) or (x, y, z, value) are a grid, in any order of rows. A header such as
  `y,x` or `row,col` changes the order of the columns.

Coordinates in the labels do not move the PSF's origin, which is still its centre. A table that can
be read in two ways, such as whole numbers under a first row of `0,1,2`, or `15.300` among them
between semicolons, is refused with both readings. So is one with an empty or broken cell, with its
line, or with coordinates and no values. One case cannot be told: a single column that starts with
`0` keeps that zero, unless the rest is symmetric or writes its own whole numbers as `1.0`.
"""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from . import labels
from .cells import NUMBER, Row, split

# Enough for 1024 × 1024 values at full precision. Reading takes a few seconds.
MAX_BYTES = 32 * 10**6
# What stands where a value is lost or mistyped.
_BROKEN = re.compile(
    r"#.*|[+-]?(nan?|n/a|inf(inity)?)|[+-]?([\d.,]+ ?%?|\d*[.,]\d+\D)", re.IGNORECASE
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def parse_table(data: bytes) -> np.ndarray:
    """Read a table of numbers. What can be read in two ways raises an error that names both."""
    rows, comments, separator = split(data)
    if not any(NUMBER.match(cell) for row in rows for cell in row.cells):
        raise ValueError("it holds no numbers")
    form = _form(rows[-1])
    body = list(itertools.takewhile(lambda row: _form(row) == form, reversed(rows)))[::-1]
    above, (*named, count) = rows[: -len(body)], form
    # A spreadsheet keeps the empty columns to the left of the table.
    margin = len(list(itertools.takewhile(lambda name: not name, named)))
    if not count or not _is_index([row.cells[margin : len(named)] for row in body]):
        raise _fault(_first_faulty(rows))
    above = [Row(row.line, row.cells[margin * (not any(row.cells[:margin])) :]) for row in above]
    text = np.array([row.cells[len(named) :] for row in body], object)
    values = _values(text, separator)

    header = _header(above, body[0], len(named) - margin, text)
    remarks = [row.cells for row in comments if row.line == body[0].line - 1]
    table = labels.Table(text, values, header, remarks[0] if remarks else [], len(named) > margin)
    psf = labels.unlabelled(table)
    _refuse_planes([row.line for row in body], psf)
    return psf


def _form(row: Row) -> tuple:
    """Return the pattern of each name at the row's start, then how many numbers follow."""
    cells = row.cells
    count = len(list(itertools.takewhile(NUMBER.fullmatch, reversed(cells))))
    return (*map(labels.pattern, cells[: len(cells) - count]), count)


def _is_index(names: list[list[str]]) -> bool:
    """Tell whether the text before the numbers names each row, as after ImageJ's counter."""
    if not names[0]:
        return True
    last = [row[-1] for row in names]
    distinct = len(set(last)) == len(last) > 1 and not any(map(_BROKEN.fullmatch, last))
    return distinct and len(names[0]) <= 2


def _header(above: list[Row], first: Row, named: int, text: np.ndarray) -> list[str] | None:
    """Find a name for each column of numbers. Whatever else is above is no part of the table."""
    header, width = None, text.shape[1]
    # Some programs state the table's size first.
    above = [row for row in above if row.cells != [str(length) for length in text.shape]]
    if above and len(cells := above[-1].cells) - width in (-1, 0, named):
        # R leaves out the name of the index.
        names = cells[-width:] if len(cells) >= width else ["", *cells]
        if _are_names(names) and (len(cells) >= width or labels.may_be_labels(text[:, 0])):
            header, above = names, above[:-1]
    elif (
        above
        and width == 1
        and labels.names_an_axis(above[-1].cells)
        and labels.is_even(text[:, 0])
    ):
        raise ValueError(f"its column {above[-1].cells[-1]!r} is empty; add the values")
    for row in reversed(above):
        numbers = [cell for cell in row.cells if NUMBER.fullmatch(cell)]
        if numbers == row.cells:
            raise _interrupted(row, [*above, first])
        doubtful = sum(not cell or bool(_BROKEN.fullmatch(cell)) for cell in row.cells)
        mostly = 2 * max(doubtful, len(numbers)) > len(row.cells)
        mostly |= bool(numbers) and all(re.search(r"\d", cell) for cell in row.cells)
        if mostly and (len(row.cells) == width + named or len(numbers) > width):
            raise _fault(row)
    return header


def _are_names(names: list[str]) -> bool:
    """Tell whether cells are text, counters or coordinates. A broken row is none of those."""
    numbers = list(itertools.takewhile(NUMBER.fullmatch, reversed(names)))[::-1]
    words = names[: len(names) - len(numbers)]
    if any(_BROKEN.fullmatch(word) and word.lower() != "nan" for word in words):
        return False
    if not numbers:
        return any(word and word.lower() != "nan" for word in words)
    return labels.may_be_labels(numbers) or (len(numbers) > 2 and labels.is_even(numbers))


def _first_faulty(rows: Sequence[Row]) -> Row:
    figures = (r for r in rows if all(_BROKEN.fullmatch(c) or NUMBER.fullmatch(c) for c in r.cells))
    return next((row for row in figures if len(_form(row)) > 1), rows[-1])


def _fault(row: Row) -> ValueError:
    cell = next((cell for cell in row.cells if not NUMBER.fullmatch(cell)), None)
    if cell is None:
        return ValueError(f"line {row.line} does not line up with the rows near it; mend it")
    return ValueError(
        f"line {row.line} has {cell[:30]!r}, which is not a number; fill every cell with a plain "
        "number, and put # before any text below the header"
    )


def _interrupted(row: Row, rows: list[Row]) -> ValueError:
    """Make the error for a row of numbers that is cut off from those below it."""
    later = rows[rows.index(row) + 1]
    if len(_form(later)) > 1 or len(later.cells) == len(row.cells):
        return _fault(later)
    return ValueError(
        f"line {later.line} has {len(later.cells)} values but line {row.line} has "
        f"{len(row.cells)}; give every row the same length"
    )


def _values(text: np.ndarray, separator: str | None) -> np.ndarray:
    # Where semicolons separate, the comma is the usual decimal mark.
    points = [cell for cell in text.flat if "." in cell and separator == ";"]
    if 0 < len(points) < text.size and all(map(_THOUSANDS.fullmatch, points)):
        raise ValueError(
            f"{points[0]!r} is either {float(points[0]):g} or {points[0].replace('.', '')}, for "
            "its point may mark thousands; leave such marks out, or write decimals in every cell"
        )
    commas = [cell for cell in text.flat if "," in cell]
    if commas and all(map(_THOUSANDS.fullmatch, commas)) and len(commas) < text.size:
        raise ValueError(
            f"the comma in {commas[0]!r} marks either decimals or thousands; write decimal "
            "points and no thousands separators"
        )
    return np.array([float(cell.replace(",", ".")) for cell in text.flat]).reshape(text.shape)


def _refuse_planes(lines: list[int], psf: np.ndarray) -> None:
    """Refuse a volume that was saved plane by plane, with a gap after each."""
    starts = [0, *(np.flatnonzero(np.diff(lines) > 1) + 1), len(lines)]
    heights = set(np.diff(starts).tolist())
    tall = psf.ndim == 2 and len(psf) == len(lines) >= 2 * psf.shape[1] > 2
    if tall and len(starts) > 2 and len(heights) == 1 and heights.pop() > 2:
        raise ValueError(
            f"it is either {len(starts) - 1} planes of a volume, or one table with gaps; save a "
            "volume as .npy or TIFF, or remove the gaps"
        )
