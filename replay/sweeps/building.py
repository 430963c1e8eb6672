"""From an experiment's settings to its scenario."""

import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from policies.base import QueueTerms
from policies.helpers.errors import InputError
from replay.common import checks
from replay.plugins.specs import PolicySpec
from replay.scenarios.arrivals import UNTIMED, QueueColumns
from replay.scenarios.queueing import Queueing
from replay.scenarios.scenario import Scenario, Tags, TraceScenario
from replay.scenarios.synthetic import SyntheticScenario, population
from replay.scenarios.windows import SPREAD, Windows
from replay.sweeps.amounts import Amounts, resource
from replay.sweeps.experiment import Experiment, SyntheticExperiment, TraceExperiment
from replay.sweeps.table_layout import TableLayout
from replay.traces.evaluation import evaluate_trace
from replay.traces.expression_set import Derived
from replay.traces.formats import FORMATS
from replay.traces.opening import open_trace
from replay.traces.source import Notify, Source
from replay.traces.spool import Spool
from replay.traces.summary import TraceSummary


def _queueing(
    settings: Experiment,
    scheduler: PolicySpec | None,
    columns: QueueColumns,
    groups: int = 1,
    second: float | None = None,
) -> Queueing | None:
    if not (settings.queue and scheduler):
        return None
    terms = QueueTerms(settings.queue.short * (second or 1.0), settings.queue.depth, groups, second)
    speedup = settings.trace.speedup if isinstance(settings, TraceExperiment) else 1.0
    theirs = scheduler.label if scheduler.code else None
    return Queueing(
        terms, columns, scheduler.build, scheduler.digest, scheduler.folder, speedup, theirs
    )


def _constant_patience(settings: SyntheticExperiment) -> float:
    text = settings.queue.patience if settings.queue else None
    with suppress(ValueError):
        if (patience := float("inf" if text is None else text)) >= 0:
            return patience
    raise InputError(f"without a trace, queue.patience must be a number >= 0; got '{text}'.")


def _check_synthetic_timing(settings: SyntheticExperiment) -> None:
    configurations = settings.configuration
    asked = settings.arrival_rate or settings.capacity is not None or settings.queue
    if not (asked or any(each.duration or each.estimate for each in configurations)):
        return
    for number, each in enumerate(configurations, 1):
        if each.duration is None:
            raise InputError(
                f"configuration[{number}] has no duration, which capacity needs in each. "
                "Add one, such as duration = { exponential = 30 }."
            )
    if not settings.arrival_rate:
        raise InputError(
            "a duration needs the times of arrivals. Add arrival_rate = N at the top of the file."
        )


def from_distributions(settings: SyntheticExperiment, scheduler: PolicySpec | None) -> Scenario:
    if "all" in settings.horizon:
        raise InputError(
            'a synthetic scenario has no end. Give the horizon as a number, not "all".'
        )
    _check_synthetic_timing(settings)
    resources = list(settings.configuration[0].use)
    laws = []
    for number, each in enumerate(settings.configuration, 1):
        key = f"configuration[{number}].use"
        uses = {resource(key, name, resources): law for name, law in each.use.items()}
        if len(uses) < len(resources):
            raise InputError(f"{key} must name each of {', '.join(resources)}; give 0 for none.")
        laws.append((each.reward, *(uses[j] for j in range(len(resources)))))
    durations = [(each.duration, each.estimate) for each in settings.configuration if each.duration]

    amounts = Amounts(settings, resources, timed=bool(durations))
    means = np.zeros((len(laws), len(resources)))
    if amounts.by_default.any():
        means = np.array([population(own).mean(axis=0)[1:] for own in laws])
        for k, (duration, _) in enumerate(durations):
            means[k] *= population((duration,)).mean() * settings.arrival_rate
    # The table has each configuration's reward and uses, then its duration and estimate, then time.
    drawn = len(laws) * (len(resources) + 1)
    timing = [
        [drawn + 2 * len(durations), drawn + 2 * k, drawn + 2 * k + bool(estimate)]
        for k, (_, estimate) in enumerate(durations)
    ]
    return SyntheticScenario(
        resources=tuple(resources),
        configurations=tuple(each.name for each in settings.configuration),
        columns=np.arange(drawn).reshape(len(laws), -1)[:, 1:].copy(),
        timing=np.array(timing) if durations else UNTIMED,
        held=amounts.held,
        limits={each: amounts.limits(each, means.mean(axis=0)) for each in settings.horizon},
        r_max=settings.r_max,
        a_max=settings.a_max,
        laws=tuple(laws),
        durations=tuple(durations),
        arrival_rate=settings.arrival_rate,
        queueing=_queueing(
            settings, scheduler, QueueColumns(patience=_constant_patience(settings))
        ),
    )


