"""From an experiment's settings to its scenario."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from policies.helpers.arrays import Floats
from policies.helpers.errors import InputError
from replay.scenarios.arrivals import UNTIMED
from replay.scenarios.scenario import Scenario, TraceScenario
from replay.scenarios.synthetic import SyntheticScenario, population
from replay.sweeps.amounts import Amounts, resource
from replay.sweeps.experiment import SyntheticExperiment, TraceExperiment
from replay.traces.formats import FORMATS
from replay.traces.opening import open_trace
from replay.traces.recipe import DURATION, Derived, Role
from replay.traces.spool import Spool
from replay.traces.window import TraceSummary, read_window


def _check_synthetic_timing(settings: SyntheticExperiment) -> None:
    configurations = settings.configuration
    asked = settings.arrival_rate or settings.capacity is not None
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


def from_distributions(settings: SyntheticExperiment) -> Scenario:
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
    stays = [(each.duration, each.estimate) for each in settings.configuration if each.duration]

    amounts = Amounts(settings, resources, timed=bool(stays))
    means = np.zeros((len(laws), len(resources)))
    if not amounts.complete:
        means = np.array([population(own).mean(axis=0)[1:] for own in laws])
        for k, (duration, _) in enumerate(stays):
            means[k] *= population((duration,)).mean() * settings.arrival_rate
    # The table has each configuration's reward and uses, then its duration and estimate, then time.
    drawn = len(laws) * (len(resources) + 1)
    timing = [
        [drawn + 2 * len(stays), drawn + 2 * k, drawn + 2 * k + bool(estimate)]
        for k, (_, estimate) in enumerate(stays)
    ]
    return SyntheticScenario(
        resources=tuple(resources),
        configurations=tuple(each.name for each in settings.configuration),
        columns=np.arange(drawn).reshape(len(laws), -1)[:, 1:].copy(),
        timing=np.array(timing) if stays else UNTIMED,
        held=amounts.held,
        limits={each: amounts.limits(each, means.mean(axis=0)) for each in settings.horizon},
        r_max=settings.r_max,
        a_max=settings.a_max,
        laws=tuple(laws),
        stays=tuple(stays),
        arrival_rate=settings.arrival_rate,
    )


def _check_trace_timing(settings: TraceExperiment) -> None:
    if settings.trace.duration:
        return
    asking = {
        "[capacity]": settings.capacity is not None,
        "trace.estimate": settings.trace.estimate,
        "a configuration's duration": any(each.duration for each in settings.configuration),
    }
    cure = 'duration = "end - start", with your own columns'
    if name := settings.trace.format:
        cure = f"duration = true, which for {name} is {FORMATS[name].duration}"
    for what, asked in asking.items():
        if asked:
            raise InputError(
                f"{what} needs trace.duration, to know when a request ends. "
                f"Under [trace], add {cure}."
            )


class _Layout:
    """The columns of a trace's table: the resources, and then each distinct expression."""

    def __init__(self, settings: TraceExperiment, resources: list[str]) -> None:
        self.derived: list[Derived] = []
        self._first = len(resources)
        self.uses = np.tile(np.arange(len(resources)), (len(settings.configuration), 1))
        self.rewards, timing = [], []
        if settings.trace.duration:
            self.time = self._column("trace.time", "time")
            self.duration = self._column("trace.duration", "duration", DURATION)
        for k, each in enumerate(settings.configuration):
            key = f"configuration[{k + 1}]"
            self.rewards.append(self._column(f"{key}.reward", "reward", each.reward))
            for name, text in each.use.items():
                j = resource(f"{key}.use", name, resources)
                self.uses[k, j] = self._column(f"{key}.use.{name}", "use", text)
            if settings.trace.duration:
                text = each.duration or DURATION
                duration = estimate = self._column(f"{key}.duration", "duration", text)
                if settings.trace.estimate_text():
                    estimate = self._column(f"{key}.duration", "estimate", text)
                timing.append([self.time, duration, estimate])
        self.timing = np.array(timing) if timing else UNTIMED

    def _column(self, key: str, role: Role, text: str = "") -> int:
        for index, each in enumerate(self.derived):
            if (each.role, each.text) == (role, text):
                return self._first + index
        self.derived.append(Derived(key, role, text))
        return self._first + len(self.derived) - 1

    def means(self, rows: Spool, horizon: int) -> Floats:
        """Of the trace's own resources: the use in a period, or with a duration the load."""
        if not len(self.timing):
            sums = (np.einsum("ij->j", table) for table in rows.chunks(horizon, 2**15))
            return np.sum(list(sums), axis=0)[: self._first] / horizon
        first, last = (rows.read(at, at + 1)[0, self.time] for at in (0, horizon - 1))
        load = np.zeros(self._first)
        for table in rows.chunks(horizon, 2**15):
            stays = np.minimum(table[:, self.duration], last - table[:, self.time])
            load += np.einsum("ij,i->j", table[:, : self._first], stays)
        return load / (last - first) if last > first else load


def from_trace(
    settings: TraceExperiment, path: Path, trace: Any
) -> tuple[Scenario, Spool, TraceSummary]:
    _check_trace_timing(settings)
    resources, configurations = list(settings.trace.named_resources()), settings.configuration
    amounts = Amounts(settings, resources, timed=bool(settings.trace.duration))
    layout = _Layout(settings, resources)

    longest = None if "all" in settings.horizon else max(settings.horizon)
    with tempfile.TemporaryDirectory() as scratch:
        source = open_trace(settings.trace, path.parent, trace, Path(scratch))
        summary, rows = read_window(source, layout.derived, longest)
    horizons = [rows.rows if horizon == "all" else horizon for horizon in settings.horizon]
    if max(horizons) > rows.rows or not rows.rows:
        after = f" after trace.start = {settings.trace.start:,}" if settings.trace.start else ""
        cure = f"Use --horizon all, or at most {rows.rows}." if rows.rows else "Start earlier."
        raise InputError(
            f"{summary.name} has {rows.rows:,} usable rows{after}, fewer than the horizon of "
            f"{max([1, *horizons]):,} ({summary.dropped.total():,} rows were dropped). "
            + " ".join([*summary.notes, cure])
        )

    scenario = TraceScenario(
        resources=tuple(resources),
        configurations=tuple(each.name for each in configurations),
        columns=layout.uses,
        timing=layout.timing,
        held=amounts.held,
        limits={each: amounts.limits(each, layout.means(rows, each)) for each in horizons},
        r_max=settings.r_max,
        a_max=settings.a_max,
        reward_columns=np.array(layout.rewards),
        noise=np.array([each.noise for each in configurations]),
        floor=np.array([-np.inf if each.floor is None else each.floor for each in configurations]),
    )
    return scenario, rows, summary
