"""A table's columns: their names, what they hold, and the published format that they match."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Literal

import polars as pl

from policies.helpers.errors import InputError
from replay.traces.formats import FORMATS, STATUSES, Format
from replay.traces.reading import dates, numbers, pairs
from replay.traces.reading.aligned import SEPARATOR
from replay.traces.reading.names import Finder, find, simplified
from replay.traces.reading.rows import TOO_FEW_CELLS, TOO_MANY_CELLS, Block, Findings, Table

# A long is a whole number with more digits than a float keeps: an id, or nanoseconds.
Kind = Literal["number", "long", "date", "boolean", "text", "empty"]
DTYPES: dict[Kind, pl.DataType] = {
    "number": pl.Float64(),
    "long": pl.Int128(),
    "date": pl.Datetime("ns"),
    "boolean": pl.Boolean(),
    "text": pl.String(),
    "empty": pl.Float64(),
}
_SAMPLE = 2000


@dataclass(frozen=True)
class Schema:
    positions: dict[str, int]  # by the header's names, and by the format's
    kinds: list[Kind]  # by position
    sample: list[pl.Series]
    format: Format | None
    # The columns that are one key of another's lists: that column, and the key. They come last.
    pairs: dict[str, tuple[str, str]] = field(default_factory=dict)

    def kind(self, name: str) -> Kind:
        return self.kinds[self.positions[name]]

    def source_column(self, name: str) -> str:
        return self.pairs[name][0] if name in self.pairs else name

    def cells(self, block: Block, name: str) -> pl.Series:
        cells = block.columns[self.positions[self.source_column(name)]]
        return pairs.values_of(cells, *self.pairs[name]) if name in self.pairs else cells

    def with_columns(self, samples: dict[str, pl.Series]) -> "Schema":
        """More of them, after those that it has."""
        places = {name: len(self.kinds) + at for at, name in enumerate(samples)}
        cells = [column.drop_nulls() for column in samples.values()]
        return replace(
            self,
            positions=self.positions | places,
            kinds=[*self.kinds, *map(kind_of, cells)],
            sample=self.sample + cells,
        )

    def with_pairs(self) -> "Schema":
        finder = Finder(self.positions)
        found = {
            name: (column, key)
            for column, at in self.positions.items()
            for key in pairs.keys_of(column, self.sample[at])
            if not finder.find(name := pairs.column_name(column, key))
        }
        samples = {
            name: pairs.values_of(self.sample[self.positions[column]], column, key)
            for name, (column, key) in found.items()
        }
        return replace(self.with_columns(samples), pairs=found)


def _kind_of_numbers(cells: pl.Series) -> Kind:
    values = cells.cast(pl.Float64, strict=False)
    if not (values.abs() >= numbers.EXACT).any() or cells.dtype.is_float():
        return "number"
    return "long" if numbers.whole(cells).null_count() <= values.null_count() else "number"


def kind_of(cells: pl.Series) -> Kind:
    if cells.dtype in (pl.Datetime, pl.Date):
        return "date"
    if cells.dtype.is_numeric():
        return _kind_of_numbers(cells)
    if cells.dtype in (pl.Duration, pl.Time):
        return "number"
    if cells.dtype not in (pl.String, pl.Null):
        return "boolean" if cells.dtype == pl.Boolean else "text"
    cells = numbers.tidy(cells.cast(pl.String)).drop_nulls()
    if cells.is_empty():
        return "empty"
    plain = cells.cast(pl.Float64, strict=False).null_count() == 0
    truths = 0 if plain else numbers.truths(cells).count()
    if truths == len(cells):
        return "boolean"
    counted = len(cells) if plain else numbers.look_like_numbers(cells).sum()
    if counted and 2 * (counted + truths) >= len(cells):
        return _kind_of_numbers(cells)
    return "date" if 2 * dates.look_like_dates(cells).sum() >= len(cells) else "text"


def _names(header: list[str] | None, width: int) -> list[str]:
    """Columns without a name are numbered, and so are those that share one."""
    given = [name.strip() for name in header or [""] * width]
    uses = Counter(given)
    return [
        f"{name or 'column'}_{position}" if not name or uses[name] > 1 else name
        for position, name in enumerate(given, 1)
    ]


def _needed(format: Format) -> list[str]:
    time = [] if format.time_is_optional else [format.time]
    expressions = " ".join([*time, *format.where.values(), *format.resources.values()])
    words = [word.strip('"') for word in re.findall(r'"[^"]+"|\w+', expressions)]
    return [name for name in format.names if name in words]


def _by_name(format: Format, names: list[str]) -> dict[str, int]:
    finder = Finder(names)
    found = {name: finder.find(name) for name in format.names}
    return {name: names.index(match) for name, match in found.items() if match is not None}


def _by_place(format: Format, schema: Schema, aligned: bool) -> dict[str, int]:
    """The publisher's order, after a column of row numbers if there is one."""
    kinds = schema.kinds
    width = len(format.names)
    if aligned and format.may_have_more_columns and len(kinds) >= width:
        return {name: at for at, name in enumerate(format.names)}
    counter = schema.sample[0].cast(pl.Float64, strict=False) if kinds[0] == "number" else None
    indexed = counter is not None and bool((counter.diff().drop_nulls() > 0).all())
    first = int(indexed and len(kinds) > width and kinds[width] != "empty")
    if len(kinds) < first + width or any(kind != "empty" for kind in kinds[first + width :]):
        return {}
    return {name: first + offset for offset, name in enumerate(format.names)}


