"""Giving one file's cells their types, and settling what its spelling leaves open."""

from collections.abc import Callable, Iterator
from functools import partial

import polars as pl

from policies.helpers.errors import InputError
from replay.traces.reading import dates, numbers, units
from replay.traces.reading.rows import Block, Findings, Table
from replay.traces.reading.schema import Kind, Schema
from replay.traces.settings import TraceSettings


class AmbiguityError(InputError):
    """The file can be read in two ways, and `key` under [trace] would settle it."""

    def __init__(self, message: str, key: str, choices: tuple[str, str]) -> None:
        options = " or ".join(f'{key} = "{choice}"' for choice in choices)
        super().__init__(
            f"{message} Under [trace], set {options}. (`spucb init` writes an experiment file.)"
        )
        self.doubt = message
        self.key = key
        self.choices = choices


class CellReader:
    def __init__(
        self,
        table: Table,
        schema: Schema,
        settings: TraceSettings,
        findings: Findings,
        known_units: dict[str, units.Units | None],
    ) -> None:
        """`known_units` collects each column's units, which then hold for the other files."""
        self._units = known_units
        self._table = table
        self._schema = schema
        self._findings = findings
        self._mark: str | None = settings.decimal
        self._order: str | None = settings.dates
        if self._mark is None and table.delimiter:
            self._mark = numbers.decimal_mark(self._of_kind(schema.sample, "number"))

    def typed(self, block: Block, name: str, kind: Kind) -> pl.Series:
        """A column of the type of its `kind`. Cells that can't be read are counted, and null."""
        cells = self._schema.cells(block, name)
        if cells.dtype not in (pl.String, pl.Null):
            return _from_typed(cells, kind)
        cells = cells.cast(pl.String)
        if kind == "text":
            return cells.str.strip_chars().str.normalize("NFC").replace("", None)
        return self.parsed(block.lines, cells, name, kind)

    def parsed(self, lines: pl.Series, cells: pl.Series, name: str, kind: Kind) -> pl.Series:
        def first(marked: pl.Series) -> str:
            at = int(marked.arg_true()[0])
            return f"{self._table.place(lines[at])}: {name} is '{cells[at][:60]}'"

        if kind == "date":
            values = dates.parse(cells, partial(self._date_order, first, cells))
            if (unknown := dates.in_unknown_zones(cells)).any():
                what = f"times of {name} are in a zone that we don't know, and count as UTC"
                self._findings.count(what, int(unknown.sum()), first(unknown))
        elif kind == "boolean":
            values = numbers.truths(cells)
        elif kind == "long":
            values = numbers.whole(cells)
        else:
            points = self._mark == "." or (self._mark is None and self._table.delimiter != ";")
            values = numbers.parse(cells, points, partial(self._decimal_mark, first))
            if (huge := values.abs() >= numbers.EXACT).any():
                long = (huge & cells.str.contains(r"^\s*[+-]?\d+\s*$")).fill_null(False)
                if long.any():
                    what = f"whole numbers in {name} are rounded to about 16 digits"
                    self._findings.count(what, int(long.sum()), first(long))
        if values.null_count() > cells.null_count():
            unread = values.is_null() & numbers.tidy(cells).is_not_null()
            if unread.any() and kind == "number":
                values = self._with_units(values, cells, name, first)
                unread &= values.is_null()
            if unread.any():
                expected = {"long": "whole number", "boolean": "True or False"}.get(kind, kind)
                what = f"cells of {name} are no {expected}, and count as empty"
                self._findings.count(what, int(unread.sum()), first(unread))
        return values

    def _with_units(
        self, values: pl.Series, cells: pl.Series, name: str, first: Callable[[pl.Series], str]
    ) -> pl.Series:
        """`values`, and in their gaps the cells that have a unit."""
        if name not in self._units and name in self._schema.positions:
            sample = self._schema.sample[self._schema.positions[name]]
            self._units[name] = units.units_of(name, sample.cast(pl.String))
        lacking = cells.set(values.is_not_null(), None)
        if not (own := self._units.get(name) or units.units_of(name, lacking)):
            return values
        self._units[name] = own
        measured = units.parse(lacking, own)
        # An m could be minutes, milli or mega, and an M could be 1000² or 1024².
        doubtful = measured.is_not_null() & (units.end_in_m(lacking) if own.of_time else True)
        counted = {f"cells of {name} {own.reading}": doubtful}
        if measured.is_not_null().any() and not (own.of_time or own.milli):
            counted[f"cells of {name} have no unit, and are read as bytes"] = (
                values.fill_null(0) != 0
            )
            counted[f"sizes in {name} are for each CPU or node"] = units.are_for_each(lacking)
        for what, which in counted.items():
            if which.any():
                self._findings.count(what, int(which.sum()), first(which))
        return values.fill_null(measured)

    def _of_kind(self, columns: list[pl.Series], kind: Kind) -> list[pl.Series]:
        pairs = zip(columns, self._schema.kinds, strict=False)  # a folder may give more
        return [
            cells for cells, its in pairs if its in (kind, "empty") and cells.dtype == pl.String
        ]

    def _everywhere(self, kind: Kind) -> Iterator[list[pl.Series]]:
        """A second reading of the file, for a cell that settles a doubt."""
        return (self._of_kind(block.columns, kind) for block in self._table.blocks(Findings()))

    def _decimal_mark(self, first: Callable[[pl.Series], str], doubtful: pl.Series) -> str:
        if self._mark is None:
            self._mark = next(
                filter(None, map(numbers.decimal_mark, self._everywhere("number"))), None
            )
        if self._mark is None:
            if self._table.delimiter != ",":
                message = f"{first(doubtful)}, which is ambiguous: a decimal mark, or thousands?"
                raise AmbiguityError(message, "decimal", (".", ","))
            self._findings.notes.append(
                f"{first(doubtful)}. Such commas were taken to group thousands; "
                'if they are decimal marks, set decimal = "," under [trace].'
            )
            self._mark = "."
        return self._mark

    def _date_order(
        self, first: Callable[[pl.Series], str], cells: pl.Series, doubtful: pl.Series
    ) -> str:
        if self._order is None:
            columns = (column for block in self._everywhere("date") for column in block)
            self._order = dates.date_order(cells) or next(
                filter(None, map(dates.date_order, columns)), None
            )
        if self._order is None:
            message = f"{first(doubtful)}, which is ambiguous: is the day or the month first?"
            raise AmbiguityError(message, "dates", ("day-first", "month-first"))
        return self._order


def _from_typed(cells: pl.Series, kind: Kind) -> pl.Series:
    if cells.dtype in (pl.Datetime, pl.Date):
        cells = cells.set(~cells.dt.year().is_between(*dates.YEARS).fill_null(True), None)
        return cells.dt.epoch("ns").cast(pl.Datetime("ns"))
    if cells.dtype == pl.Duration:
        return cells.dt.total_microseconds() / 1e6
    if cells.dtype == pl.Time:
        return cells.cast(pl.Int64) / 1e9
    if cells.dtype == pl.Boolean or cells.dtype.is_nested():
        return cells
    if kind == "text":
        return cells.cast(pl.String)
    if kind == "long":
        return numbers.whole(cells)
    cells = cells if cells.dtype.is_numeric() else cells.cast(pl.String)
    return cells.cast(pl.Float64, strict=False).fill_nan(None)
