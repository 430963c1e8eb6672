"""From an experiment and flags to a checked sweep: its scenario, its rows and its runs."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from policies.catalogue import SCHEDULERS
from policies.helpers.errors import InputError
from policies.helpers.parameters import configuration_index
from replay.common import limits
from replay.plugins.specs import PolicySpec, Spec, parse_spec, parse_specs
from replay.scenarios.scenario import Scenario, Setting
from replay.sweeps.amounts import resource
from replay.sweeps.building import from_distributions, from_trace
from replay.sweeps.experiment import (
    BUILT_IN,
    Experiment,
    SyntheticExperiment,
    TraceExperiment,
    find_experiment,
    listed_policies,
    load_experiment,
)
from replay.sweeps.notes import notes_on
from replay.traces.source import Notify, silent
from replay.traces.spool import Spool
from replay.traces.summary import TraceSummary

ALGORITHM = 1  # part of every run's id: raise it with any change that alters a result

Reader = Callable[..., tuple[Scenario, Spool, TraceSummary]]  # `from_trace`, or its like


@dataclass(frozen=True)
class Sweep:
    experiment: Experiment
    scenario: Scenario
    rows: Spool  # the trace's table; empty for a synthetic scenario
    trace: TraceSummary | None
    policies: dict[str, PolicySpec]  # by label
    digest: str  # of all that decides the arrivals and the budgets
    earlier_digest: str  # as earlier releases computed it, so that their runs can be reused
    notes: list[str]
    decisions: bool  # whether each run's decisions are to be stored
    changed_keys: tuple[str, ...] = ()  # by --set

    @property
    def all_notes(self) -> list[str]:
        """Its own, and its trace's."""
        return [*self.notes, *(self.trace.notes if self.trace else [])]

    def _corrections(self, horizon: int) -> str:
        """Part of the id of those runs alone that earlier releases may have got wrong."""
        scenario, found = self.scenario, ""
        if not isinstance(self.experiment, TraceExperiment):
            return found
        quotes = (each.quote.reward for each in self.experiment.configuration if each.quote)
        if not all(re.fullmatch(r"[\d. ]+", each) for each in quotes):
            found += " bounded lines"
        if bulk := scenario.bulk_of(self.rows, Setting(0, 1.0, horizon)):
            differ = self.experiment.trace.window == "random" and horizon < self.rows.rows
            found += " bulk" * (differ or bulk.last - bulk.first + 1 < horizon)
        return found

    def run_list(self, digest: str | None = None) -> pl.DataFrame:
        """A row for each run. Those that share arrivals, and then benchmarks, are neighbours."""
        axes: dict[str, list[Any]] = {
            "horizon": [*self.scenario.limits],
            "seed": [*dict.fromkeys(self.experiment.seeds)],
            "rho": [*dict.fromkeys(self.experiment.rho)],
        }
        names = [spec.name for spec in self.policies.values()]
        frame = pl.DataFrame({"label": [*self.policies], "policy": names})
        for name, values in reversed(axes.items()):
            axis = pl.DataFrame({name: values})
            frame = axis.join(frame, how="cross", maintain_order="left_right")
        digests = [spec.digest_under(self.scenario.timed) for spec in self.policies.values()]
        corrections = {horizon: self._corrections(horizon) for horizon in axes["horizon"]}
        facts = (
            f"{ALGORITHM} {digest or self.digest} {run}{corrections[run[0]]}"
            for run in product(*axes.values(), digests)
        )
        ids = pl.Series(
            (hashlib.sha256(each.encode()).hexdigest()[:24] for each in facts), dtype=pl.String
        )
        return frame.select(ids.alias("run_id"), "policy", "label", "seed", "rho", "horizon")


def prepare(
    experiment: str | PathLike[str],
    trace: Any = None,
    add_policy: Spec | Iterable[Spec] | None = None,
    decisions: bool = False,
    notify: Notify = silent,
    read: Reader = from_trace,
    **flags: Any,
) -> Sweep:
    """Read and check everything that a sweep needs. `flags` are the experiment's own keys."""
    path = find_experiment(experiment)
    notes = list[str]()
    settings = load_experiment(path, flags, notes)
    folder = path.parent if flags.get("policies") is None else Path()
    specs = parse_specs(settings.policies, folder)
    scheduler = scheduler_of(settings, Path() if sets_the_scheduler(flags) else path.parent)
    sweep = assemble(
        settings, path, specs, scheduler, trace, add_policy, decisions, notify, notes, read
    )
    return replace(sweep, changed_keys=tuple(flags.get("set") or ()))


