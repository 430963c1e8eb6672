"""A table's columns: their names, what they hold, and the published format that they match."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Literal

import polars as pl

from policies.helpers.errors import InputError
from replay.traces.formats import FORMATS, STATUSES, Format
from replay.traces.reading import dates, numbers
from replay.traces.reading.blocks import Findings, Table
from replay.traces.reading.names import find, simplified

Kind = Literal["number", "date", "text", "empty"]
_SAMPLE = 2000


@dataclass(frozen=True)
class Schema:
    positions: dict[str, int]  # by the header's names, and by the format's
    kinds: list[Kind]  # by position
    sample: list[pl.Series]
    format: Format | None

    def kind(self, name: str) -> Kind:
        return self.kinds[self.positions[name]]


def _kind(cells: pl.Series) -> Kind:
    if cells.dtype in (pl.Datetime, pl.Date):
        return "date"
    if cells.dtype.is_numeric() or cells.dtype in (pl.Duration, pl.Time):
        return "number"
    if cells.dtype not in (pl.String, pl.Null):
        return "text"
    cells = numbers.tidy(cells.cast(pl.String)).drop_nulls()
    if cells.is_empty():
        return "empty"
    if 2 * numbers.look_like_numbers(cells).sum() >= len(cells):
        return "number"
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
    words = re.findall(
        r"\w+", " ".join([*time, *format.where.values(), *format.resources.values()])
    )
    return [name for name in format.names if name in words]


def _by_name(format: Format, names: list[str]) -> dict[str, int]:
    found = {name: find(name, names) for name in format.names}
    return {name: names.index(match) for name, match in found.items() if match is not None}


def _by_place(format: Format, schema: Schema) -> dict[str, int]:
    """The publisher's order, after a column of row numbers if there is one."""
    kinds = schema.kinds
    width = len(format.names)
    counter = schema.sample[0].cast(pl.Float64, strict=False) if kinds[0] == "number" else None
    indexed = counter is not None and bool((counter.diff().drop_nulls() > 0).all())
    first = int(indexed and len(kinds) > width and kinds[width] != "empty")
    if len(kinds) < first + width or any(kind != "empty" for kind in kinds[first + width :]):
        return {}
    return {name: first + offset for offset, name in enumerate(format.names)}


def _by_wording(format: Format, header: list[str], by_place: dict[str, int]) -> dict[str, int]:
    """A header of the user's own. Places count only if no wording speaks against them."""
    matches = {
        name: [at for at, cell in enumerate(header) if re.search(pattern, simplified(cell))]
        for name, pattern in format.wordings.items()
    }
    worded = {name: at[0] for name, at in matches.items() if len(at) == 1}
    return by_place if worded and worded.items() <= by_place.items() else worded


def _fits(format: Format, positions: dict[str, int], schema: Schema, declared: bool) -> bool:
    """Whether the columns at `positions` hold what the format's do."""
    kinds = {name: schema.kinds[at] for name, at in positions.items()}
    if not {*_needed(format), format.status or format.time} <= set(kinds):
        return False
    if any(kinds[name] in ("text", "date") for name in set(kinds) - set(format.text.split())):
        return False
    if format.status is None:
        return kinds[format.time] == "date"
    if kinds[format.status] != "text":
        return False
    statuses = numbers.tidy(schema.sample[positions[format.status]].cast(pl.String))
    return declared or statuses.str.to_lowercase().is_in(list(STATUSES)).any()


def _recognise(
    schema: Schema, header: list[str] | None, declared: Format | None
) -> tuple[Format | None, dict[str, int]]:
    names = list(schema.positions)
    named = [(each, _by_name(each, names)) for each in FORMATS.values()]
    named = [(each, found) for each, found in named if set(_needed(each)) <= set(found)]
    named.sort(key=lambda pair: (len(pair[1]), pair[0] is declared), reverse=True)
    for format, found in named:
        if format is declared or 2 * len(found) > len(format.names) or format.time_is_optional:
            return format, found
    for format in FORMATS.values():
        positions = _by_place(format, schema)
        positions = positions if header is None else _by_wording(format, header, positions)
        if _fits(format, positions, schema, format is declared):
            return format, positions
    return None, {}


def describe(table: Table, declared: Format | None, notes: list[str]) -> Schema:
    """Look at the first rows of `table`, which must be of the `declared` format if there is one."""
    block = next(table.blocks(Findings()), None)
    if block is None:
        raise InputError(f"{table.name} has no rows of data. Check that it was saved whole.")
    step = -(-len(block.lines) // _SAMPLE)
    sample = [column.drop_nulls().gather_every(step) for column in block.columns]
    names = _names(table.header, len(sample))
    plain = Schema({n: at for at, n in enumerate(names)}, [*map(_kind, sample)], sample, None)
    format, positions = _recognise(plain, table.header, declared)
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
        kinds[at] = kinds[at] if name in format.text.split() else "number"
    others = {n: at for n, at in plain.positions.items() if not find(n, positions)}
    return Schema(positions | others, kinds, sample, format)
