"""What the first lines of a delimited file say: its delimiter, its header, where its rows start."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from statistics import median_low
from typing import Any

import polars as pl

from policies.helpers.errors import InputError
from replay.common import limits
from replay.traces.reading import dates, numbers
from replay.traces.reading.aligned import SEPARATOR, Aligned, is_comment, ruler_of

_DELIMITERS = "\t;|,"  # in order of preference: a comma may be a decimal mark
_RARE_DELIMITERS = ":^~!\x01"
_ROWS = 200
_TITLE_ROWS = 50
_HEAD = 2000  # lines


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int  # cells in a row
    header: list[str] | None
    first_line: int  # of the rows
    aligned: Aligned | None = None  # if by spaces, which are turned into the delimiter first


@dataclass(frozen=True)
class _Row:
    line: int
    end: int  # its last line
    cells: list[str]
    kinds: str  # a letter for each cell: v for a number or a date, t for text, - for missing


def reader(lines: Iterable[str], delimiter: str) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    quoting: Any = csv.QUOTE_NONE if delimiter == SEPARATOR else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=quoting)


def quotes_are_standard(text: str, delimiter: str) -> bool:
    """Whether each quote opens a cell, closes it or is doubled in it, as RFC 4180 has them."""
    ends = f"{re.escape(delimiter)}\n"
    cell = rf'(?: *+"(?:[^"]++|"")*+" *+|[^"{ends}]*+)'
    return '"' not in text or re.fullmatch(rf"(?:{cell}[{ends}])*+", text) is not None


def _standard_width(text: str, delimiter: str) -> int:
    """How many cells every row has, if the text is standard CSV. Otherwise 0."""
    if not quotes_are_standard(text, delimiter):
        return 0
    records = islice(filter(None, reader(io.StringIO(text, newline="\n"), delimiter)), _HEAD)
    widths = set(map(len, records))
    return widths.pop() if len(widths) == 1 else 0


def _rows(text: str, delimiter: str) -> list[_Row]:
    lines = reader(io.StringIO(text, newline="\n"), delimiter)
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
        _letter(missing, value)
        for missing, value in zip(numbers.tidy(every).is_null(), values, strict=True)
    )
    return [
        _Row(line, end, cells, "".join(islice(kinds, len(cells)))) for line, end, cells in found
    ]


def _letter(missing: bool, value: bool) -> str:
    if missing:
        return "-"
    return "v" if value else "t"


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


def _is_aligned(head: list[str], delimiter: str) -> bool:
    """Whether most rows lack the best delimiter, and are more than one value each."""
    lines = [line for line in head if line.strip()]
    rows = [line.strip() for line in lines if not is_comment(line)]
    if ruler_of(lines[:3]):  # under a header, whatever commas the cells hold
        return True
    if 2 * sum(delimiter in row for row in rows) >= len(rows):
        return False
    widths = Counter(len(row.split()) for row in rows)
    if len(rows[0].split()) == 1 and 2 * max(widths.values()) <= len(rows):  # one column, of text
        return False
    spaced = pl.Series([row for row in rows if " " in row], dtype=pl.String)
    whole = numbers.look_like_numbers(spaced) | dates.look_like_dates(spaced)
    return 2 * (~whole.fill_null(True)).sum() > len(rows)


def _rare_delimiters(text: str) -> list[str]:
    """Such as Grid Engine's colon: signs of which every line has as many, and at least three."""
    lines = [line for line in text.split("\n", _ROWS)[:_ROWS] if line and not is_comment(line)]
    cells = pl.Series(lines, dtype=pl.String)
    if (numbers.look_like_numbers(cells) | dates.look_like_dates(cells)).any():
        return []
    counts = {each: {line.count(each) for line in lines} for each in _RARE_DELIMITERS}
    return [each for each, found in counts.items() if len(found) == 1 and min(found) >= 3]