def sets_the_scheduler(flags: dict[str, Any]) -> bool:
    """Then its file is relative to the working folder."""
    return "queue.scheduler" in (flags.get("set") or {})


def scheduler_of(settings: Experiment, folder: Path) -> PolicySpec | None:
    """For the policies that aren't one."""
    if settings.queue is None:
        return None
    spec = parse_spec(settings.queue.scheduler, folder)
    if not spec.is_a_scheduler:
        raise InputError(
            f"queue.scheduler: {spec.label} is no scheduler. Name it under policies, and here one "
            f"of {', '.join(SCHEDULERS)}."
        )
    return spec


def assemble(
    settings: TraceExperiment | SyntheticExperiment,
    path: Path,
    specs: dict[str, PolicySpec],
    scheduler: PolicySpec | None,
    trace: Any,
    add_policy: Spec | Iterable[Spec] | None,
    decisions: bool,
    notify: Notify,
    notes: list[str],
    read: Reader,
) -> Sweep:
    """The sweep of `settings`, which were read from `path`."""
    if add_policy:
        specs = parse_specs(listed_policies(add_policy), Path(), specs)
    runs = len(specs) * len(settings.seeds) * len(settings.rho) * len(settings.horizon)
    if runs > limits.RUNS:
        raise InputError(
            f"This sweep has {runs:,} runs, past the limit of {limits.RUNS:,}. "
            "Give fewer seeds, policies, horizons or values of rho."
        )
    try:
        for spec in specs.values():
            if spec.is_a_scheduler and not scheduler:
                raise InputError(
                    f"{spec.label} is a scheduler, and there is no queue. Add a [queue] table, "
                    "with a [capacity] and durations."
                )
        if isinstance(settings, TraceExperiment):
            scenario, rows, summary = read(settings, scheduler, path, trace, decisions, notify)
        elif trace is not None:
            raise InputError(
                "it is synthetic, and takes no --trace. `spucb list` shows the others."
            )
        else:
            scenario = from_distributions(settings, scheduler)
            rows = Spool(0)
            summary = None
        for spec in specs.values():
            if not spec.code:
                configuration_index(spec.parameters.get("configuration"), scenario.configurations)
        for rho, horizon in product({min(settings.rho), max(settings.rho)}, scenario.limits):
            budget = rho * scenario.limits[horizon]
            if not 1e-290 < budget.min() <= budget.max() < 1e290:
                raise InputError(f"rho = {rho} makes the limits {budget}. Choose one nearer to 1.")
    except InputError as error:
        name = f"Experiment {path.stem}" if path in BUILT_IN.values() else path
        raise InputError(f"{name}: {error}") from None

    notes += notes_on(settings, scenario, rows, summary)
    facts = settings.model_dump(
        exclude={"name", "description", "invented", "horizon", "seeds", "rho", "policies"}
    )
    if scheduler:
        facts["queue"]["scheduler"] = scheduler.digest
    if summary:
        facts["trace"].update(path=summary.earlier_digest, table=summary.member)
    earlier = _digest(facts)
    if summary:
        facts["trace"]["path"] = summary.digest
    _put_in_order(facts, list(scenario.resources))
    digest = _digest(facts)
    return Sweep(settings, scenario, rows, summary, specs, digest, earlier, notes, decisions)


def _digest(facts: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def _put_in_order(facts: dict[str, Any], resources: list[str]) -> None:
    """Sort the tables that are keyed by resource, since their order changes no result."""
    places = [(facts, "capacity"), *((facts["budget"], key) for key in facts["budget"])]
    quotes = [each["quote"] for each in facts["configuration"] if "quote" in each]
    for table, key in places + [(each, "use") for each in facts["configuration"] + quotes]:
        if amounts := table.get(key):
            in_order = sorted(amounts, key=lambda name: resource(key, name, resources))
            table[key] = {name: amounts[name] for name in in_order}