def _by_wording(
    format: Format, header: list[str], by_place: dict[str, int], declared: bool
) -> dict[str, int]:
    """A header of the user's own. Unless the format is declared, each wording must be in place."""
    matches = {
        name: [at for at, cell in enumerate(header) if re.search(pattern, simplified(cell))]
        for name, pattern in format.wordings.items()
    }
    if not declared:
        in_place = all(by_place.get(name) in places for name, places in matches.items())
        return by_place if matches and in_place else {}
    worded = {name: at[0] for name, at in matches.items() if len(at) == 1}
    return by_place if worded and worded.items() <= by_place.items() else worded


def _fits(format: Format, positions: dict[str, int], schema: Schema, declared: bool) -> bool:
    """Whether the columns at `positions` hold what the format's do."""
    kinds = {name: schema.kinds[at] for name, at in positions.items()}
    if not {*_needed(format), format.status or format.time} <= set(kinds):
        return False
    if any(
        kinds[name] in ("text", "date", "boolean") for name in set(kinds) - set(format.text.split())
    ):
        return False
    if format.unknown is not None:
        values = (schema.sample[at].cast(pl.Float64, strict=False) for at in positions.values())
        return declared or any((column == format.unknown).any() for column in values)
    if format.status is None:
        return kinds[format.time] == "date"
    if kinds[format.status] != "text":
        return False
    statuses = numbers.tidy(schema.sample[positions[format.status]].cast(pl.String))
    return declared or statuses.str.to_lowercase().is_in(list(STATUSES)).any()


def _by_header(schema: Schema, declared: Format | None) -> tuple[Format | None, dict[str, int]]:
    """The format whose own names the columns have."""
    names = list(schema.positions)
    named = [(each, _by_name(each, names)) for each in FORMATS.values()]
    named = [(each, found) for each, found in named if set(_needed(each)) <= set(found)]
    named.sort(key=lambda pair: (len(pair[1]), pair[0] is declared), reverse=True)
    for format, found in named:
        if format is declared or 2 * len(found) > len(format.names) or format.time_is_optional:
            return format, found
    return None, {}


def _by_shape(
    schema: Schema, table: Table, declared: Format | None
) -> tuple[Format | None, dict[str, int]]:
    for format in FORMATS.values():
        positions = _by_place(format, schema, aligned=table.delimiter == SEPARATOR)
        if table.header is not None:
            positions = _by_wording(format, table.header, positions, format is declared)
        if _fits(format, positions, schema, format is declared):
            return format, positions
    return None, {}


def describe(table: Table, declared: Format | None, notes: list[str]) -> Schema:
    """Look at the first rows of `table`, which must be of the `declared` format if there is one."""
    block = next(table.blocks(findings := Findings()), None)
    if block is None:
        for what in {TOO_FEW_CELLS, TOO_MANY_CELLS} & findings.oddities.keys():
            _, place = findings.oddities[what]
            raise InputError(
                f"{place}: every row has {what}. Check the header; in a table aligned by spaces, "
                "no name or cell may hold one."
            )
        raise InputError(f"{table.name} has no rows of data. Check that it was saved whole.")
    step = -(-len(block.lines) // _SAMPLE)
    sample = [column.drop_nulls().gather_every(step) for column in block.columns]
    names = _names(table.header, len(sample))
    plain = Schema({n: at for at, n in enumerate(names)}, [*map(kind_of, sample)], sample, None)
    format, positions = _by_header(plain, declared)
    if format is None:
        format, positions = _by_shape(plain, table, declared)
        if format and not declared:
            notes.append(
                f"That {table.name} is of the format {format.name} is a guess, from the shape of "
                "its columns. If it isn't, give trace.resources and no trace.format."
            )
    if declared and format is not declared:
        listed = f": {', '.join(names[:20])}" if table.header else ""
        cure = (
            f"It is {format.name}: run the experiment for that (see `spucb list`)."
            if format
            else f"It has {len(names)} columns{listed}. If it is another table of that trace, "
            f"use {declared.file}; for any other table, start with `spucb init TRACE`."
        )
        raise InputError(
            f"{table.name} is not of the format {declared.name}, whose columns are "
            f"{', '.join(declared.names)}. {cure}"
        )
    if format is None:
        return plain
    renamed = [f"{names[at]} as {n}" for n, at in positions.items() if not find(n, [names[at]])]
    if renamed and table.header is not None:
        notes.append(f"{table.name}: read the columns {', '.join(renamed)}.")
    kinds = list(plain.kinds)
    for name, at in positions.items():
        if name not in format.text.split() and kinds[at] != "long":
            kinds[at] = "number"
    taken = Finder(positions)
    others = {name: at for name, at in plain.positions.items() if not taken.find(name)}
    return Schema(positions | others, kinds, sample, format)
