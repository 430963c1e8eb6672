"""What the first lines of a delimited file say: its delimiter, its header, where its rows start."""

import csv
import io
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from statistics import median_low
from typing import Any

import polars as pl

from policies.helpers.errors import InputError
from replay.common import limits
from replay.traces.reading import dates, numbers

_DELIMITERS = "\t;|,"  # in order of preference: a comma may be a decimal mark
_ROWS = 200
_TITLE_ROWS = 50


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int  # cells in a row
    header: list[str] | None
    first_line: int  # of the rows


@dataclass(frozen=True)
class _Row:
    line: int
    end: int  # its last line
    cells: list[str]
    kinds: str  # a letter for each cell: v for a number or a date, t for text, - for missing


def reader(text: str, delimiter: str) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    return csv.reader(io.StringIO(text, newline="\n"), delimiter=delimiter, skipinitialspace=True)


def _rows(text: str, delimiter: str) -> list[_Row]:
    lines = reader(text, delimiter)
    found = []
    line = 1
    for cells in lines:
        if any(map(str.strip, cells)):
            found.append((line, lines.line_num, [cell.strip() for cell in cells]))
        line = lines.line_num + 1
        if len(found) == _ROWS:
            break
    every = pl.Series([cell for _, _, cells in found for cell in cells], dtype=pl.String)
    values = numbers.look_like_numbers(every) | dates.look_like_dates(every)
    kinds = iter(
        "-" if missing else "v" if value else "t"
        for missing, value in zip(numbers.tidy(every).is_null(), values, strict=True)
    )
    return [_Row(*row, "".join(islice(kinds, len(row[2])))) for row in found]


def _usual_width(rows: list[_Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if "v" in row.kinds) or Counter(
        len(row.cells) for row in rows
    )
    return max(widths, key=lambda width: (widths[width], width))


def _plausibility(rows: list[_Row]) -> tuple[bool, float]:
    """The right delimiter splits rows into numbers and dates, not into scraps of text."""
    kinds = "".join(row.kinds for row in rows)
    return _usual_width(rows) > 1, kinds.count("v") / max(1, len(kinds) - kinds.count("-"))


def check_width(width: int, name: str) -> None:
    if width > limits.COLUMNS:
        raise InputError(f"{name} has more than {limits.COLUMNS:,} columns. Keep fewer.")


def sniff(block: bytes, name: str, notes: list[str]) -> Layout:
    text = block[: 4 * limits.LINE_BYTES].decode(errors="ignore")
    tried = [each for each in _DELIMITERS if each in text] or [","]
    try:
        split = {delimiter: _rows(text, delimiter) for delimiter in tried}
    except csv.Error:
        raise InputError(f"{name}: a quote in its first rows is never closed. Fix it.") from None
    if not all(split.values()):
        raise InputError(f"{name} is empty. Check that it was saved or downloaded whole.")
    delimiter = max(split, key=lambda each: _plausibility(split[each]))
    rows = split[delimiter]
    width = _usual_width(rows)
    check_width(width, name)

    header = _find_header(rows, width)
    first = header or next((row for row in rows if "v" in row.kinds), rows[0])
    if titles := rows.index(first):
        notes.append(f"{name}: skipped {titles} line(s) of title above line {first.line}.")
    if header is None:
        return Layout(delimiter, width, None, first.line)
    names = header.cells
    if _counts_up(names):  # pandas numbers the columns of a frame that has no names
        return Layout(delimiter, width, None, header.end + 1)
    if len(names) == width - 1 and any(row.cells[-1] for row in rows if len(row.cells) == width):
        if not _counts_up([row.cells[0] for row in rows if row.line > header.line]):
            raise InputError(
                f"{name}, line {header.line}: the header has {len(names)} names, but the rows have "
                f"{width} cells. Name every column, and quote cells that hold a '{delimiter}'."
            )
        names = ["", *names]  # row numbers, as R writes them
    return Layout(delimiter, len(names), names, header.end + 1)


def _counts_up(cells: list[str]) -> bool:
    cells = cells[1:] if cells[:1] == [""] else cells
    runs = ([str(n) for n in range(first, first + len(cells))] for first in (0, 1))
    return len(cells) > 2 and cells in runs


def _find_header(rows: list[_Row], width: int) -> _Row | None:
    """The fullest row that has text where the others have values, above the first full row."""
    if width > 4 and rows[0].cells[0] in ("", "0") and _counts_up(rows[0].cells):
        return rows[0]
    body = [row.kinds.ljust(width, "-") for row in rows if "v" in row.kinds]
    columns = ["".join(kinds[c] for kinds in body) for c in range(width)]
    valued = [c for c, kinds in enumerate(columns) if kinds.count("v") > kinds.count("t")]
    full = median_low([width - kinds.count("-") for kinds in body] or [0])
    candidates = []
    for row in rows[:_TITLE_ROWS]:
        kinds = row.kinds.ljust(width, "-")
        filled = len(row.kinds) - row.kinds.count("-")
        words = sum(kinds[c] == "t" for c in valued)
        unnamed = row.cells[0] == ""  # the index of pandas
        if 2 * words >= len(valued) - unnamed and 2 * (filled + unnamed) > width and "t" in kinds:
            candidates.append(row)
        elif valued and not words and filled >= full:
            break
    # A title has fewer cells than the header, or commas of its own that make too many.
    return min(
        candidates, key=lambda row: abs(sum(map(bool, row.cells[1:])) + 1 - width), default=None
    )
