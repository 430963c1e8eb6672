"""The values that runs are measured against: `v_mix`, `v_fixed` and `v_hindsight`, per period."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policies.base import Bounds
from policies.helpers import keyed
from policies.helpers.arrays import Floats
from policies.saddle.problem import Saddle, SaddleProblem
from policies.saddle.solve import solve
from policies.saddle.streaming import solve_streams
from policies.samples import Samples
from replay.common.bulk import Bulk
from replay.scenarios.accrual import shares_so_far, steps_of, surplus_so_far
from replay.scenarios.arrivals import Arrivals
from replay.scenarios.bound import solve_bound
from replay.scenarios.expectations import Expectations
from replay.scenarios.intervals import intervals_of
from replay.scenarios.rounding import rounded
from replay.scenarios.scenario import NO_PERIOD, Scenario, Setting
from replay.scenarios.synthetic import SyntheticScenario, population
from replay.scenarios.windows import Rows

_TINY = 1e-300


@dataclass(frozen=True)
class Optima:
    limits: Floats  # (d,) the setting's capacities, and its budgets for the run
    v_mix: float | None  # with a queue there is no benchmark
    v_fixed: float | None
    v_hindsight: float | None
    optimum: Saddle  # of v_mix's problem with ties broken as policies see them: the oracle's plan
    bounds: Bounds
    accrued: Floats  # at each step, the share so far of the best plan's surplus, or the LP's reward
    v_no_context: float | None = None  # v_mix with one class, if there is a context
    correction: Floats | None = None  # of late outcomes' quotes, for the oracle's plan
    # Under capacity.
    bulk: Bulk | None = None
    bound_gap: float | None = None
    schedule: NDArray[np.int16] | None = None  # what the oracle admits, if it is to play
    first_come: float | None = None  # its reward
    logged: dict[str, Any] = field(default_factory=dict)  # with a queue, the log's own waits


def _with_ties_broken(samples: Samples, seed: int, start: int) -> Samples:
    values = samples.values.copy()
    values[:, 0, 0] *= keyed.tie_breakers(keyed.key(seed, "tie"), start, values.shape[3])
    return Samples(values, samples.sizes)


def _alone(samples: Samples) -> list[Samples]:
    return [samples.only(k) for k in range(len(samples.sizes))]


@lru_cache(maxsize=1)
def _population(scenario: SyntheticScenario) -> Samples:
    tables = [population(own) for own in scenario.laws]
    return Samples.of([table[:, 0] for table in tables], [table[:, 1:] for table in tables])


@lru_cache(maxsize=256)
def _population_truth(scenario: SyntheticScenario, budget: tuple[float, ...]) -> list[Saddle]:
    """The oracle's solution, then v_mix's, then that of each configuration alone."""
    everything = _population(scenario)
    problems = [_with_ties_broken(everything, 0, 0), everything, *_alone(everything)]
    return [solve(SaddleProblem(samples, np.array(budget))) for samples in problems]


def over_time(scenario: Scenario, rows: Rows, setting: Setting, schedule: bool) -> Optima:
    """Under capacity: the bound of the LP over time, with its solution's mixture and mean price."""
    limits = scenario.limits_of(rows, setting)
    largest = np.full(2, _TINY)

    def watched() -> Iterator[Arrivals]:
        for arrivals in scenario.arrivals(rows, setting):
            np.maximum(largest, arrivals.largest(scenario.held), out=largest)
            yield arrivals

    intervals, everything = intervals_of(watched(), setting.horizon, limits, scenario.held)
    bulk = scenario.bulk_of(rows, setting) or everything
    bound = solve_bound(intervals)
    worth = np.empty(len(limits))
    worth[np.argsort(~scenario.held, kind="stable")] = bound.worth
    worth[worth < 1e-4 * bound.value] = 0.0  # a slack limit's price, not yet converged to 0
    price = worth / limits / np.where(scenario.held, bulk.end - bulk.start or 1.0, 1.0)
    weights = bound.taken.sum(axis=0, dtype=np.float64) + _TINY
    value, steps = bound.value / setting.horizon, steps_of(setting.horizon)
    earned = np.einsum("ik,ik->i", bound.taken, intervals.rewards).cumsum()
    return Optima(
        limits=limits,
        v_mix=value,
        v_fixed=None,
        v_hindsight=value,
        optimum=Saddle(weights / weights.sum(), price, value, bound.gap * value),
        bounds=Bounds(scenario.r_max or float(largest[0]), scenario.a_max or float(largest[1])),
        accrued=shares_so_far(earned[steps - 1], steps),
        bulk=bulk,
        bound_gap=bound.gap,
        schedule=rounded(intervals, bound.taken) if schedule else None,
    )


