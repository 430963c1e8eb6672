"""Filtering a sorted trace and evaluating an experiment's expressions over the rows it keeps."""

import tempfile
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from policies.helpers.errors import InputError
from replay.traces.cache import SortedTrace, cache_folder, sorted_trace
from replay.traces.expressions import Expression, compared_with_text
from replay.traces.reading.blocks import DROPPED
from replay.traces.reading.names import find, simplified
from replay.traces.reading.schema import Kind
from replay.traces.source import PLACE, TIME, Source
from replay.traces.spool import Spool

_CACHE_ALL_UP_TO = 16  # columns of numbers: a new expression then needs no new parse


class Derived(NamedTuple):
    """A column computed from the resources and the trace's columns: a reward, or another use."""

    key: str
    text: str
    is_use: bool


@dataclass
class TraceSummary:
    name: str
    digest: str
    member: str | None  # of the archive
    format: str | None
    synthetic: bool
    kept: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # by the first reason that applies
    time: str | None = None
    span: tuple[float, float] | None = None  # of the kept rows' times
    dated: bool = False  # whether those are seconds since 1970
    resources: dict[str, dict[str, float]] = field(default_factory=dict)  # min, mean, sd, max
    notes: list[str] = field(default_factory=list)


class _Recipe:
    """The parsed expressions. A declared format supplies those that the settings leave out."""

    def __init__(self, source: Source, derived: list[Derived]) -> None:
        settings, schema, names = source.settings, source.schema, source.names
        time = settings.time
        where = settings.where
        resources = settings.named_resources()
        if settings.format and (format := schema.format):
            if time is None and format.time not in names:
                source.notes.append(f"{source.name} has no {format.time}, so file order holds.")
            elif time is None:
                time = format.time
            where = format.where if where is None else where
        dated = [name for name in names if schema.kind(name) == "date"]

        def parse(key: str, text: str, *scopes: list[str]) -> Expression:
            return Expression.parse(f"{source.name}: {key}", text, *scopes, names, dated=dated)

        self.time = parse("trace.time", time) if time else None
        self.where = {why: parse("trace.where", text) for why, text in (where or {}).items()}
        self.resources = {n: parse(f"trace.resources.{n}", text) for n, text in resources.items()}
        self.derived = [(parse(key, text, list(resources)), use) for key, text, use in derived]

        over_columns = [*self.where.values(), *self.resources.values()]
        self.wanted = {name for each in over_columns for name in each.inputs.values()}
        for each, _ in self.derived:
            self.wanted |= set(each.inputs.values()) - set(resources)
        every = [*over_columns, *(each for each, _ in self.derived)]
        self._texts = set().union(*(compared_with_text(each.text) for each in every))

    def kinds(self, source: Source) -> dict[str, Kind]:
        """The columns to cache, and the type to give each."""
        schema = source.schema
        kinds = dict[str, Kind]()
        used = self.wanted | set(self.time.inputs.values() if self.time else ())
        spare = schema.kinds.count("number") <= _CACHE_ALL_UP_TO
        positions = set()
        for name, position in schema.positions.items():
            kind = schema.kind(name)
            opaque = schema.format is not None and name in schema.format.text.split()
            is_spare = spare and kind == "number" and not opaque and position not in positions
            positions.add(position)
            if name in used or is_spare:
                is_text = kind != "date" and simplified(name) in self._texts
                kinds[name] = "text" if is_text else "number" if kind == "empty" else kind
        return kinds


class _Sieve:
    """Which rows of a batch are still kept, and why the others were dropped."""

    def __init__(
        self, columns: Mapping[str, pl.Series], height: int, dropped: Counter[str]
    ) -> None:
        self.kept = np.ones(height, bool)
        self._columns = columns
        self._dropped = dropped

    def drop(self, rows: pl.Series, reason: str) -> None:
        lost = rows.to_numpy() & self.kept
        if count := int(lost.sum()):
            self._dropped[reason] += count
            self.kept &= ~lost

    def drop_nulls(self, values: pl.Series, expression: Expression) -> None:
        if values.null_count():
            for name in expression.inputs.values():
                if name in self._columns:
                    self.drop(values.is_null() & self._columns[name].is_null(), f"{name} is empty")
            self.drop(values.is_null(), f"{expression.text} has no value")


