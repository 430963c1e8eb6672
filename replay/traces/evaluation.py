"""Filtering a sorted trace and evaluating an experiment's expressions over the rows it keeps."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from policies.helpers.errors import InputError
from replay.common import limits
from replay.traces.cache import SortedTrace, cache_folder, sorted_trace
from replay.traces.expressions import Expression
from replay.traces.reading.names import find
from replay.traces.reading.rows import DROPPED
from replay.traces.recipe import DURATION, Derived, Recipe
from replay.traces.source import LINE_BITS, PLACE, TIME, TIME_REST, Source
from replay.traces.spool import Spool

_MANY = 0.1  # of the rows
_OWN = {  # the derived columns that need no expression
    "time": pl.col(TIME) + pl.col(TIME_REST),
    "file": (pl.col(PLACE) // 2**LINE_BITS).cast(pl.Float64),
    "line": (pl.col(PLACE) % 2**LINE_BITS).cast(pl.Float64),
}


@dataclass
class TraceSummary:
    name: str
    digest: str
    member: str | None  # of the archive
    format: str | None
    synthetic: bool
    kept: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # by the first reason that applies
    lost_to: Counter[str] = field(default_factory=Counter)  # the same, by the key with no value
    time: str | None = None
    span: tuple[float, float] | None = None  # of the kept rows' times
    dated: bool = False  # whether those are seconds since 1970
    resources: dict[str, dict[str, float]] = field(default_factory=dict)  # min, mean, sd, max
    lasts: str | None = None  # the duration's expression
    duration: dict[str, float] | None = None  # its min, mean, sd and max
    notes: list[str] = field(default_factory=list)
    groups: dict[str | None, int] = field(default_factory=dict)  # each one's code in the table

    def require_rows(self) -> None:
        if not self.kept:
            reasons = "; ".join(f"{count:,}: {why}" for why, count in self.dropped.items())
            advice = " ".join([*self.notes, "Check the file, trace.time and trace.where."])
            raise InputError(f"{self.name} has no usable rows. Dropped were {reasons}. {advice}")


class _Sieve:
    """Which rows of a batch are still kept, and why the others were dropped."""

    def __init__(
        self, columns: Mapping[str, pl.Series], height: int, summary: TraceSummary
    ) -> None:
        self.kept = np.ones(height, bool)
        self._columns = columns
        self._summary = summary

    def drop(self, rows: pl.Series, reason: str, expression: Expression) -> None:
        if rows.any() and (count := int((lost := rows.to_numpy() & self.kept).sum())):
            self._summary.dropped[reason] += count
            self._summary.lost_to[expression.key.removeprefix(f"{self._summary.name}: ")] += count
            self.kept &= ~lost

    def drop_nulls(self, values: pl.Series, expression: Expression) -> None:
        if values.null_count():
            for name in expression.inputs.values():
                if name in self._columns:
                    empty = values.is_null() & self._columns[name].is_null()
                    self.drop(empty, f"{name} is empty", expression)
            self.drop(values.is_null(), f"{expression.shown} has no value", expression)


def evaluate_trace(
    source: Source, derived: list[Derived], rows: int | None, lenient: bool = False
) -> tuple[TraceSummary, Spool]:
    """Spool up to `rows` kept rows, from the history on: the resources, then the derived columns.

    A `lenient` reading, for trying out guesses, lets pass negative amounts and the lack of rows.
    """
    recipe = Recipe(source, derived)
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
        cached = sorted_trace(source, summary.digest, recipe.kinds(), recipe.time, root)
        trace = stack.enter_context(cached)
        for what, (count, place) in trace.findings.oddities.items():
            if what in DROPPED:
                summary.dropped[what] = count
                what = f"row(s) dropped: {what}"
            summary.notes.append(f"{count:,} {what}. The first is {place}.")
        summary.notes = list(dict.fromkeys([*source.notes, *trace.findings.notes, *summary.notes]))
        spool = _evaluate(source, trace, recipe, summary, rows, lenient)
    if recipe.time:
        summary.time = recipe.time.text
        summary.dated = any(source.schema.kind(n) == "date" for n in recipe.time.inputs.values())
    if recipe.duration:
        summary.lasts = recipe.duration.shown
    if not lenient:
        summary.require_rows()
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


class _Column(NamedTuple):
    values: pl.Series
    expression: Expression | None = None
    amount: str | None = None  # what it is called, if it can't be negative


def _compute(
    recipe: Recipe, frame: pl.DataFrame, columns: dict[str, pl.Series], sieve: _Sieve
) -> tuple[list[_Column], list[_Column]]:
    """The duration and its estimate, as far as there are any, and then the table's columns."""
    height, timing = frame.height, []
    if recipe.time:
        sieve.drop(frame[TIME].is_null(), f"{recipe.time.shown} is empty", recipe.time)
    if recipe.duration:
        duration = recipe.duration.numbers(columns, height)
        timing.append(_Column(duration, recipe.duration, "duration"))
        columns = columns | {DURATION: duration}
    for reason, condition in recipe.where.items():
        truths = condition.truths(columns, height)
        if recipe.duration and DURATION in condition.inputs.values():
            sieve.drop_nulls(duration, recipe.duration)
        sieve.drop_nulls(truths, condition)
        sieve.drop(~truths.fill_null(True), reason, condition)
    if recipe.estimate:
        estimate = recipe.estimate.numbers(columns, height)
        timing.append(_Column(estimate, recipe.estimate, "estimate"))

    table = [_Column(e.numbers(columns, height), e, "use") for e in recipe.resources.values()]
    columns = columns | dict(zip(recipe.resources, (c.values for c in table), strict=True))
    for role, expression in recipe.derived:
        if expression is None:
            table.append(_Column(frame.select(_OWN[role]).to_series()))
            continue
        if role == "group":
            table.append(_Column(_as_text(expression.evaluate(columns, height))))
            continue
        values = expression.numbers(columns, height)
        if role == "estimate":  # in the duration's proportion, where there is one
            if_right = expression.numbers(columns | {DURATION: estimate}, height)
            values = (values / duration * estimate).zip_with(duration > 0, if_right)
        table.append(_Column(values, expression, None if role == "reward" else role))
    for column in timing + table:
        if column.expression:
            sieve.drop_nulls(column.values, column.expression)
    return timing, table


