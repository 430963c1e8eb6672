"""Reading one file, of any kind, as blocks of raw cells that know their lines."""

import csv
import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from policies.helpers.errors import InputError
from replay.traces.reading import layout, text
from replay.traces.reading.files import TableFile

TOO_MANY_CELLS, TOTALS = DROPPED = "more cells than columns", "a last row of totals"
_TOTAL = r"(?i)^\s*((grand )?totals?|sum|summe|gesamt|average|mean)\s*:?\s*$"


class Block(NamedTuple):
    lines: pl.Series  # Int64: the line, or for Parquet the row, of each row
    columns: list[pl.Series]  # text, unless the file has types


@dataclass
class Findings:
    """What reading had to skip or assume. The user sees all of it."""

    notes: list[str] = field(default_factory=list)
    oddities: dict[str, tuple[int, str]] = field(default_factory=dict)  # a count, the first place

    def count(self, what: str, number: int, place: str) -> None:
        before, first = self.oddities.get(what, (0, place))
        self.oddities[what] = before + number, first


class Table:
    """A CSV, TSV, Parquet or JSON Lines file. `blocks` can be read any number of times."""

    header: list[str] | None = None
    delimiter: str | None = None
    unit = "line"

    def __init__(self, file: TableFile, encoding: str | None, notes: list[str]) -> None:
        self.file = file
        self.name = file.name
        self._encoding = encoding
        with closing(file.chunks()) as chunks:  # type: ignore[type-var]
            head = next(chunks, b"")
        if head.startswith(b"PAR1"):
            self.unit = "row"
            self._read = self._parquet
            with self._parquet_file() as parquet:
                self.header = parquet.schema_arrow.names
            return
        _, _, first = next(self._text([]), (0, 0, b""))
        start = first.lstrip()[:200]
        if re.match(rb"<(\?xml|!doctype|html|error|head|body)", start, re.I):
            raise InputError(
                f"{self.name} is an XML or HTML page, not a trace: a download that failed. It "
                f"begins {start[:120].decode(errors='replace')!r}. Download it again."
            )
        if re.match(rb"\[\s*[{\[]", start):
            raise InputError(f"{self.name} is a JSON array. Save it with one object a line.")
        if start.startswith(b"{"):
            self._read = self._json_lines
            self.header = self._json_keys()
        else:
            self._layout = layout.sniff(first, self.name, notes)
            self.header = self._layout.header
            self.delimiter = self._layout.delimiter
            self._read = self._delimited

    def blocks(self, findings: Findings) -> Iterator[Block]:
        return (block for block in self._read(findings) if len(block.lines))

    def place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"

    def _text(self, notes: list[str]) -> Iterator[tuple[int, int, bytes]]:
        return text.blocks(self.file.chunks(), self.name, self._encoding, notes)

    def _delimited(self, findings: Findings) -> Iterator[Block]:
        held = None
        for line, count, data in self._text(findings.notes):
            if (skip := self._layout.first_line - line) > 0:
                line = line + skip
                count = count - skip
                data = data.split(b"\n", skip)[-1]
            if count > 0:
                yield from [held] if held else []
                block = self._regular(line, count, data) or self._irregular(line, data, findings)
                held = _without_blank_rows(block)
        if held:
            if held.columns[0].str.contains(_TOTAL).arg_true().to_list() == [len(held.lines) - 1]:
                findings.count(TOTALS, 1, self.place(held.lines[-1]))
                held = Block(held.lines[:-1], [column[:-1] for column in held.columns])
            yield held

    def _regular(self, line: int, count: int, data: bytes) -> Block | None:
        """The quick way, for a block in which every line is one row of the right width."""
        delimiter, width = self._layout.delimiter, self._layout.width
        if text.occurrences(data, delimiter) != count * (width - 1):
            return None
        if b'"' in data and (b' "' in data or b'" ' in data):
            return None
        schema = {str(column): pl.String for column in range(width)}
        try:
            # The blank line keeps Polars from taking the first bytes for a compression's mark.
            frame = pl.read_csv(
                b"\n" + data, has_header=False, separator=delimiter, schema=schema, skip_lines=1
            )
        except pl.exceptions.PolarsError:
            return None
        lines = pl.int_range(line, line + count, eager=True)
        return Block(lines, frame.get_columns()) if frame.height == count else None

    def _irregular(self, line: int, data: bytes, findings: Findings) -> Block:
        width = self._layout.width
        source = data.decode()
        reader = layout.reader(source, self._layout.delimiter)
        read = 0
        lines = []
        rows = []
        try:
            for cells in reader:
                at = line + read
                spans = reader.line_num - read
                read = reader.line_num
                if spans > 1 or (cells and cells[-1].endswith("\n")):
                    if len(cells) != width or cells[-1].endswith("\n") > _closes(source, read):
                        read = at - line
                        raise csv.Error
                    findings.count("rows have a quoted line break", 1, self.place(at))
                if len(cells) > width and any(map(str.strip, cells[width:])):
                    findings.count(TOO_MANY_CELLS, 1, self.place(at))
                    continue
                if len(cells) < width:
                    if not any(map(str.strip, cells)):
                        continue
                    findings.count("rows are short, and end in empty cells", 1, self.place(at))
                lines.append(at)
                rows.append(cells[:width] + [""] * (width - len(cells)))
        except csv.Error:
            raise InputError(
                f"{self.place(line + read)}: a quote opens and is never closed. Close or remove it."
            ) from None
        frame = pl.DataFrame(rows, {str(c): pl.String for c in range(width)}, orient="row")
        return Block(
            pl.Series(lines, dtype=pl.Int64), frame.select(pl.all().replace("", None)).get_columns()
        )

    @contextmanager
    def _parquet_file(self) -> Iterator[Any]:
        with self.file.path.open("rb") as file, tempfile.TemporaryFile() as unpacked:
            if packed := file.read(4) != b"PAR1":
                unpacked.writelines(self.file.chunks())
            try:
                yield pq.ParquetFile(unpacked if packed else file)
            except (pa.ArrowException, OSError) as error:
                raise InputError(
                    f"{self.name} is a cut or damaged Parquet file ({error}). Copy it again."
                ) from None

    def _parquet(self, findings: Findings) -> Iterator[Block]:
        row = 1
        with self._parquet_file() as file:
            for batch in file.iter_batches(2**18):
                lines = pl.int_range(row, row + len(batch), eager=True)
                yield Block(lines, [pl.Series(column) for column in batch.columns])
                row += len(batch)

    def _objects(self, notes: list[str]) -> Iterator[dict[int, dict[str, Any]]]:
        """Each block's objects by line. Numbers stay text, so that none loses a digit."""
        decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
        for first, _, data in self._text(notes):
            objects = {}
            for line, source in enumerate(data.decode().split("\n"), first):
                if source.strip():
                    try:
                        objects[line] = _flat(decode(source))
                    except (ValueError, AttributeError, RecursionError):
                        raise InputError(
                            f"{self.place(line)}: not a whole JSON object. Each line needs one."
                        ) from None
            yield objects

    def _json_keys(self) -> list[str]:
        keys: dict[str, Any] = {}
        for objects in self._objects([]):  # all of them: a key may first appear in the last row
            for each in objects.values():
                keys.update(each)
            layout.check_width(len(keys), self.name)
        return list(keys)

    def _json_lines(self, findings: Findings) -> Iterator[Block]:
        for objects in self._objects(findings.notes):
            cells = ([each.get(key) for each in objects.values()] for key in self.header or [])
            columns = [pl.Series(column, dtype=pl.String) for column in cells]
            yield Block(pl.Series(list(objects), dtype=pl.Int64), columns)


def _closes(source: str, line: int) -> bool:
    """Whether the `line`-th line has the quote that ends a cell."""
    return source.split("\n", line)[line - 1].rstrip().endswith('"')


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str | None]:
    """Nested objects become columns named outer_inner."""
    cells: dict[str, str | None] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells |= _flat(value, f"{prefix}{key}_")
        else:
            plain = value is None or isinstance(value, str)
            cells[prefix + key] = value if plain else json.dumps(value)
    return cells


def _without_blank_rows(block: Block) -> Block:
    blank = pl.repeat(True, len(block.lines), eager=True)
    for column in block.columns:
        blank &= (column.str.strip_chars() == "").fill_null(True)
        if not blank.any():
            return block
    return Block(block.lines.filter(~blank), [column.filter(~blank) for column in block.columns])