def _check_trace_timing(settings: TraceExperiment) -> None:
    if settings.trace.duration:
        return
    needing = {
        "[queue]": settings.queue,
        "[capacity]": settings.capacity is not None,
        "trace.estimate": settings.trace.estimate,
        "trace.wait": settings.trace.wait,
        "trace.speedup": settings.trace.speedup != 1,
        "a configuration's duration": any(each.duration for each in settings.configuration),
    }
    cure = 'duration = "end - start", with your own columns'
    if (name := settings.trace.format) and FORMATS[name].duration:
        cure = f"duration = true, which for {name} is {FORMATS[name].duration}"
    for what, asked in needing.items():
        if asked:
            raise InputError(
                f"{what} needs trace.duration, to know when a request ends. "
                f"Under [trace], add {cure}."
            )


def _span(source: Source, derived: list[Derived]) -> tuple[int, int]:
    """Of `trace.rows`. It takes a pass of its own to count the kept rows."""
    kept = evaluate_trace(source, derived, 0)[0].kept
    first, stop = source.settings.span(kept)
    if first >= stop:
        raise InputError(
            f"rows {source.settings.rows} hold none of the {kept:,} kept rows. Give a rising range "
            "within those."
        )
    return first, stop


def _check_disjoint(windows: Windows, seeds: set[int], horizons: list[int]) -> None:
    for horizon in horizons:
        count = windows.rows // horizon
        if len({seed % count for seed in seeds}) < len(seeds):
            cure = f"Give --seeds 1-{min(count, len(seeds))}"
            if count < len(seeds) <= windows.rows:
                cure += f", or a --horizon of at most {windows.rows // len(seeds)}"
            raise InputError(
                f"{windows.rows:,} rows make {count:,} disjoint window(s) of {horizon:,}, which "
                f"consecutive seeds take in turn, so two of yours would share one. {cure}."
            )


def from_trace(
    settings: TraceExperiment,
    scheduler: PolicySpec | None,
    path: Path,
    trace: Any,
    decisions: bool,
    notify: Notify,
) -> tuple[Scenario, Spool, TraceSummary]:
    _check_trace_timing(settings)
    configurations = settings.configurations
    history, kind = settings.trace.history, settings.trace.window
    whole = "all" in settings.horizon or kind in SPREAD or settings.trace.served_by
    with tempfile.TemporaryDirectory() as scratch:
        source = open_trace(settings.trace, path.parent, trace, Path(scratch), notify)
        resources = list(source.settings.named_resources())
        amounts = Amounts(settings, resources, timed=bool(settings.trace.duration))
        completed = settings.model_copy(update={"trace": source.settings})
        layout = TableLayout(completed, resources, amounts.held, decisions)
        needed = None if whole else history + max(settings.horizon)
        first, skip = 0, settings.trace.start - history
        if settings.trace.rows:
            first, stop = _span(source, layout.derived)
            needed = max(0, min(stop - first - skip, needed or stop))
        summary, rows = evaluate_trace(source, layout.derived, needed, skip=first + skip)
    checks.cells(len(summary.contexts), len(configurations), "trace.context")
    usable = max(0, rows.rows - history)
    horizons = [usable if horizon == "all" else horizon for horizon in settings.horizon]
    if max(horizons) > usable or not usable:
        after = f" after trace.start = {settings.trace.start:,}" if settings.trace.start else ""
        after = f" in rows {settings.trace.rows}{after}" if settings.trace.rows else after
        cure = "Start earlier, with less history." if history else "Start earlier."
        if usable:
            cure = f"Use --horizon all, or at most {usable}."
        raise InputError(
            f"{summary.name} has {usable:,} usable rows{after}, fewer than the horizon of "
            f"{max([1, *horizons]):,} ({summary.dropped.total():,} rows were dropped). "
            + " ".join([*summary.notes, cure])
        )

    log, rows = layout.as_a_log(rows, history, len(summary.contexts))
    earliest = first + settings.trace.start
    windows = Windows(usable, kind, earliest, history, layout.time, layout.duration)
    if kind == "disjoint":
        _check_disjoint(windows, set(settings.seeds), horizons)
    in_order, limits = replace(windows, kind="first"), {}
    for horizon in horizons:
        means = in_order.means(rows, 0, usable if kind in SPREAD else horizon, len(resources))
        limits[horizon] = amounts.limits(horizon, means)
    if summary.time is None:
        layout.tags.pop("time", None)
    groups = summary.groups if settings.trace.group else summary.contexts
    tags = Tags(**layout.tags, groups=tuple(groups), files=tuple(source.file_names))
    scenario = TraceScenario(
        resources=tuple(resources),
        configurations=tuple(each.name for each in configurations),
        columns=layout.uses,
        timing=layout.timing,
        held=amounts.held,
        limits=limits,
        r_max=settings.r_max,
        a_max=settings.a_max,
        reward_columns=np.array(layout.rewards),
        noise=np.array([each.noise for each in configurations]),
        floor=np.array([-np.inf if each.floor is None else each.floor for each in configurations]),
        windows=windows,
        by_default=amounts.by_default,
        log=log,
        tags=tags,
        seasons=settings.trace.seasons,
        context=layout.context,
        contexts=tuple(summary.contexts),
        quotes=layout.quotes,
        delay=settings.trace.delay,
        has_rewards=bool(settings.configuration),
        queueing=_queueing(settings, scheduler, layout.queue, len(groups) or 1, summary.second),
    )
    return scenario, rows, summary