def in_a_queue(scenario: Scenario, rows: Rows, setting: Setting, schedule: bool) -> Optima:
    """The bound assumes that nothing waits, so it is solved only for the oracle's `schedule`."""
    if schedule:
        known = over_time(scenario, rows, setting, schedule)
        return replace(known, v_mix=None, v_hindsight=None, bound_gap=None)
    largest, first, last = np.full(2, _TINY), np.inf, -np.inf
    for arrivals in scenario.arrivals(rows, setting):
        np.maximum(largest, arrivals.largest(scenario.held), out=largest)
        first, last = min(first, arrivals.times[0]), arrivals.times[-1]
    mixture, price = np.zeros(len(scenario.configurations)), np.zeros(len(scenario.resources))
    return Optima(
        limits=scenario.limits_of(rows, setting),
        v_mix=None,
        v_fixed=None,
        v_hindsight=None,
        optimum=Saddle(mixture, price, 0.0, 0.0),
        bounds=Bounds(scenario.r_max or float(largest[0]), scenario.a_max or float(largest[1])),
        accrued=np.zeros(len(steps_of(setting.horizon))),
        bulk=scenario.bulk_of(rows, setting) or Bulk(0, setting.horizon - 1, first, last),
    )


def under_budgets(scenario: Scenario, rows: Rows, setting: Setting) -> Optima:
    """Exact at any horizon, in memory that holds a few per cent of the arrivals at most."""
    limits = scenario.limits_of(rows, setting)
    budget = limits / setting.horizon
    at_once = 8 * scenario.chunk_size
    largest = np.array([_TINY, _TINY])
    stream = partial(scenario.arrivals, rows, setting)

    def solved(problems_of: Callable[[Arrivals], list[Samples]]) -> list[Saddle]:
        return solve_streams(
            lambda: map(problems_of, stream()),
            lambda periods: problems_of(scenario.like(rows, setting, periods)),
            setting.horizon,
            budget,
            at_once,
        )

    def of_a_trace(arrivals: Arrivals) -> list[Samples]:
        """The problems of the seer, the oracle, v_mix, any v_no_context, and perhaps v_fixed."""
        best, samples = arrivals.for_hindsight(scenario.distinct_uses), expected.of(arrivals)
        if arrivals.start != NO_PERIOD:
            np.maximum(largest, arrivals.largest(scenario.held), out=largest)
        untied = _with_ties_broken(samples, setting.seed, arrivals.start)
        problems = [best, expected.in_cells(untied, arrivals), expected.in_cells(samples, arrivals)]
        if scenario.contexts:
            problems.append(expected.of(arrivals, by_class=False))
        return problems + (_alone(problems[-1]) if setting.horizon <= at_once else [])

    def each_alone(arrivals: Arrivals) -> list[Samples]:
        return _alone(expected.of(arrivals, by_class=False))

    expected = Expectations(scenario, stream)
    if isinstance(scenario, SyntheticScenario):
        (hindsight,) = solved(lambda arrivals: [arrivals.for_hindsight(scenario.distinct_uses)])
        optimum, mixed, *alone = _population_truth(scenario, tuple(budget.tolist()))
        bounds = Bounds()
    else:
        hindsight, optimum, mixed, *alone = solved(of_a_trace)
        bounds = Bounds._make(largest.tolist())
    pooled = alone.pop(0) if scenario.contexts else mixed
    if not alone:  # v_fixed costs more passes, unless the best plan has one configuration
        alone = [pooled] if np.count_nonzero(pooled.mixture) == 1 else solved(each_alone)
    return Optima(
        limits=limits,
        v_mix=mixed.value,
        v_fixed=max(saddle.value for saddle in alone),
        v_hindsight=hindsight.value,
        optimum=optimum,
        bounds=Bounds(scenario.r_max or bounds.r_max, scenario.a_max or bounds.a_max),
        accrued=surplus_so_far(stream(), expected, optimum, setting.horizon),
        v_no_context=pooled.value if scenario.contexts else None,
        correction=expected.correction,
    )


def residuals(
    scenario: Scenario, rows: Rows, setting: Setting, optimum: Saddle
) -> dict[str, float]:
    """How far the oracle's plan is from the paper's three optimality conditions, without units.

    They hold exactly for continuous rewards. In a sample, up to d + K requests sit on the
    threshold, where the LP admits a part of them and the rule r > p.a none.
    """
    budget = scenario.limits_of(rows, setting) / setting.horizon
    expected = Expectations(scenario, partial(scenario.arrivals, rows, setting))
    if isinstance(scenario, SyntheticScenario):
        blocks: Iterator[Samples] = iter([_with_ties_broken(_population(scenario), 0, 0)])
    else:
        blocks = (
            expected.in_cells(_with_ties_broken(expected.of(each), setting.seed, each.start), each)
            for each in scenario.arrivals(rows, setting)
        )
    mixture = optimum.mixture.reshape(len(expected.shares), -1)
    sums: Floats = np.zeros((mixture.size, len(budget) + 1))
    size = 0
    for block in blocks:
        for row, (cell, filled) in enumerate(zip(block.cell_of_row, block.sizes, strict=True)):
            values = block.values[row, 0, :, :filled]
            sums[cell] += values @ (values[0] - optimum.price @ values[1:] > 0)
        size += block.sizes.sum() // mixture.shape[1]
    surplus = (sums[:, 0] - sums[:, 1:] @ optimum.price).reshape(mixture.shape) / size
    slack = budget - mixture.ravel() @ sums[:, 1:] / size
    shortfall = surplus.max(axis=1, keepdims=True) - surplus
    value = max(optimum.value, _TINY)
    return {
        "envelope support": float((mixture * shortfall).sum() / value),
        "feasibility": float(max(0.0, (-slack / budget).max())),
        "complementarity": float(abs(optimum.price @ slack) / value),
    }
