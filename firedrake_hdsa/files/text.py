"""Tables in text files, as solvers and spreadsheets save them. pandas reads the rows."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import HDSAError
from .extras import require
from .source import axis_of

if TYPE_CHECKING:
    import pandas

SEPARATORS = "\t", ";", "|", ",", " "  # where two give as many numbers, the earlier one is meant
COMMENT_MARKS = "#%!/"
SPREADSHEET_ERROR = re.compile(
    r"#+([A-Z/0]+[!?]|N/A)?[,;\t]"
)  # a spreadsheet's error, which is no comment
SAMPLED_ROWS = 200  # rows at the end of the file, which show its layout
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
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


def _header(path: Path, lines: list[str], separator: str, width: int) -> list[str]:
    """The last of the ``lines`` above the numbers that names a coordinate, and has their width."""
    for line in reversed(lines):
        for between in separator, ",", " ":  # NumPy writes whatever header it is given
            names = _cells(line.lstrip(COMMENT_MARKS + " "), between)
            while len(names) > width and not names[-1]:
                names.pop()
            if len(names) >= width and any(axis_of(name) is not None for name in names):
                return names
    raise HDSAError(
        f"{path} has no header that names its {width} columns, with x, y or z among them. Add "
        "one, or load the numbers yourself and pass (points, values)."
    )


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


def read_table(path: Path) -> "pandas.DataFrame":
    """Its index is the number of each row's line in the file."""
    text = _decoded(path.read_bytes()).replace("\N{MINUS SIGN}", "-").replace("\xa0", " ")
    lines = {
        n: line
        for n, line in enumerate(re.split(r"\r\n?|\n", text), 1)
        if line.strip(' \t;|,"\x1a')
    }
    rows = {n: line for n, line in lines.items() if not _is_comment(line)}
    sample = [*rows.values()][-SAMPLED_ROWS:]

    def score(separator: str) -> float:
        split = (_cells(line, separator) for line in sample)
        filled = ([cell for cell in cells if cell] for cells in split)
        return sum(len([*filter(NUMBER.fullmatch, row)]) / len(row) for row in filled if row[1:])

    separator = max(SEPARATORS, key=score)
    first = next((n for n, line in rows.items() if len(_numbers_in(line, separator)) > 1), None)
    if first is None:
        raise HDSAError(f"{path} holds no row of numbers. Has the run finished writing it?")
    width = len(_cells(rows[first].rstrip(f" {separator}"), separator))
    names = _header(path, [line for n, line in lines.items() if n < first], separator, width)
    rows = {n: line for n, line in rows.items() if n >= first}
    for number, line in rows.items():
        count = len(line.split()) if separator == " " else line.count(separator) + 1
        if count != len(names) and len(_cells(line.rstrip(f" {separator}"), separator)) != len(
            names
        ):
            raise HDSAError(
                f"Row {number} of {path} does not have the {len(names)} cells that the header "
                f"names: {line[:80]!r}. Has the run finished writing it? Else remove that row."
            )
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise HDSAError(f"{path} has two columns named {repeated[0]!r}. Rename one.")
    table = require("pandas").read_csv(
        io.StringIO(re.sub(r"(?<=[\d.])[dD](?=[+-]\d)", "e", "\n".join(rows.values()))),
        sep=r"\s+" if separator == " " else separator,
        header=None,
        usecols=[index for index, name in enumerate(names) if name],
        decimal=_decimal_mark(path, [n for line in sample for n in _numbers_in(line, separator)]),
        skipinitialspace=True,
        float_precision="round_trip",
        low_memory=False,
    )
    return table.set_axis([name for name in names if name], axis=1).set_axis([*rows], axis=0)
