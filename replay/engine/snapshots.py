"""A run as named arrays, from which it goes on. `Controller` saves and pickles these.

They name none of the engine's classes, so those may change.
"""

from typing import Any

import numpy as np

from policies.adaptive.rehearsal import Rehearsal
from policies.base import BasePolicy, History, Planner, Rule, RunView
from policies.helpers.arrays import read_only
from policies.saddle.shells import Shells, new_shells
from replay.engine.run import ALL, Run, Terms

Snapshot = dict[str, Any]


def _flat(prefix: str, value: Any) -> Snapshot:
    """The arrays in `value`, through NamedTuples and records, by names such as accounts/used."""
    if hasattr(value, "_asdict"):
        parts = value._asdict()
    elif not isinstance(value, np.ndarray):
        return {}
    elif value.dtype.names:
        parts = {name: value[name] for name in value.dtype.names}
    else:
        return {prefix: value}
    flat: Snapshot = {}
    for name, part in parts.items():
        flat |= _flat(f"{prefix}/{name}", part)
    return flat


def _fixed_arrays(run: Run) -> Snapshot:
    """Those whose shapes the run's terms settle."""
    flat = {"near": run.near}
    for name in ("accounts", "orders", "curves"):
        flat |= _flat(name, getattr(run, name))
    return flat


def take(run: Run) -> Snapshot:
    """All but the policy and its rule. Live, tickets hold capacity, and `holdings` is empty."""
    samples = run.samples
    filled = [samples.values[k, 0, :, :size] for k, size in enumerate(samples.sizes)]
    periods = [samples.periods[k, :size] for k, size in enumerate(samples.sizes)]
    return {
        **_flat("history", run.view.history),
        "seasons": np.array(run.view.seasons or 0),
        **_fixed_arrays(run),
        "horizon": np.array(run.view.horizon),
        "seed": np.array(run.view.seed),
        "solves": np.array(run.view.solves),
        "samples/sizes": samples.sizes,
        "samples/values": np.hstack(filled),
        "samples/periods": np.hstack(periods),
        **_flat("replacements", run.replacements),
        **{name: array for each in run.shells.items() for name, array in _of_shells(*each).items()},
    }


def _of_shells(which: int, shells: Shells) -> Snapshot:
    known = shells.listed[0].max()
    filled = shells._replace(order=shells.order[:, :known], place=shells.place[:, :known])
    return _flat(f"shells/{which}", filled)


def of_rule(rule: Rule) -> Snapshot:
    """The arrays of a built-in rule's state. `start` sets its other fields again."""
    return _flat("rule", rule.state)


def _refilled(prefix: str, value: Any, saved: Snapshot) -> Any:
    """`value` with the saved arrays, which may have grown. Any that an older file lacks stays."""
    if hasattr(value, "_asdict"):
        parts = value._asdict().items()
        return value._make(_refilled(f"{prefix}/{name}", part, saved) for name, part in parts)
    if not isinstance(value, np.ndarray):
        return value
    if not value.dtype.names:
        return np.array(saved.get(prefix, value), value.dtype, order="C")
    for name, field in _flat(prefix, value).items():
        field[...] = saved.get(name, field)
    return value


def _terms(saved: Snapshot) -> Terms:
    held = np.isfinite(saved["accounts/capacity"])
    limits: Any = np.where(held, saved["accounts/capacity"], saved["accounts/budget"])
    horizon = int(saved["horizon"])
    history = None
    if "history/rewards" in saved:
        history = History._make(read_only(saved[f"history/{name}"]) for name in History._fields)
    return Terms(
        configurations=len(saved["accounts/counts"]),
        limits=limits,
        held=held,
        horizon=horizon,
        seed=int(saved["seed"]),
        history=history,
        seasons=int(saved["seasons"]) or None,
    )


def restore(saved: Snapshot, policy: BasePolicy) -> Run:
    """Go on with a new instance of a built-in policy."""
    run = Run(policy, _terms(saved)).start()
    run.rule.state = _refilled("rule", run.rule.state, saved)
    samples, sizes = run.samples, saved["samples/sizes"]
    samples.grow(max(samples.values.shape[3], int(sizes.max())))
    for k, (size, end) in enumerate(zip(sizes, sizes.cumsum(), strict=True)):
        samples.values[k, 0, :, :size] = saved["samples/values"][:, end - size : end]
        samples.periods[k, :size] = saved["samples/periods"][end - size : end]
    samples.sizes[:] = sizes
    return _resumed(run, saved, run.rule)


def restore_pickled(saved: Snapshot, policy: BasePolicy, view: RunView, rule: Rule) -> Run:
    """The policy may hold on to its view and its samples, so they stay the same objects."""
    run = Run(policy, _terms(saved))
    run.samples = run.view.samples = view.samples
    vars(view).update(vars(run.view))
    run.view = view
    if isinstance(rule, Rehearsal) and isinstance(policy, Planner):
        rule = policy.admission_rule(view)
        rule.start(view)
    elif any(name.startswith("rule/") for name in saved):  # arrays that were upgraded
        rule.state = _refilled("rule", rule.state, saved)
    return _resumed(run, saved, rule)


def _resumed(run: Run, saved: Snapshot, rule: Rule) -> Run:
    for name, array in _fixed_arrays(run).items():
        array[...] = saved.get(name, array)
    run.replacements = _refilled("replacements", run.replacements, saved)
    for which in range(ALL, run.view.configurations):
        if f"shells/{which}/order" in saved:
            run.shells[which] = _refilled(f"shells/{which}", new_shells(1, 1), saved)
    run.view.period = int(run.totals["period"])
    run.view.solves = int(saved["solves"])
    run.show_the_time()
    run.follow(rule)
    return run
