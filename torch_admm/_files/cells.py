"""Text as MATLAB, R, pandas or a spreadsheet saves it, split into rows of cells."""

import csv
import itertools
import json
import re
from typing import NamedTuple

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
# A spreadsheet's error cell is no comment: its row must not vanish.
_ERROR = r"#(?:N/[AD]\b|NV\b|DIV/0!|¡?[A-Z]+[!?](?=[,;\t\"]|$| +[-\d.])|#+(?=[,;\t]))"
_COMMENT = re.compile(rf"^%.*|^#+$|(?<!#)(?!{_ERROR})(?<![\w\"])#(?!$).*|(?<=\d)#.*|(^| )#$")
# Numbers, perhaps after the names of their row.
_FIGURES = re.compile(r'("[^"]*"|[^,;\t]*[,;\t]|\S*)([,;\t]"?[A-Z]\d+)?[-+\d\s.,;"eE]*')
_ONE_DECIMAL = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.IGNORECASE)
# No whole number starts with a zero, or has an exponent after several digits.
_SURELY_DECIMAL = re.compile(r",0\d|,\d\d+e", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def split(data: bytes) -> tuple[list[Row], list[Row], str | None]:
    """Split a text into its rows of cells, the words of its comment lines, and its separator."""
    lines, comments = [], []
    # Numbers are ASCII in every code page, and titles are not read.
    text = data.decode(json.detect_encoding(data), errors="replace")
    for number, line in enumerate(text.replace("\xa0", " ").replace("−", "-").splitlines(), 1):
        line = line.strip(" \x1a")
        kept = _COMMENT.sub("", line) if "#" in line or line.startswith("%") else line
        if kept.strip(' \t,;"') and not kept.strip('"').startswith("sep="):
            lines.append((number, kept.rstrip().rstrip(";")))
        elif words := re.findall(r"\w+", re.sub(r"[(\[].*?[)\]]", "", line)):
            comments.append(Row(number, words))
    separator = _separator([line for _, line in lines])
    return [Row(number, _cells(line, separator)) for number, line in lines], comments, separator


def _separator(lines: list[str]) -> str | None:
    """Judge the separator from the numbers alone, for a title may hold any. `None` is spaces."""
    start = len(lines) - 1
    while (
        start > 0
        and _FIGURES.fullmatch(lines[start - 1])
        and lines[start - 1][-1] in '0123456789",'
    ):
        start -= 1
    start = max(start, 0)
    # A line such as "Size: 5" or "Pixel;0.1" may end a preamble.
    while start < len(lines) - 1 and _is_worded(lines[start]) and not _is_worded(lines[-1]):
        start += 1
    body = lines[start:]
    text = "\n".join(body)
    if ";" in text:
        return ";"
    if re.search(r"[^\s,]\t+[^\s,]", text):
        return None if re.search(r"\d +[-\d]", text) and "\t\t" not in text else "\t"
    if body and all(map(_ONE_DECIMAL.fullmatch, body)) and "," in text:
        return None if _is_one_column(body, lines[start - 1] if start else "") else ","
    # Commas separate, unless spaces do and the commas are decimal.
    return "," if "," in text and not re.search(r'[\d"\]] +["\d+-]', text) else None


def _is_worded(line: str) -> bool:
    return re.search(r"[^-+\d\s.,;\"eE]|\d-\d", line) is not None


def _is_one_column(lines: list[str], above: str) -> bool:
    """Tell whether lines such as 0,25 hold one number each, and not two whole ones."""
    firsts = [float(line.partition(",")[0]) for line in lines]
    steps = {b - a for a, b in itertools.pairwise(firsts)}
    if any(map(_SURELY_DECIMAL.search, lines)) or (len(lines) > 1 and not any(firsts)):
        return True
    if len(lines) < 3 and all("," in line for line in lines):
        return False
    if not all("," in line for line in lines):
        return len(lines) > 2
    if (len(steps) == 1 and 0 not in steps) or re.fullmatch(r"[^,]*,[^, ][^,]*", above):
        return False
    raise ValueError(
        f"lines such as {lines[-1]!r} are either one column with decimal commas, or two columns "
        "of whole numbers; write decimal points"
    )


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip('"').strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
