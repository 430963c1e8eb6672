"""A trace's files as one table: typed blocks of rows, each with its time and its place."""

import hashlib
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import polars as pl

from policies.helpers.errors import InputError
from replay.traces import slurm
from replay.traces.expressions import Expression, column_of
from replay.traces.formats import FORMATS
from replay.traces.reading import dates, numbers, units
from replay.traces.reading.cells import AmbiguityError, CellReader
from replay.traces.reading.files import TableFile, file_digest, locate, partitions
from replay.traces.reading.kinds import open_table
from replay.traces.reading.names import Finder, find
from replay.traces.reading.rows import Block, Findings, Table
from replay.traces.reading.schema import Kind, Schema, describe
from replay.traces.settings import TraceSettings

# The columns that every block has. PLACE is the file's number times 2^40, plus the line.
PLACE = "place"
TIME = "time"
TIME_REST = "time_rest"
LINE_BITS = 40
_GUESSED_FROM = 4000  # rows

Notify = Callable[[str], None]  # receives messages about the reading, from any thread


def silent(news: str) -> None: ...


class Source:
    def __init__(
        self, settings: TraceSettings, label: str | None = None, notify: Notify = silent
    ) -> None:
        """`label` stands for the path in messages, where the file is only a temporary copy."""
        assert settings.path is not None
        self.notes = list[str]()
        self.notify = notify
        declared = FORMATS[settings.format] if settings.format else None
        preferred = declared.file if declared else None
        is_sacct = settings.format == slurm.NAME
        self._declared = None if is_sacct else declared  # a format with fixed columns
        self.name = label or settings.path
        self.is_temporary = label is not None
        self._files = [
            TableFile(path, label or str(path), settings.member, preferred)
            for path in locate(settings.path, preferred, self.notes)
        ]
        self._stamps = self._stamp()
        self._encoding = settings.encoding
        self._first = open_table(self._files[0], settings.encoding, self.notes)
        self._own = describe(self._first, self._declared, self.notes)
        self._partitions: dict[str, pl.Series] = {}
        if not Path(settings.path).expanduser().is_file():
            for name, values in partitions([file.path for file in self._files]).items():
                if not find(name, self._own.positions):
                    self._partitions[name] = pl.Series(values, dtype=pl.String)
        self.schema = self._own.with_columns(self._partitions).with_pairs()
        if is_sacct or self.schema.format is None:
            self.schema = slurm.described(self.schema, self.name, is_sacct, self.notes, self._cells)
        self.settings = settings.completed(self.schema.format if declared else None)
        self.names = list(self.schema.positions)
        # An archive's own name can decide which of its members is read.
        self.member = self._files[0].chosen

    def _stamp(self) -> list[tuple[int, int]]:
        stats = (file.path.stat() for file in self._files)
        return [(stat.st_size, stat.st_mtime_ns) for stat in stats]

    @cached_property
    def _file_digests(self) -> list[str]:
        return [file_digest(file.path) for file in self._files]

    def digest(self, without: Collection[str] = ()) -> str:
        """Of the content of every file, in order, and of the partitions but those named."""
        digests = self._file_digests + [
            repr([name, *values])
            for name, values in self._partitions.items()
            if name not in without
        ]
        if len(digests) == 1:
            return digests[0]
        return hashlib.sha256("".join(digests).encode()).hexdigest()

    @property
    def constant_partitions(self) -> set[str]:
        """Such as a folder named run=1 that lies above the trace."""
        return {name for name, values in self._partitions.items() if values.n_unique() == 1}

    @property
    def guessable(self) -> list[str]:
        """The columns that a guess should look at."""
        passed_over = {*self.constant_partitions, *self._first.verbatim}
        return [name for name in self.names if self.schema.source_column(name) not in passed_over]

    @property
    def capacities(self) -> dict[str, float]:
        """Those that the file's header gives, by the format's resources."""
        patterns = self.schema.format.capacities if self.schema.format else {}
        found = {name: re.search(each, self._first.preamble) for name, each in patterns.items()}
        return {name: float(match[1]) for name, match in found.items() if match}

    @property
    def size(self) -> int:
        """Bytes on disk."""
        return sum(size for size, _ in self._stamps)

    @property
    def file_names(self) -> list[str]:
        return [file.name for file in self._files]

    def place(self, place: int) -> str:
        file, line = divmod(place, 1 << LINE_BITS)
        return f"{self._files[file].name}, {self._first.unit} {line}"

    def _tables(self, needed: set[str], findings: Findings) -> Iterator[tuple[Table, Schema]]:
        yield self._first, self.schema
        for file in self._files[1:]:
            table = open_table(file, self._encoding, findings.notes)
            own = self._like_the_first(table, needed - self._partitions.keys(), findings)
            yield table, replace(own.with_columns(self._partitions), pairs=self.schema.pairs)

    def _cells(self, name: str) -> Iterator[pl.Series]:
        """All of one column, as it is written."""
        for table, schema in self._tables({name}, Findings()):
            at = schema.positions[name]
            yield from (block.columns[at] for block in table.blocks(Findings(), {at}))

    def blocks(
        self, kinds: dict[str, Kind], time: Expression | None, findings: Findings
    ) -> Iterator[pl.DataFrame]:
        """PLACE, TIME, TIME_REST, and the columns in `kinds`, each named by its index there."""
        read = 0
        needed = {self.schema.source_column(column_of(name)) for name in kinds}
        known_units: dict[str, units.Units | None] = {}
        for index, (table, schema) in enumerate(self._tables(needed, findings)):
            reader = CellReader(table, schema, self.settings, findings, known_units)
            for block in table.blocks(findings, {schema.positions[name] for name in needed}):
                for values in self._partitions.values():
                    block.columns.append(values.new_from_index(index, len(block.lines)))
                columns = {n: reader.typed(block, column_of(n), kind) for n, kind in kinds.items()}
                if (format := self.schema.format) and format.unknown is not None:
                    for name in columns:
                        if column_of(name) in format.names and columns[name].dtype == pl.Float64:
                            columns[name] = columns[name].replace(format.unknown, None)
                seconds, rest = _times(time, columns, block, reader)
                fixed = {PLACE: block.lines + (index << LINE_BITS), TIME: seconds, TIME_REST: rest}
                read += len(block.lines)
                self.notify(f"Reading the trace: {read:,} rows")
                yield pl.DataFrame(fixed | {str(n): c for n, c in enumerate(columns.values())})
        self.notify(f"Sorting {read:,} rows")
        if self._stamp() != self._stamps:
            raise InputError(f"{self.name} changed while it was read. Run again when it is whole.")

    def first_rows(self, names: list[str]) -> dict[str, pl.Series]:
        """A sample of those columns from the first block, with defaults for ambiguities."""
        block = next(self._first.blocks(Findings()))
        block.columns.extend(
            each.new_from_index(0, len(block.lines)) for each in self._partitions.values()
        )
        step = -(-len(block.lines) // _GUESSED_FROM)
        block = Block(block.lines[::step], [column[::step] for column in block.columns])
        settings = self.settings
        while True:
            reader = CellReader(self._first, self.schema, settings, Findings(), {})
            try:
                return {name: reader.typed(block, name, self.schema.kind(name)) for name in names}
            except AmbiguityError as doubt:
                settings = settings.model_copy(update={doubt.key: doubt.choices[0]})

    def _like_the_first(self, table: Table, wanted: Collection[str], findings: Findings) -> Schema:
        """A later file's schema under the first file's names. Its columns may be in any order."""
        if not any(True for _ in table.blocks(Findings())):
            findings.notes.append(f"{table.name} has no rows.")
            return self._own
        own = describe(table, self._declared, [])
        finder = Finder(own.positions)
        positions = {name: own.positions.get(finder.find(name) or "") for name in sorted(wanted)}
        if table.header is None and len(own.kinds) == len(self._own.kinds) and not own.format:
            positions = dict(self._own.positions)  # a file that was split has one header
        if missing := [name for name, at in positions.items() if at is None]:
            raise InputError(
                f"{table.name} lacks the column {missing[0]} of {self._first.name}. "
                "Name only the files of one table, with a glob such as 'part-*.csv'."
            )
        found = {name: at for name, at in positions.items() if at is not None}
        return Schema(found, own.kinds, own.sample, own.format)


def _times(
    time: Expression | None,
    columns: dict[str, pl.Series],
    block: Block,
    reader: CellReader,
) -> tuple[pl.Series, pl.Series]:
    """Each row's time as a float, and the rest that a float has no room for."""
    zeros = pl.zeros(len(block.lines), eager=True)
    if time is None:
        return zeros, zeros
    values = time.evaluate(columns, len(zeros))
    if values.dtype == pl.String:
        sample = numbers.tidy(values).drop_nulls().head(100)
        kind: Kind = "date" if dates.look_like_dates(sample).any() else "number"
        values = reader.parsed(block.lines, values, time.text, kind)
    if values.dtype in (pl.Datetime, pl.Date):
        nanos = values.dt.epoch("ns")
        return (nanos // 10**9).cast(pl.Float64), (nanos % 10**9) / 1e9
    if values.dtype == pl.Duration:
        values = values.dt.total_microseconds() / 1e6
    if not (values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null, pl.Time)):
        raise InputError(f"{time.key}: '{time.shown}' is no number or date. Name one that is.")
    seconds = values.cast(pl.Float64)
    seconds = seconds.set(~seconds.is_finite().fill_null(True), None)
    if values.dtype == pl.Int128:  # epoch nanoseconds
        return seconds, (values - seconds.cast(pl.Int128)).fill_null(0).cast(pl.Float64)
    return seconds, zeros