def read_window(
    source: Source, derived: list[Derived], rows: int | None, allow_negative: bool = False
) -> tuple[TraceSummary, Spool]:
    """Spool up to `rows` kept rows from `start` on: the resources, and then the derived columns."""
    recipe = _Recipe(source, derived)
    format = source.schema.format
    summary = TraceSummary(
        source.name,
        source.digest(),
        source.member,
        format.name if format else None,
        _is_synthetic(source),
    )
    with ExitStack() as stack:
        root = None if source.is_temporary else _writable_cache(source)
        root = root or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        trace = sorted_trace(source, summary.digest, recipe.kinds(source), recipe.time, root)
        for what, (count, place) in trace.findings.oddities.items():
            if what in DROPPED:
                summary.dropped[what] = count
                what = f"row(s) dropped: {what}"
            summary.notes.append(f"{count:,} {what}. The first is {place}.")
        summary.notes = list(dict.fromkeys([*source.notes, *trace.findings.notes, *summary.notes]))
        spool = _evaluate(source, trace, recipe, summary, rows, allow_negative)
    if recipe.time:
        summary.time = recipe.time.text
        summary.dated = any(source.schema.kind(n) == "date" for n in recipe.time.inputs.values())
    if not summary.kept:
        reasons = "; ".join(f"{count:,}: {why}" for why, count in summary.dropped.items())
        raise InputError(
            f"{source.name} has no usable rows. Dropped were {reasons}. "
            f"{' '.join([*summary.notes, 'Check the file, trace.time and trace.where.'])}"
        )
    return summary, spool


def _writable_cache(source: Source) -> Path | None:
    root = cache_folder() / "traces"
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError as error:
        source.notes.append(
            f"Can't cache in {root} ({error.strerror}). Set SPUCB_CACHE to a folder."
        )
        return None
    return root


def _is_synthetic(source: Source) -> bool:
    """Our generator says so in every job's name."""
    name = find("job_name", source.names)
    jobs = source.schema.sample[source.schema.positions[name]] if name else None
    return jobs is not None and len(jobs) > 0 and str(jobs[0]).startswith("synthetic")


def _evaluate(
    source: Source,
    trace: SortedTrace,
    recipe: _Recipe,
    summary: TraceSummary,
    rows: int | None,
    allow_negative: bool,
) -> Spool:
    checks = [*((each, not allow_negative) for each in recipe.resources.values()), *recipe.derived]
    spool = Spool(len(checks))
    start = source.settings.start
    moments = []
    for frame, columns in trace.batches(recipe.wanted):
        height = frame.height
        sieve = _Sieve(columns, height, summary.dropped)
        if recipe.time:
            sieve.drop(frame[TIME].is_null(), f"{recipe.time.text} is empty")
        for reason, condition in recipe.where.items():
            truths = condition.truths(columns, height)
            sieve.drop_nulls(truths, condition)
            sieve.drop(~truths.fill_null(True), reason)
        resources = {name: each.numbers(columns, height) for name, each in recipe.resources.items()}
        values = [*resources.values()]
        values += [each.numbers(columns | resources, height) for each, _ in recipe.derived]
        for column, (expression, _) in zip(values, checks, strict=True):
            sieve.drop_nulls(column, expression)
        if not sieve.kept.any():
            continue

        kept = pl.Series(sieve.kept)
        frame = frame.select(PLACE, TIME).filter(kept)
        values = [v.filter(kept) for v in values]
        for column, (expression, is_use) in zip(values, checks, strict=True):
            _check(column, expression, is_use, frame[PLACE], source)
        moments.append([_moments(column) for column in values[: len(resources)]])
        summary.span = (summary.span[0] if summary.span else frame[TIME][0], frame[TIME][-1])
        first = max(0, start - summary.kept)
        count = (
            frame.height - first if rows is None else min(frame.height - first, rows - spool.rows)
        )
        if count > 0:
            spool.append(np.column_stack([v.slice(first, count).to_numpy() for v in values]))
        summary.kept += frame.height

    for name, each in zip(
        recipe.resources, np.transpose(moments, (1, 2, 0)) if moments else [], strict=False
    ):
        sizes, lows, means, variances, highs = each
        mean = np.average(means, weights=sizes)
        sd = np.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes))
        summary.resources[name] = {"min": lows.min(), "mean": mean, "sd": sd, "max": highs.max()}
    return spool


def _moments(column: pl.Series) -> list[Any]:
    return [len(column), column.min(), column.mean(), column.var(ddof=0), column.max()]


def _check(
    values: pl.Series, expression: Expression, is_use: bool, places: pl.Series, source: Source
) -> None:
    wrong = ~values.is_finite() | (values < 0) if is_use else ~values.is_finite()
    if wrong.any():
        place, value = min(zip(places.filter(wrong), values.filter(wrong), strict=True))
        got = f"a negative use, {value:g}"
        if not np.isfinite(value):
            got = "NaN" if np.isnan(value) else "infinity"
        raise InputError(
            f"{source.place(place)}: {expression.key.removeprefix(f'{source.name}: ')} = "
            f"'{expression.text}' gives {got}. Change the expression, or leave such rows out "
            "with trace.where."
        )