def _evaluate(
    source: Source,
    trace: SortedTrace,
    recipe: Recipe,
    summary: TraceSummary,
    rows: int | None,
    lenient: bool,
) -> Spool:
    spool = Spool(len(recipe.resources) + len(recipe.derived))
    moments: dict[str, list[list[Any]]] = defaultdict(list)
    clipped: Counter[str] = Counter()
    for frame, columns in trace.batches(recipe.columns()):
        sieve = _Sieve(columns, frame.height, summary)
        timing, table = _compute(recipe, frame, columns, sieve)
        if not sieve.kept.any():
            continue
        for name, column in zip(recipe.resources, table, strict=False):
            if unclipped := recipe.unclipped.get(name):
                changed = column.values != unclipped.numbers(columns, frame.height)
                clipped[name] += int((changed.fill_null(False).to_numpy() & sieve.kept).sum())
        kept = pl.Series(sieve.kept)
        frame = frame.select(PLACE, TIME).filter(kept)
        timing = [each._replace(values=each.values.filter(kept)) for each in timing]
        table = [each._replace(values=each.values.filter(kept)) for each in table]
        for column in timing + table:
            _check(column, lenient, frame[PLACE], source)
        for name, column in zip(recipe.resources, table, strict=False):
            moments[name].append(_moments(column.values))
        if timing:
            moments[DURATION].append(_moments(timing[0].values))
        summary.span = (summary.span[0] if summary.span else frame[TIME][0], frame[TIME][-1])

        first = max(0, source.settings.start - source.settings.history - summary.kept)
        count = frame.height - first
        if rows is not None:
            count = min(count, rows - spool.rows)
        if count > 0:
            wanted = (_coded(each.values.slice(first, count), summary.groups) for each in table)
            spool.append(np.column_stack([each.to_numpy() for each in wanted]))
        summary.kept += frame.height
        source.tell(f"Evaluating the trace: {summary.kept:,} rows kept")

    for name, count in clipped.items():
        if count > _MANY * summary.kept:
            summary.notes.append(
                f"The format clips {name} to a range, which changes {count / summary.kept:.0%} of "
                f'the values. To keep them, write trace.resources with {name} = "'
                f'{recipe.unclipped[name].text}".'
            )
    summary.resources = {name: _pooled(each) for name, each in moments.items()}
    if recipe.duration:
        summary.duration = summary.resources.pop(DURATION, None)
    return spool


def _as_text(values: pl.Series) -> pl.Series:
    if values.dtype.is_nested():
        raise InputError("trace.group gives lists. Name a column or expression of single values.")
    text = values.cast(pl.String)
    if values.dtype == pl.Datetime:
        return text.str.replace(r"( 00:00:00)?\.0+$", "")
    return text.str.strip_suffix(".0") if values.dtype.is_float() else text


def _coded(values: pl.Series, codes: dict[str | None, int]) -> pl.Series:
    """Numbers as they are, and the names of groups as their `codes`, which gain any new one."""
    if values.dtype != pl.String:
        return values
    for name in values.unique(maintain_order=True).head(limits.GROUPS + 1):
        codes.setdefault(name, len(codes))
    if len(codes) > limits.GROUPS:
        raise InputError(
            f"trace.group has over {limits.GROUPS:,} values. Name a column of classes, or make "
            "some with CASE WHEN or FLOOR."
        )
    return values.replace_strict(codes, return_dtype=pl.Float64)


def _moments(column: pl.Series) -> list[Any]:
    return [len(column), column.min(), column.mean(), column.var(ddof=0), column.max()]


def _pooled(batches: list[list[Any]]) -> dict[str, float]:
    sizes, lows, means, variances, highs = np.transpose(batches)
    mean = np.average(means, weights=sizes)
    sd = np.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes))
    return {"min": lows.min(), "mean": mean, "sd": sd, "max": highs.max()}


def _check(column: _Column, lenient: bool, places: pl.Series, source: Source) -> None:
    values, expression = column.values, column.expression
    if expression is None:
        return
    wrong = ~values.is_finite()
    if column.amount and not lenient:
        wrong |= values < 0
    if wrong.any():
        place, value = min(zip(places.filter(wrong), values.filter(wrong), strict=True))
        got = f"a negative {column.amount}, {value:g}"
        if not np.isfinite(value):
            got = "NaN" if np.isnan(value) else "infinity"
        raise InputError(
            f"{source.place(place)}: {expression.key.removeprefix(f'{source.name}: ')} = "
            f"'{expression.shown}' gives {got}. Change the expression, or leave such rows out "
            "with trace.where."
        )