def _split(text: str, name: str) -> tuple[str, list[_Row], Aligned | None]:
    """The delimiter, and the first rows. Standard CSV is never taken for anything else."""
    common = [each for each in _DELIMITERS if each in text] or [","]
    try:
        widths = {each: _standard_width(text, each) for each in common}
        # Any text without a delimiter is one column, so that counts only if some cell is quoted.
        is_quoted = re.search(r'(?m)^"', text) is not None
        standard = [each for each in common if widths[each] > 1 or (widths[each] and is_quoted)]
        split = {each: _rows(text, each) for each in standard or common + _rare_delimiters(text)}
    except csv.Error:
        raise InputError(
            f"{name}: a quote in its first rows is never closed, or a cell is over the limit of "
            f"{limits.LINE_BYTES:,} bytes. Close the quote, or shorten the cell."
        ) from None
    if not all(split.values()):
        raise InputError(f"{name} is empty. Check that it was saved or downloaded whole.")
    delimiter = max(split, key=lambda each: _plausibility(split[each]))
    rows = split[delimiter]
    # Rows that span lines are judged by their first, as a cell may hold anything.
    lines = text.split("\n", _HEAD)[:_HEAD]
    spanned = {line for row in rows if len(row.cells) > 1 for line in range(row.line, row.end)}
    head = lines[: rows[-1].end] if spanned else lines
    judged = [line for at, line in enumerate(head) if at not in spanned]
    if standard or not _is_aligned(judged, delimiter):
        return delimiter, rows, None
    aligned = Aligned.of(lines)
    return SEPARATOR, _rows(aligned.delimited("\n".join(lines), 1), SEPARATOR), aligned


def sniff(block: bytes, name: str, notes: list[str]) -> Layout:
    delimiter, rows, aligned = _split(block.decode(errors="ignore"), name)
    width = _usual_width(rows)
    check_width(width, name)

    header = _find_header(rows, width)
    if header is None and _numbers_columns(rows):
        header = rows[0]
        notes.append(f"{name}: took line {header.line}, whose numbers rise, for the header.")
    first = header or next((row for row in rows if "v" in row.kinds), rows[0])
    if titles := rows.index(first):
        notes.append(f"{name}: skipped {titles} line(s) of title above line {first.line}.")
    if header is None:
        return Layout(delimiter, width, None, first.line, aligned)
    names = header.cells
    if _counts_up(names):  # pandas numbers the columns of a frame that has no names
        return Layout(delimiter, width, None, header.end + 1, aligned)
    if len(names) == width - 1 and any(row.cells[-1] for row in rows if len(row.cells) == width):
        if not _counts_up([row.cells[0] for row in rows if row.line > header.line]):
            raise InputError(
                f"{name}, line {header.line}: the header has {len(names)} names, but the rows have "
                f"{width} cells. Name every column, and quote cells that hold a '{delimiter}'."
            )
        names = ["", *names]  # row numbers, as R writes them
    return Layout(delimiter, len(names), names, header.end + 1, aligned)


def _counts_up(cells: list[str]) -> bool:
    cells = cells[1:] if cells[:1] == [""] else cells
    runs = ([str(n) for n in range(first, first + len(cells))] for first in (0, 1))
    return len(cells) > 2 and cells in runs


def _numbers_columns(rows: list[_Row]) -> bool:
    """Whether the first row names columns by minute, year or date, as no other row does."""

    def rises_evenly(row: _Row) -> bool:
        values = [cell for cell, kind in zip(row.cells, row.kinds, strict=True) if kind == "v"]
        cells = pl.Series(values, dtype=pl.String)
        if len(values) >= 3 and dates.look_like_dates(cells).all():
            return True
        steps = cells.cast(pl.Float64, strict=False).diff().slice(1).round(9)
        return len(values) >= 4 and steps.n_unique() == 1 and (steps[0] or 0) > 0

    return len(rows) > 1 and rises_evenly(rows[0]) and not any(map(rises_evenly, rows[1:20]))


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
            if not valued and len(row.cells) == width:  # among text alone, no row is likelier
                break
        elif valued and not words and filled >= full:
            break
    # A title has too few cells, or too many if it contains commas.
    return min(
        candidates, key=lambda row: abs(sum(map(bool, row.cells[1:])) + 1 - width), default=None
    )
