"""An experiment's expressions, parsed against a trace's columns."""

from collections.abc import Collection
from typing import Literal, NamedTuple

import polars as pl

from policies.helpers.errors import InputError
from replay.traces.expressions import (
    AS_TEXT,
    Expression,
    Scope,
    column_of,
    compared_with_text,
    handled_as_text,
    quoted,
)
from replay.traces.reading import numbers
from replay.traces.reading.names import find, simplified
from replay.traces.reading.schema import Kind, Schema
from replay.traces.source import Source

DURATION = "duration"  # the name by which later expressions know it
# A small trace with few numeric columns has them all cached, so that a new expression needs no new
# parse. A larger one has only those in use.
_FEW_COLUMNS, _FEW_BYTES = 16, 2**26

Role = Literal[
    "reward",
    "use",
    "duration",
    "estimate",
    "time",
    "file",
    "line",
    "group",
    "context",
    "patience",
    "wait",
    "served_by",
]
LABELS = "group", "context", "served_by"  # the roles whose values are names


class Derived(NamedTuple):
    """A column of a sweep's table, after the resources.

    The `text` of an estimate is that of the duration which it stands for. The time, file and
    line need none.
    """

    key: str
    role: Role
    text: str = ""
    owner: str | None = None  # with `served_by`, the configuration in whose rows alone it is known


class ExpressionSet:
    """A declared format supplies the expressions that the settings leave out."""

    def __init__(self, source: Source, derived: list[Derived]) -> None:
        self._source, settings = source, source.settings
        self._parsed: list[tuple[Expression, set[str]]] = []  # with the names that aren't columns
        time, where = settings.time, settings.where
        format = source.schema.format
        if settings.format and format:
            if time is None and not format.time:
                pass  # its rows have no times
            elif time is None and format.time not in source.names:
                source.notes.append(f"{source.name} has no {format.time}, so file order holds.")
            elif time is None:
                time = quoted(format.time)
            where = format.where if where is None else where
        duration, resources = settings.duration, settings.named_resources()
        assert duration is not True
        if duration and not time:
            raise InputError(
                "trace.duration needs trace.time, to know when each request starts. "
                'Add time = "COLUMN" under [trace].'
            )
        if duration and find(DURATION, resources):
            raise InputError("a resource is named duration, like trace.duration. Rename it.")

        estimate, requests = settings.estimate, _conditions_on_requests(source)
        texts = [duration, estimate, *(where or {}).values(), *resources.values()]
        texts += requests.values()
        self._kinds = _kinds(source.schema, [*texts, *(each.text for each in derived)])
        known = [DURATION] if duration else []
        self.is_a_request = {
            why: self._parse("trace.format", each) for why, each in requests.items()
        }
        self.time = self._parse("trace.time", time) if time else None
        self.duration = self._parse("trace.duration", duration) if duration else None
        self.estimate = self._parse("trace.estimate", estimate, known) if estimate else None
        self.where = {
            reason: self._parse("trace.where", text, known)
            for reason, text in (where or {}).items()
        }
        self.resources = {
            name: self._parse(f"trace.resources.{name}", text, known)
            for name, text in resources.items()
        }
        self.unclipped = {}  # the format's resources, as they are before it clips them
        if settings.format and format and resources is format.resources:
            for name, text in format.unclipped.items():
                self.unclipped[name] = self._parse(f"trace.resources.{name}", text)
        self.derived = [
            (role, self._parse(key, text, [*resources, *known], role in LABELS) if text else None)
            for key, role, text, _ in derived
        ]
        self.owners = [each.owner for each in derived]

    def _parse(
        self, key: str, text: str, hiding: Collection[str] = (), label: bool = False
    ) -> Expression:
        """The names in `hiding` come before the trace's columns."""
        schema = self._source.schema
        numeric = {n for n, kind in self._kinds.items() if kind == "text" != schema.kind(n)}
        scope = Scope(self._kinds, numeric, hiding)
        parsed = Expression.parse(f"{self._source.name}: {key}", text, scope, label)
        self._parsed.append((parsed, set(hiding)))
        return parsed

    def columns(self, with_time: bool = False) -> set[str]:
        """The trace's columns that the expressions read."""
        wanted = set()
        for expression, hiding in self._parsed:
            if with_time or expression is not self.time:
                wanted |= set(expression.inputs.values()) - hiding
        return wanted

    def kinds(self) -> dict[str, Kind]:
        """The columns to cache, and the type to give each."""
        schema, used = self._source.schema, self.columns(with_time=True)
        opaque = schema.format.text.split() if schema.format else []
        first_names = {at: name for name, at in reversed(schema.positions.items())}
        spare = [name for name in first_names.values() if schema.kind(name) == "number"]
        if len(spare) <= _FEW_COLUMNS and self._source.size <= _FEW_BYTES:
            used |= set(spare) - set(opaque)
        kinds = {name: kind for name, kind in self._kinds.items() if name in used}
        for second in sorted(used - kinds.keys()):
            as_number: Kind = "long" if schema.kind(column_of(second)) == "long" else "number"
            kinds[second] = "text" if second.startswith(AS_TEXT) else as_number
        return kinds


def _conditions_on_requests(source: Source) -> dict[str, str]:
    """The format's filters for lines that are no requests. If the format was only guessed, a filter
    is left out when the user's `where` reads its column.
    """
    settings, format = source.settings, source.schema.format
    own = simplified(" ".join((settings.where or {}).values()))
    return {
        why: condition
        for why, (column, condition) in (format.is_a_request if format else {}).items()
        if column in source.names and (settings.format or simplified(column) not in own)
    }


def _kinds(schema: Schema, expressions: list[str | None]) -> dict[str, Kind]:
    """How to read each column: as its cells look, unless an expression takes it for text."""
    texts, handled = set(), set()
    for text in filter(None, expressions):
        texts |= compared_with_text(text)
        handled |= handled_as_text(text)
    for name, at in schema.positions.items():
        # Cells such as 4G are numbers, but an expression may be taking them apart itself.
        cells = schema.sample[at]
        is_handled = simplified(name) in handled and cells.dtype == pl.String
        if is_handled and numbers.tidy(cells).str.contains(r"[^\d.,eE+-]").any():
            texts.add(simplified(name))
    kinds: dict[str, Kind] = {}
    for name in schema.positions:
        kinds[name] = "number" if schema.kind(name) == "empty" else schema.kind(name)
        if kinds[name] != "date" and simplified(name) in texts:
            kinds[name] = "text"
    return kinds
