"""Filtering a sorted trace and evaluating an experiment's expressions over the rows it keeps."""

import re
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from policies.helpers.errors import InputError
from replay.common import limits
from replay.traces import times
from replay.traces.cache import SortedTrace, cache_folder, sorted_trace
from replay.traces.expression_set import DURATION, LABELS, Derived, ExpressionSet
from replay.traces.expressions import AS_TEXT, Expression, column_of, quoted
from replay.traces.formats import Format
from replay.traces.opening import GENERATED
from replay.traces.reading import numbers
from replay.traces.reading.names import Finder, find
from replay.traces.reading.rows import DROPPED
from replay.traces.row_filter import RowFilter
from replay.traces.source import LINE_BITS, PLACE, TIME, TIME_REST, Source
from replay.traces.spool import Spool
from replay.traces.summary import TraceSummary
from replay.traces.summary_builder import SummaryBuilder

_OWN = {  # the derived columns that need no expression
    "time": pl.col(TIME) + pl.col(TIME_REST),
    "file": (pl.col(PLACE) // 2**LINE_BITS).cast(pl.Float64),
    "line": (pl.col(PLACE) % 2**LINE_BITS).cast(pl.Float64),
}
_OPTIONAL = {"wait": -1.0, "patience": np.inf}  # what an empty cell stands for
_NAMED = 8  # of the unknown values of `served_by`


def evaluate_trace(
    source: Source, derived: list[Derived], rows: int | None, lenient: bool = False, skip: int = 0
) -> tuple[TraceSummary, Spool]:
    """Spool up to `rows` kept rows, after the first `skip`: the resources, then derived columns.

    A `lenient` reading, for trying out guesses, lets pass negative amounts and the lack of rows.
    """
    expressions = ExpressionSet(source, derived)
    format = source.schema.format
    read = set(map(column_of, expressions.columns(with_time=True)))
    summary = TraceSummary(
        source.name,
        source.digest(without=source.constant_partitions - read),
        source.member,
        format.name if format else None,
        _is_synthetic(source),
        earlier_digest=source.digest(),
        capacities=source.capacities,
    )
    with ExitStack() as stack:
        root = None if source.is_temporary else _writable_cache(source)
        root = root or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        cached = sorted_trace(source, source.digest(), expressions.kinds(), expressions.time, root)
        trace = stack.enter_context(cached)
        for what, (count, place) in trace.findings.oddities.items():
            if what in DROPPED:
                summary.dropped[what] = count
                what = f"row(s) dropped: {what}"
            summary.notes.append(f"{count:,} {what}. The first is {place}.")
        summary.notes = list(dict.fromkeys([*source.notes, *trace.findings.notes, *summary.notes]))
        spool = _evaluate(source, trace, expressions, summary, rows, lenient, skip)
    if expressions.time:
        summary.time = expressions.time.text
        inputs = map(column_of, expressions.time.inputs.values())
        summary.dated = any(source.schema.kind(name) == "date" for name in inputs)
        summary.second = _second(summary, expressions.time.text, format)
    if expressions.duration:
        summary.lasts = expressions.duration.shown
    if summary.stragglers:
        conditions = [each.text for each in expressions.where.values()]
        summary.notes.append(summary.note_on_stragglers(conditions))
    if not lenient:
        summary.require_rows()
    if lacking := summary.lacking_outcomes():
        summary.notes.append(f"Most rows were dropped. {lacking}")
    return summary, spool


def _second(summary: TraceSummary, time: str, format: Format | None) -> float | None:
    """How long one is in the units of the time. Every published format counts seconds."""
    unit = times.seconds_in_a_unit(np.array(summary.span or []))
    if summary.dated or (unit is None and format and time == quoted(format.time)):
        return 1.0
    return float(f"{1 / unit:.12g}") if unit else None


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
    if source.name == GENERATED:
        return True
    name = find("job_name", source.names)
    jobs = source.schema.sample[source.schema.positions[name]] if name else None
    return jobs is not None and len(jobs) > 0 and str(jobs[0]).startswith("synthetic")


class _Column(NamedTuple):
    values: pl.Series
    expression: Expression | None = None
    amount: str | None = None  # what it is called, if it can't be negative
    label: str | None = None  # its role, if its values are names
    is_time: bool = False


def _sped_up(column: _Column, first_time: float, speedup: float) -> _Column:
    if not column.is_time or speedup == 1:
        return column
    sooner = first_time + (column.values.to_numpy() - first_time) / speedup
    return column._replace(values=pl.Series(sooner))


def _is_a_difference(expression: Expression) -> bool:
    """Whether it subtracts columns, with no condition that might handle placeholders itself."""
    conditional = re.search(r"(?i)\b(case|\w*if\w*|least|greatest)\b", expression.text)
    return len(expression.inputs) > 1 and "-" in expression.text and not conditional


def _compute(
    expressions: ExpressionSet,
    frame: pl.DataFrame,
    columns: dict[str, pl.Series],
    row_filter: RowFilter,
) -> tuple[list[_Column], list[_Column]]:
    """The duration and its estimate, as far as there are any, and then the table's columns."""
    height, timing = frame.height, []
    for reason, condition in expressions.is_a_request.items():
        row_filter.drop_unless(condition.truths(columns, height), reason, condition)
    if expressions.time:
        row_filter.drop(
            frame[TIME].is_null(), f"{expressions.time.shown} is empty", expressions.time
        )
    if expressions.duration:
        duration = expressions.duration.numbers(columns, height)
        timing.append(_Column(duration, expressions.duration, "duration"))
        columns = columns | {DURATION: duration}
    for reason, condition in expressions.where.items():
        truths = condition.truths(columns, height)
        if expressions.duration and DURATION in condition.inputs.values():
            row_filter.drop_nulls(duration, expressions.duration)
        row_filter.drop_unless(truths, reason, condition)
    if expressions.time:
        row_filter.drop_placeholders(expressions.time.shown, frame[TIME], expressions.time)
    if expressions.duration and _is_a_difference(expressions.duration):
        for name in expressions.duration.inputs.values():
            row_filter.drop_placeholders(column_of(name), columns[name], expressions.duration)
    if expressions.estimate:
        estimate = expressions.estimate.numbers(columns, height)
        timing.append(_Column(estimate, expressions.estimate, "estimate"))

    table = [_Column(e.numbers(columns, height), e, "use") for e in expressions.resources.values()]
    columns = columns | dict(zip(expressions.resources, (c.values for c in table), strict=True))
    served = _served(expressions, columns, row_filter)
    if served is not None:  # only the configurations that use a resource as it is need its value
        table = [each._replace(values=each.values.fill_null(0.0)) for each in table]
    for (role, expression), owner in zip(expressions.derived, expressions.owners, strict=True):
        if role == "served_by" and served is not None:
            table.append(_Column(served))
            continue
        if expression is None:
            table.append(_Column(frame.select(_OWN[role]).to_series(), is_time=role == "time"))
            continue
        if role in LABELS:
            table.append(_Column(_labels(expression, columns, height, role), label=role))
            continue
        values = expression.numbers(columns, height)
        if role in _OPTIONAL:
            values = values.fill_null(_OPTIONAL[role])
        if role == "estimate":  # scaled like the configuration's duration
            if_right = expression.numbers(columns | {DURATION: estimate}, height)
            values = (values / duration * estimate).zip_with(duration > 0, if_right)
        if owner and served is not None:
            is_known = (served == _configurations(expressions).index(owner)).fill_null(False)
            values = values.zip_with(is_known, pl.zeros(height, eager=True))
        table.append(_Column(values, expression, None if role in ("reward", "wait") else role))
    for column in timing + table:
        if column.expression:
            row_filter.drop_nulls(column.values, column.expression)
    return timing, table


def _configurations(expressions: ExpressionSet) -> list[str]:
    return list(dict.fromkeys(filter(None, expressions.owners)))


def _served(
    expressions: ExpressionSet, columns: Mapping[str, pl.Series], row_filter: RowFilter
) -> pl.Series | None:
    """The number of the configuration that served each row. A row of any other is dropped."""
    expression = next((each for role, each in expressions.derived if role == "served_by"), None)
    if expression is None or not (names := _configurations(expressions)):
        return None
    labels = _labels(expression, columns, len(row_filter.kept), "served_by")
    row_filter.drop_nulls(labels, expression)
    finder, numbers = Finder(names), {}
    for label in labels.drop_nulls().unique(maintain_order=True):
        if name := finder.find(label):
            numbers[label] = names.index(name)
    served = labels.replace_strict(numbers, default=None, return_dtype=pl.Float64)
    for label in labels.filter(served.is_null()).drop_nulls().unique(maintain_order=True)[:_NAMED]:
        reason = f"served by '{label[:60]}', which no configuration is named"
        row_filter.drop((labels == label).fill_null(False), reason, expression)
    row_filter.drop(served.is_null(), "served by yet others", expression)
    return served


def _evaluate(
    source: Source,
    trace: SortedTrace,
    expressions: ExpressionSet,
    summary: TraceSummary,
    rows: int | None,
    lenient: bool,
    skip: int,
) -> Spool:
    spool = Spool(len(expressions.resources) + len(expressions.derived))
    builder = SummaryBuilder(expressions, summary)
    for frame, columns in trace.batches(expressions.columns()):
        row_filter = RowFilter(columns, frame.height, summary)
        timing, table = _compute(expressions, frame, columns, row_filter)
        if not row_filter.kept.any():
            continue
        builder.look_at_cells(columns, [each.values for each in table], row_filter.kept)
        kept = pl.Series(row_filter.kept)
        frame = frame.select(PLACE, TIME).filter(kept)
        timing = [each._replace(values=each.values.filter(kept)) for each in timing]
        table = [each._replace(values=each.values.filter(kept)) for each in table]
        for column in timing + table:
            _check(column, lenient, frame[PLACE], source)
        builder.add([each.values for each in table], frame[TIME], *(each.values for each in timing))
        summary.span = (summary.span[0] if summary.span else frame[TIME][0], frame[TIME][-1])
        table = [_sped_up(each, summary.span[0], source.settings.speedup) for each in table]

        # The classes are those of all rows, so that they don't depend on a sweep's other horizons.
        table = [_coded(each, "context", summary.contexts) for each in table]
        first = max(0, skip - summary.kept)
        count = frame.height - first
        if rows is not None:
            count = min(count, rows - spool.rows)
        if count > 0:
            table = [each._replace(values=each.values.slice(first, count)) for each in table]
            wanted = (_coded(each, "group", summary.groups).values for each in table)
            spool.append(np.column_stack([each.to_numpy() for each in wanted]))
        summary.kept += frame.height
        source.notify(f"Evaluating the trace: {summary.kept:,} rows kept")
    builder.conclude()
    return spool


def _labels(
    expression: Expression, columns: Mapping[str, pl.Series], height: int, role: str
) -> pl.Series:
    values = expression.evaluate(columns, height)
    if values.dtype.is_nested():
        raise InputError(f"trace.{role} gives lists. Name a column or expression of single values.")
    text = values.cast(pl.String)
    if values.dtype == pl.Datetime:
        return text.str.replace(r"( 00:00:00)?\.0+$", "")
    if any(name.startswith(AS_TEXT) for name in expression.inputs.values()):
        return numbers.tidy(text).str.replace(r"^(-?\d+)[.,]0$", "$1")  # as pandas saves 7
    return text.str.strip_suffix(".0") if values.dtype.is_float() else text


def _coded(column: _Column, role: str, codes: dict[str | None, int]) -> _Column:
    """If it has that role, with its names as their `codes`, which gain any new one."""
    if column.label != role:
        return column
    values = column.values
    for name in values.unique(maintain_order=True).head(limits.GROUPS + 1):
        codes.setdefault(name, len(codes))
    if len(codes) > limits.GROUPS:
        raise InputError(
            f"trace.{role} has over {limits.GROUPS:,} values, past the limit. Name a column of "
            "classes, or make some with CASE WHEN or FLOOR."
        )
    return _Column(values.replace_strict(codes, return_dtype=pl.Float64))


def _check(column: _Column, lenient: bool, places: pl.Series, source: Source) -> None:
    values, expression = column.values, column.expression
    if expression is None:
        return
    wrong = values.is_nan() if column.amount == "patience" else ~values.is_finite()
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
