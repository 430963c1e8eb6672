"""The requests that a seed of an experiment brings, as arrays."""

from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats, Integers
from policies.helpers.errors import InputError
from replay.results.going_on import prepare_any
from replay.scenarios.arrivals import DURATION, ESTIMATE
from replay.scenarios.scenario import Setting
from replay.sweeps import changes
from replay.sweeps.last_trace import from_the_last_trace
from replay.sweeps.measuring import measure
from replay.sweeps.sweep import Sweep
from spucb.api import warn_of


class Requests(NamedTuple):
    """T requests under K configurations and d resources. What an experiment lacks is None."""

    rewards: Floats  # (T, K)
    consumptions: Floats  # (T, K, d)
    budget: Floats  # (d,) for the whole run; where `held`, the capacity
    v_mix: float | None  # for a period. With a queue there is no benchmark, and no best plan
    price: Floats | None  # (d,)
    mixture: Floats | None  # (K,), or with classes (C, K)
    configurations: tuple[str, ...]
    resources: tuple[str, ...]
    held: NDArray[np.bool_]  # (d,) which resources are given back
    times: Floats | None  # (T,) under capacity
    durations: Floats | None  # (T, K)
    estimates: Floats | None  # (T, K) of the durations, which policies see in their place
    contexts: Integers | None  # (T,) places in `context_names`
    context_names: tuple[str | None, ...]
    quoted_rewards: Floats | None  # (T, K) with late outcomes, what policies see first
    quoted_consumptions: Floats | None  # (T, K, d)


def one_setting(
    experiment: str | PathLike[str], trace: Any, set: changes.Given, **flags: Any
) -> tuple[Sweep, Setting]:
    """Where the experiment has several values of rho or horizons, the first is taken."""
    given, *others = changes.cases(set)
    flags |= {"policies": "first-come", "set": given, "read": from_the_last_trace}
    sweep = prepare_any(experiment, trace, **flags)
    axes: dict[str, list[Any]] = {"seeds": sweep.experiment.seeds, "rho": sweep.experiment.rho}
    axes["horizon"] = list(sweep.scenario.limits)
    several = [name for name, values in axes.items() if len(values) > 1]
    if wrong := [name for name in several if flags[name] is not None] + ["set"] * bool(others):
        raise InputError(f"Give one value for {wrong[0].replace('seeds', 'seed')}, not a list.")
    taken = [f"The experiment has several values of {n}; {axes[n][0]} is taken." for n in several]
    warn_of([*sweep.all_notes, *taken])
    return sweep, Setting(*(values[0] for values in axes.values()))


def arrivals(
    experiment: str | PathLike[str] = "demo",
    *,
    seed: int = 1,
    trace: Any = None,
    rho: float | None = None,
    horizon: int | str | None = None,
    window: str | None = None,
    rows: str | None = None,
    set: changes.Given = None,
) -> Requests:
    """Exactly the requests that `run` meets at that seed, with its limits and its benchmark."""
    flags = {"seeds": seed, "rho": rho, "horizon": horizon, "window": window, "rows": rows}
    sweep, setting = one_setting(experiment, trace, set, **flags)
    scenario = sweep.scenario
    known = measure(scenario, sweep.rows, setting, schedule=False)
    chunks = list(scenario.arrivals(sweep.rows, setting))
    whole = chunks[0]._replace(
        rewards=np.concatenate([each.rewards for each in chunks]),
        table=np.concatenate([each.table for each in chunks]),
    )
    table, is_timed, is_late = whole.table, scenario.timed, scenario.delay is not None
    return Requests(
        rewards=whole.rewards,
        consumptions=table.take(whole.columns, axis=1),
        budget=known.limits,
        v_mix=known.v_mix,
        price=None if scenario.queueing else known.optimum.price.copy(),
        mixture=None if scenario.queueing else known.optimum.mixture.copy(),
        configurations=scenario.configurations,
        resources=scenario.resources,
        held=scenario.held.copy(),
        times=whole.times.copy() if is_timed else None,
        durations=table.take(whole.timing[:, DURATION], axis=1) if is_timed else None,
        estimates=table.take(whole.timing[:, ESTIMATE], axis=1) if is_timed else None,
        contexts=whole.classes if scenario.contexts else None,
        context_names=scenario.contexts,
        quoted_rewards=table.take(whole.quotes[:, 0], axis=1) if is_late else None,
        quoted_consumptions=table.take(whole.quotes[:, 1:], axis=1) if is_late else None,
    )
