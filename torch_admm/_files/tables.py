"""A table of numbers as MATLAB or a spreadsheet saves it."""

import codecs
import re

import numpy as np

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error cell, such as #N/A or ###, is no comment: its row must not vanish.
_COMMENT = re.compile(r"^%.*|(^|\s)#(?![A-Z]+[/!?]|#+([,;\t]|$)).*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)


def parse_table(data: bytes) -> np.ndarray:
    """Rows of equal length, split by semicolons, tabs, commas or spaces. Nothing is guessed."""
    lines = [(number, line) for number, line in enumerate(_decode(data).splitlines(), start=1)]
    lines = [(n, _COMMENT.sub("", line.strip(" \x1a"))) for n, line in lines]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;"') and not line.startswith("sep=")]
    if not lines:
        raise ValueError("it holds no numbers")
    text = "\n".join(line.rstrip().rstrip(";") for _, line in lines)
    separator = _separator(text)
    rows = [(number, _cells(line, separator)) for number, line in lines]
    # A spreadsheet keeps the empty columns to the left of the table.
    while all(cells and not cells[0] for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    table = [[_number(cell, number) for cell in cells] for number, cells in rows]
    for (number, _), row in zip(rows, table, strict=True):
        if len(row) != len(table[0]):
            raise ValueError(
                f"line {number} has {len(row)} values but line {rows[0][0]} has {len(table[0])}; "
                "give every row the same length"
            )
    values = np.array(table)
    for edge, where in ((values[0], "row"), (values[:, 0], "column")):
        counts = edge[0] in (0, 1) and (np.diff(edge) == 1).all()
        if len(edge) > 2 and counts and values.size > len(edge) and values[1:, 1:].sum() < 1.5:
            raise ValueError(f"its first {where} counts up like labels; save the numbers alone")
    return values


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", errors="replace")
    # Numbers are ASCII in every code page, and anything else is refused later.
    return data.decode("utf-8-sig", errors="replace").replace("\xa0", " ")


def _separator(text: str) -> str | None:
    if ";" in text:
        return ";"
    if re.search(r"[^\s,]\t+[^\s,]", text):
        return None if " " in text and "\t\t" not in text else "\t"
    # Commas separate, unless spaces do and the commas are decimal.
    return "," if "," in text and not re.search(r'[\d"] +["\d+-]', text) else None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.rstrip().rstrip(";").split()
    else:
        outside_quotes = f'{separator}(?=(?:[^"]*"[^"]*")*[^"]*$)' if '"' in line else separator
        cells = re.split(outside_quotes, line.rstrip().rstrip(";"))
    cells = [cell.strip().strip('"').strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str, line: int) -> float:
    plain = cell.replace("−", "-").replace(",", ".")
    if not _NUMBER.fullmatch(plain):
        raise ValueError(
            f"line {line} has {cell[:30]!r}, which is not a number; save the numbers alone, with "
            "no titles, empty cells or thousands separators"
        )
    return float(plain)
