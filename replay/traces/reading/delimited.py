"""CSV, TSV and tables aligned by spaces."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from policies.helpers.errors import InputError
from replay.common import limits
from replay.traces.reading import layout, text
from replay.traces.reading.files import TableFile
from replay.traces.reading.rows import (
    TOO_FEW_CELLS,
    TOO_MANY_CELLS,
    TOTALS,
    Block,
    Findings,
    Table,
    Wanted,
)

_STRAY = "rows have a stray quote"
_LIKE_ROWS = (
    "quoted cells span lines that look like rows, and are read as text. If those are rows, remove "
    "the quotes"
)
_TOTAL = r"(?i)^\s*((grand )?totals?|sum|summe|gesamt|average|mean)\s*:?\s*$"


class Delimited(Table):
    def __init__(self, file: TableFile, encoding: str | None, notes: list[str]) -> None:
        super().__init__(file, encoding)
        _, _, first = next(self._text([]), (0, 0, b""))
        self._layout = layout.sniff(first, self.name, notes)
        self.header = self._layout.header
        self.delimiter = self._layout.delimiter
        above = first[: limits.LINE_BYTES].split(b"\n", self._layout.first_line - 1)[:-1]
        self.preamble = b"\n".join(above).decode(errors="ignore")

    def _read(self, findings: Findings, wanted: Wanted) -> Iterator[Block]:
        held = None
        for line, count, data in self._text(findings.notes):
            if (skip := self._layout.first_line - line) > 0:
                line = line + skip
                count = count - skip
                data = data.split(b"\n", skip)[-1]
            if count > 0:
                if self._layout.aligned:
                    data = self._layout.aligned.delimited(data.decode(), line).encode()
                yield from [held] if held else []
                held = self._only(wanted, line, count, data) or _without_blank_rows(
                    self._regular(line, count, data) or self._irregular(line, data, findings)
                )
        if held:
            totals = held.columns[0].cast(pl.String).str.contains(_TOTAL)
            if totals.arg_true().to_list() == [len(held.lines) - 1]:
                findings.count(TOTALS, 1, self.place(held.lines[-1]))
                held = Block(held.lines[:-1], [column[:-1] for column in held.columns])
            yield held

    def _only(self, wanted: Wanted, line: int, count: int, data: bytes) -> Block | None:
        """Read only the wanted columns of a block, if the others can't hide a fault."""
        width = self._layout.width
        if not wanted or b'"' in data or not data.isascii():
            return None
        last_row = data[data.rfind(b"\n", 0, -1) + 1 :].decode()
        if re.match(_TOTAL, last_row.partition(self._layout.delimiter)[0]):
            return None
        places = sorted({at for at in wanted if at < width} | {width - 1})
        if (block := self._regular(line, count, data, places)) is None:
            return None
        leading = block.columns[places[0]]
        if leading.null_count() or (leading < "!").any():  # the row may be blank
            return None
        # The delimiter count is right, so a long row implies a short one, with an empty last cell.
        doubtful = block.columns[-1].is_null().arg_true()
        if len(doubtful) > count // 16:
            return None
        if len(doubtful):
            ends = np.append(-1, np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")))
            rows = (data[ends[at] + 1 : ends[at + 1]] for at in doubtful)
            if any(row.count(self._layout.delimiter.encode()) < width - 1 for row in rows):
                return None
        return block

    def _regular(
        self, line: int, count: int, data: bytes, places: list[int] | None = None
    ) -> Block | None:
        """The quick way, for a block in which every line is one row of the right width."""
        delimiter, width = self._layout.delimiter, self._layout.width
        if text.occurrences(data, delimiter) != count * (width - 1):
            return None
        if b'"' in data and (self._layout.aligned or b' "' in data or b'" ' in data):
            return None
        schema = {str(column): pl.String for column in range(width)}
        try:
            # The blank line keeps Polars from taking the first bytes for a compression's mark.
            rows = pl.scan_csv(
                b"\n" + data, has_header=False, separator=delimiter, schema=schema, skip_lines=1
            )
            frame = (rows.select(map(str, places)) if places else rows).collect()
        except pl.exceptions.PolarsError:
            return None
        lines = pl.int_range(line, line + count, eager=True)
        columns = {int(column.name): column for column in frame}
        return Block.of_some(lines, columns, width) if frame.height == count else None

    def _irregular(self, line: int, data: bytes, findings: Findings) -> Block:
        width, lines, rows = self._layout.width, [], []
        for at, cells in self._records(line, data.decode(), findings):
            if not any(map(str.strip, cells)):
                continue
            if any(map(str.strip, cells[width:])):
                findings.count(TOO_MANY_CELLS, 1, self.place(at))
            elif len(cells) < width and self._layout.aligned:  # any of them may be the missing one
                findings.count(TOO_FEW_CELLS, 1, self.place(at))
            else:
                if len(cells) < width:
                    findings.count("rows are short, and end in empty cells", 1, self.place(at))
                lines.append(at)
                rows.append(cells[:width] + [""] * (width - len(cells)))
        frame = pl.DataFrame(rows, {str(c): pl.String for c in range(width)}, orient="row")
        columns = frame.select(pl.all().replace("", None)).get_columns()
        return Block(pl.Series(lines, dtype=pl.Int64), columns)

    def _records(
        self, first: int, source: str, findings: Findings
    ) -> Iterator[tuple[int, list[str]]]:
        """Each record's line and cells. Only where the quotes are not standard may one be stray."""
        delimiter, width = self._layout.delimiter, self._layout.width
        lines = io.StringIO(source, newline="\n").readlines()
        is_standard = layout.quotes_are_standard(source, delimiter)
        last_quote = source.count("\n", 0, max(0, source.rfind('"')))
        at = 0
        while at < len(lines):
            cells, taken = lines[at].rstrip("\n").split(delimiter), 1
            if '"' in lines[at]:
                (cells,) = layout.reader(lines[at : at + 1], delimiter)
            if cells[-1].endswith("\n"):  # a quote is open
                cells, taken = self._spanning(lines, at)
                fits, place = len(cells) == width, self.place(first + at)
                like_rows = self._are_whole_rows(lines[at : at + (taken if fits else 2)])
                others = at < last_quote or _STRAY in findings.oddities  # a lone one is damage
                if like_rows and others and not (is_standard and fits):
                    findings.count(_STRAY, 1, place)
                    cells, taken = lines[at].rstrip("\n").split(delimiter), 1
                elif not (fits or is_standard) or not cells:
                    raise InputError(
                        f"{place}: a quote opens and is never closed, or its cell is over the "
                        f"limit of {limits.LINE_BYTES:,} bytes. Close or remove it."
                    )
                elif like_rows:
                    findings.count(_LIKE_ROWS, 1, place)
            yield first + at, cells
            at += taken

    def _spanning(self, lines: list[str], at: int) -> tuple[list[str], int]:
        """The cells of the record that begins there, or none if it has no end; and its lines."""
        rest = map(lines.__getitem__, range(at, len(lines)))
        reader, cells = layout.reader(rest, self._layout.delimiter), [""]
        with suppress(csv.Error):
            cells = next(reader)
        taken = reader.line_num
        closed = taken > 1 and lines[at + taken - 1].rstrip().endswith('"')
        return [] if cells == [""] or (cells[-1].endswith("\n") and not closed) else cells, taken

    def _are_whole_rows(self, lines: list[str]) -> bool:
        return all(line.count(self._layout.delimiter) == self._layout.width - 1 for line in lines)


def _without_blank_rows(block: Block) -> Block:
    blank = pl.repeat(True, len(block.lines), eager=True)
    for column in block.columns:
        blank &= (column.str.strip_chars() == "").fill_null(True)
        if not blank.any():
            return block
    return Block(block.lines.filter(~blank), [column.filter(~blank) for column in block.columns])
