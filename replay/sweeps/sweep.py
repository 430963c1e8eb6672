"""From an experiment and flags to a checked sweep: its scenario, its rows and its runs."""

import hashlib
import json
import tempfile
from dataclasses import dataclass
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from policies.helpers.arrays import Floats
from policies.helpers.errors import InputError, suggest
from replay.common import limits
from replay.plugins.specs import PolicySpec, parse_spec
from replay.scenarios.scenario import Scenario, TraceScenario
from replay.scenarios.synthetic import SyntheticScenario, population
from replay.sweeps.experiment import (
    BUILT_IN,
    Experiment,
    SyntheticExperiment,
    TraceExperiment,
    find_experiment,
    load_experiment,
)
from replay.traces.opening import open_trace
from replay.traces.reading.names import find
from replay.traces.spool import Spool
from replay.traces.window import Derived, TraceSummary, read_window

ALGORITHM = 1  # part of every run's id: raise it with any change that alters a result


@dataclass(frozen=True)
class Sweep:
    experiment: Experiment
    scenario: Scenario
    rows: Spool  # the trace's table; empty for a synthetic scenario
    trace: TraceSummary | None
    policies: dict[str, PolicySpec]  # by label
    digest: str  # of all that decides the arrivals and the budgets
    notes: list[str]

    def plan(self) -> pl.DataFrame:
        """A row for each run. Those that share arrivals, and then benchmarks, are neighbours."""
        seeds = dict.fromkeys(self.experiment.seeds)
        rhos = dict.fromkeys(self.experiment.rho)
        axes: dict[str, list[Any]] = {
            "horizon": [*self.scenario.budgets],
            "seed": [*seeds],
            "rho": [*rhos],
        }
        frame = pl.DataFrame(
            {"label": [*self.policies], "policy": [s.name for s in self.policies.values()]}
        )
        for name, values in reversed(axes.items()):
            frame = pl.DataFrame({name: values}).join(
                frame, how="cross", maintain_order="left_right"
            )
        digests = [spec.digest for spec in self.policies.values()]
        facts = (f"{ALGORITHM} {self.digest} {run}" for run in product(*axes.values(), digests))
        ids = pl.Series(
            (hashlib.sha256(each.encode()).hexdigest()[:24] for each in facts), dtype=pl.String
        )
        return frame.select(ids.alias("run_id"), "policy", "label", "seed", "rho", "horizon")


def prepare(experiment: str | PathLike[str], trace: Any = None, **flags: Any) -> Sweep:
    """Read and check everything that a sweep needs. `flags` are the experiment's own keys."""
    path = find_experiment(experiment)
    notes = list[str]()
    settings = load_experiment(path, flags, notes)
    runs = len(settings.policies) * len(settings.seeds) * len(settings.rho) * len(settings.horizon)
    if runs > limits.RUNS:
        raise InputError(
            f"This sweep has {runs:,} runs, past the limit of {limits.RUNS:,}. "
            "Give fewer seeds, policies, horizons or values of rho."
        )
    folder = path.parent if flags.get("policies") is None else Path()
    specs = [parse_spec(spec, folder) for spec in settings.policies]
    try:
        if isinstance(settings, TraceExperiment):
            scenario, rows, summary = _from_trace(settings, path, trace)
        elif trace is not None:
            raise InputError(
                "it is synthetic, and takes no --trace. `spucb list` shows the others."
            )
        else:
            scenario = _from_distributions(settings)
            rows = Spool(0)
            summary = None
        for rho, horizon in product({min(settings.rho), max(settings.rho)}, scenario.budgets):
            if not 1e-290 < (budget := scenario.budget(rho, horizon)).min() <= budget.max() < 1e290:
                raise InputError(f"rho = {rho} makes the budget {budget}. Choose one nearer to 1.")
    except InputError as error:
        name = f"Experiment {path.stem}" if path in BUILT_IN.values() else path
        raise InputError(f"{name}: {error}") from None

    facts = settings.model_dump(include={"trace", "configuration", "budget", "r_max", "a_max"})
    if summary:
        facts["trace"].update(path=summary.digest, table=summary.member)
    digest = hashlib.sha256(json.dumps(facts).encode()).hexdigest()
    return Sweep(settings, scenario, rows, summary, {s.label: s for s in specs}, digest, notes)


def _resource(key: str, name: str, resources: list[str]) -> int:
    if (found := find(name, resources)) is None:
        raise InputError(f"{key}: there is no resource '{name}'. {suggest(name, resources)}")
    return resources.index(found)


