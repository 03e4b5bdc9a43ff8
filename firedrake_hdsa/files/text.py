"""Tables in text files, as solvers and spreadsheets save them. pandas reads the rows."""

import codecs
import csv
import io
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import HDSAError
from .extras import require
from .names import axis_of, bare

if TYPE_CHECKING:
    import pandas

SEPARATORS = "\t", ";", "|", ",", " "  # where two give as many numbers, the earlier one is meant
COMMENT_MARKS = "#%!/"
SPREADSHEET_ERROR = re.compile(
    r"#+([A-Z/0]+[!?]|N/A)?[,;\t]"
)  # a spreadsheet's error, which is no comment
SAMPLED_ROWS = 200  # rows that show its layout
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
TEXT_LINE = re.compile(r"\s*(?!(?i:nan|inf))[^\s\d+\-.,;]")  # one that starts with no number
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# In a header with blanks between its names, a unit or COMSOL's "@ t=1" belongs to the name before.
SPACED_NAME = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\(.*?\)+|\[.*?\]|@ \S+))*')


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def with_exponents(text: str) -> str:
    """Fortran writes them with a D."""
    return re.sub(r"(?<=[\d.])[dD](?=[+-]?\d+\b)", "e", text)


def _is_comment(line: str) -> bool:
    return line.lstrip(' "')[0] in COMMENT_MARKS and not SPREADSHEET_ERROR.match(line)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"') for cell in SPACED_NAME.findall(line)]
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]


def _numbers_in(line: str, separator: str) -> list[str]:
    return list(filter(NUMBER.fullmatch, _cells(line, separator)))


def _header(
    path: Path, lines: list[str], separator: str, width: int, given: Sequence[str]
) -> list[str]:
    """The last of the ``lines`` above the numbers that names a coordinate, and has their width."""
    found = []
    for line in reversed(lines):
        line = line.lstrip(COMMENT_MARKS + " ").rstrip(f" {separator}")
        # NumPy writes whatever header it is given, and wide gaps allow blanks within names.
        splits = [_cells(line, between) for between in (separator, ",", " ")]
        splits.insert(1, re.split(r"\s{2,}|\t", line))
        found += sorted((names for names in splits if len(names) >= width), key=len)
    for names in found:
        if any({name, bare(name)} & set(given) or axis_of(name) is not None for name in names):
            return names
    raise HDSAError(
        f"{path} has no header that names its {width} columns, with x, y or z among them. Add "
        "one, pass other names as coordinates=, or load the numbers and pass (points, values)."
    )


def _own_rows(path: Path, rows: dict[int, str], separator: str, width: int) -> dict[int, str]:
    """Those up to any text that follows the table, such as a list of settings or of faces."""
    end = math.inf
    for number, line in rows.items():
        count = len(line.split()) if separator == " " else line.count(separator) + 1
        is_row = count == width or len(_cells(line.rstrip(f" {separator}"), separator)) == width
        if line.strip() == "[Faces]":
            end = min(end, number)
            break
        if not is_row and TEXT_LINE.match(line) and (count == 1 or "=" in line or separator == " "):
            end = min(end, number)
        elif is_row == (end < number) and not TEXT_LINE.match(line * (end < number)):
            number = int(min(end, number))
            raise HDSAError(
                f"Row {number} of {path} does not have the {width} cells that the header names: "
                f"{rows[number][:80]!r}. Correct it, or keep only the table that is meant."
            )
    return {number: line for number, line in rows.items() if number < end}


def _decimal_mark(path: Path, numbers: list[str]) -> str:
    with_comma = [number for number in numbers if "," in number]
    if len(with_comma) <= sum("." in number for number in numbers):
        return "."
    if all(map(THOUSANDS.fullmatch, with_comma)):
        raise HDSAError(
            f"In {path}, the comma in {with_comma[0]} may mark decimals or thousands. Load it by "
            "pandas.read_csv with decimal= or thousands=, and pass that table."
        )
    return ","


def read_table(path: Path, coordinates: Sequence[str]) -> "pandas.DataFrame":
    """Its index is the number of each row's line in the file."""
    text = _decoded(path.read_bytes()).replace("\N{MINUS SIGN}", "-").replace("\xa0", " ")
    lines = {
        n: line
        for n, line in enumerate(re.split(r"\r\n?|\n", text), 1)
        if line.strip(' \t;|,"\x1a')
    }
    rows = {n: line for n, line in lines.items() if not _is_comment(line)}
    sample = [*rows.values()][:SAMPLED_ROWS]

    def score(separator: str) -> float:
        split = (_cells(line, separator) for line in sample)
        filled = ([cell for cell in cells if cell] for cells in split)
        return sum(len([*filter(NUMBER.fullmatch, row)]) / len(row) for row in filled if row[1:])

    separator = max(SEPARATORS, key=score)
    first = next((n for n, line in rows.items() if len(_numbers_in(line, separator)) > 1), None)
    if first is None:
        raise HDSAError(f"{path} cannot be read as a table, since it holds no row of numbers.")
    width = len(_cells(rows[first].rstrip(f" {separator}"), separator))
    above = [line for n, line in lines.items() if n < first]
    names = _header(path, above, separator, width, coordinates)
    rows = _own_rows(
        path, {n: line for n, line in rows.items() if n >= first}, separator, len(names)
    )
    sample = [*rows.values()][-SAMPLED_ROWS:]
    table = require("pandas").read_csv(
        io.StringIO(with_exponents("\n".join(rows.values()))),
        sep=r"\s+" if separator == " " else separator,
        header=None,
        usecols=[index for index, name in enumerate(names) if name],
        skipinitialspace=True,
        dtype=object,
    )
    mark = _decimal_mark(path, [n for line in sample for n in _numbers_in(line, separator)])
    columns: dict[str, pandas.Series] = {}
    for index, column in table.items():
        # Python's own conversion is exact to the last digit, in any version of pandas.
        with suppress(ValueError):
            is_plain = mark == "." or column.isna().all()
            column = (
                column if is_plain else column.str.replace(".", "?").str.replace(",", ".")
            ).astype(float)
        if not column.equals(columns.setdefault(names[index], column)):
            raise HDSAError(f"{path} has two columns named {names[index]!r}. Rename one.")
    return require("pandas").DataFrame(columns).set_axis([*rows], axis=0)