def _budget(settings: Experiment, resources: list[str], horizon: int, means: Floats) -> Floats:
    """For the whole run: as the file gives it, else half the mean consumption."""
    budget = 0.5 * means * horizon
    given = set()
    for key, periods in (("per_period", horizon), ("total", 1)):
        for name, amount in getattr(settings.budget, key).items():
            if (j := _resource(f"budget.{key}", name, resources)) in given:
                raise InputError(f"budget: {name} is given twice. Keep per_period or total.")
            budget[j] = amount * periods
            given.add(j)
    if not budget.min() > 0:
        name = resources[budget.argmin()]
        raise InputError(
            f"none of the {horizon:,} arrivals uses {name}, so its budget is not positive. "
            "Remove that resource, or give it a budget under [budget]."
        )
    return budget


def _from_distributions(settings: SyntheticExperiment) -> Scenario:
    if "all" in settings.horizon:
        raise InputError(
            'a synthetic scenario has no end. Give the horizon as a number, not "all".'
        )
    resources = list(settings.configuration[0].use)
    laws = []
    for number, each in enumerate(settings.configuration, 1):
        key = f"configuration[{number}].use"
        uses = {_resource(key, name, resources): law for name, law in each.use.items()}
        if len(uses) < len(resources):
            raise InputError(f"{key} must name each of {', '.join(resources)}; give 0 for none.")
        laws.append((each.reward, *(uses[j] for j in range(len(resources)))))
    means = np.zeros(len(resources))
    if len(settings.budget.per_period) + len(settings.budget.total) < len(resources):
        means = np.mean([population(own).mean(axis=0)[1:] for own in laws], axis=0)
    return SyntheticScenario(
        resources=tuple(resources),
        configurations=tuple(each.name for each in settings.configuration),
        columns=np.arange(len(laws) * (len(resources) + 1)).reshape(len(laws), -1)[:, 1:].copy(),
        budgets={h: _budget(settings, resources, h, means) for h in settings.horizon},
        r_max=settings.r_max,
        a_max=settings.a_max,
        laws=tuple(laws),
    )


def _from_trace(
    settings: TraceExperiment, path: Path, trace: Any
) -> tuple[Scenario, Spool, TraceSummary]:
    resources = list(settings.trace.named_resources())
    configurations = settings.configuration
    derived: list[Derived] = []

    def column(key: str, text: str, is_use: bool) -> int:
        if (text, is_use) not in [each[1:] for each in derived]:
            derived.append(Derived(key, text, is_use))
        return len(resources) + [each[1:] for each in derived].index((text, is_use))

    columns = np.tile(np.arange(len(resources)), (len(configurations), 1))
    rewards = []
    for k, each in enumerate(configurations):
        key = f"configuration[{k + 1}]"
        rewards.append(column(f"{key}.reward", each.reward, False))
        for name, text in each.use.items():
            columns[k, _resource(f"{key}.use", name, resources)] = column(
                f"{key}.use.{name}", text, True
            )

    longest = None if "all" in settings.horizon else max(settings.horizon)
    with tempfile.TemporaryDirectory() as scratch:
        source = open_trace(settings.trace, path.parent, trace, Path(scratch))
        summary, rows = read_window(source, derived, longest)
    horizons = [rows.rows if horizon == "all" else horizon for horizon in settings.horizon]
    if max(horizons) > rows.rows or not rows.rows:
        after = f" after trace.start = {settings.trace.start:,}" if settings.trace.start else ""
        cure = f"Use --horizon all, or at most {rows.rows}." if rows.rows else "Start earlier."
        raise InputError(
            f"{summary.name} has {rows.rows:,} usable rows{after}, fewer than the horizon of "
            f"{max(1, *horizons):,} ({summary.dropped.total():,} rows were dropped). "
            + " ".join([*summary.notes, cure])
        )

    def means(horizon: int) -> Floats:
        sums = (np.einsum("ij->j", table) for table in rows.chunks(horizon, 2**15))
        return np.sum(list(sums), axis=0)[: len(resources)] / horizon

    scenario = TraceScenario(
        resources=tuple(resources),
        configurations=tuple(each.name for each in configurations),
        columns=columns,
        budgets={h: _budget(settings, resources, h, means(h)) for h in horizons},
        r_max=settings.r_max,
        a_max=settings.a_max,
        reward_columns=np.array(rewards),
        noise=np.array([each.noise for each in configurations]),
        floor=np.array([-np.inf if each.floor is None else each.floor for each in configurations]),
    )
    return scenario, rows, summary
