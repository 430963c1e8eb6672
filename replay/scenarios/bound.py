"""The LP over time: a seer admits any share of each request, within every limit at all times.

Any prices >= 0 give an upper bound, and any shares, cut back until they fit, give a lower one. So
the answer is certified whatever the method did. The method is PDHG with diagonal steps and
Halpern's reflected iteration. Each restart moves the anchor, and rebalances the steps of shares and
prices by how far each has moved. Its constants affect only how soon it ends.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats
from policies.helpers.compiled import compiled, inlined
from policies.helpers.departures import TOLERANCE
from policies.helpers.hints import borrowed
from replay.scenarios.intervals import ROUNDED_DOWN, Intervals, extent

TARGET_GAP = 0.002
TARGET_GAP_ON_A_LONG_TRACE = 0.01
LONG = 500_000  # requests
_MOST_PASSES = 5000
_MOST_PASSES_ON_A_LONG_TRACE = 1000
_CHECK_EVERY = 10  # passes
_FIRST_STEP = 0.05  # a share moves by this much of its margin over its reward
_RESTART = 0.36  # restart when the passes since the last restart are this share of all
_FOR_BUDGETS = 0.25  # the budgets' share of the largest stable step; capacities get the rest


class Bound(NamedTuple):
    value: float  # no run earns more
    gap: float  # the LP's optimum is at least (1 - gap) * value
    taken: NDArray[np.float32]  # (n, K) nearly optimal shares
    worth: Floats  # (d,) the prices of each whole limit, summed over the checkpoints


class _Point(NamedTuple):
    taken: NDArray[np.float32]  # (n, K)
    prices: Floats  # (checkpoints + 1, d) of a whole limit


def solve_bound(intervals: Intervals) -> Bound:
    count, configurations, resources = intervals.shares.shape
    is_long = count > LONG
    target = TARGET_GAP_ON_A_LONG_TRACE if is_long else TARGET_GAP
    now, anchor, stepped = (
        _Point(
            np.zeros((count, configurations), np.float32),
            np.zeros((intervals.checkpoints + 1, resources)),
        )
        for _ in range(3)
    )
    stiffness = _stiffness(intervals)
    work = np.zeros((2, intervals.checkpoints + 2, resources))
    upper, worth = _upper(intervals, now.prices, work[0]), np.zeros(resources)
    lower, step, restarted = 0.0, _FIRST_STEP, 0
    most = _MOST_PASSES_ON_A_LONG_TRACE if is_long else _MOST_PASSES
    for passes in range(1, most + 1):
        since = passes - restarted
        _iterate(intervals, now, anchor, stepped, stiffness, step, since / (since + 1), work)
        if passes % _CHECK_EVERY:
            continue
        if (value := _upper(intervals, stepped.prices, work[0])) < upper:
            upper, worth = value, stepped.prices.sum(axis=0)
        lower = max(lower, _lower(intervals, stepped.taken, work[0]))
        if upper - lower <= target * lower:
            break
        if since >= _RESTART * passes:
            step *= _rebalancing(intervals, anchor, stepped, stiffness, step)
            for point in (now, anchor):
                point.taken[:] = stepped.taken
                point.prices[:] = stepped.prices
            restarted = passes
    return Bound(upper, 1 - lower / upper if upper else 0.0, stepped.taken, worth)


@inlined
def _best_reward(intervals: Intervals, i: int) -> float:
    best = intervals.rewards[i, 0]
    for k in range(1, intervals.rewards.shape[1]):
        best = max(best, intervals.rewards[i, k])
    return best


@inlined
def _accumulate(prices: Floats, before: Floats) -> None:
    """Fill `before` with the sum of the prices before each checkpoint."""
    for j in range(prices.shape[1]):
        before[0, j] = 0.0
    for checkpoint in range(len(prices)):
        for j in range(prices.shape[1]):
            before[checkpoint + 1, j] = before[checkpoint, j] + prices[checkpoint, j]


@inlined
def _margin(intervals: Intervals, i: int, k: int, before: Floats) -> float:
    margin = intervals.rewards[i, k]
    for j in range(intervals.shares.shape[2]):
        first, past = extent(intervals, i, k, j)
        margin -= intervals.shares[i, k, j] * (before[past, j] - before[first, j])
    return margin


@compiled
def _stiffness(intervals: Intervals) -> Floats:
    """How strongly the load at each checkpoint responds to its price. Its inverse is the step."""
    intervals = borrowed(intervals)
    count, configurations, resources = intervals.shares.shape
    for_budgets = _FOR_BUDGETS if intervals.capacities < resources else 0.0
    change = np.zeros((intervals.checkpoints + 2, resources))
    for i in range(count):
        for k in range(configurations):
            if intervals.rewards[i, k] == 0.0:
                continue
            held = spent = 0.0
            for j in range(resources):
                if j < intervals.capacities:
                    held += intervals.shares[i, k, j] * (intervals.past[i, k] - intervals.first[i])
                else:
                    spent += intervals.shares[i, k, j]
            for j in range(resources):
                reach = (
                    held / (1 - for_budgets) if j < intervals.capacities else spent / for_budgets
                )
                weight = intervals.shares[i, k, j] * reach / _best_reward(intervals, i)
                first, past = extent(intervals, i, k, j)
                if past > first:
                    change[first, j] += weight
                    change[past, j] -= weight
    # A request with a tiny reward has a huge weight, and removing it loses the others to rounding.
    # So the possible loss is added back: too small a step is safe, and too large a one is not.
    stiffness = np.empty((intervals.checkpoints + 1, resources))
    for j in range(resources):
        total = lost = 0.0
        for checkpoint in range(len(stiffness)):
            total += change[checkpoint, j]
            lost = max(lost, 1e-15 * abs(total))
            stiffness[checkpoint, j] = max(total, 0.0) + lost
    return stiffness


@inlined
def _project(shares: Floats) -> None:
    """Move to the nearest shares >= 0 that sum to 1 at most, by Michelot's method."""
    level = 0.0
    while True:
        total, above = 0.0, 0
        for share in shares:
            total += share * (share > level)
            above += share > level
        if above == 0 or (total - 1.0) / above <= level:
            break
        level = (total - 1.0) / above
    for k in range(len(shares)):
        shares[k] = max(0.0, shares[k] - level)


@compiled
def _iterate(
    intervals: Intervals,
    now: _Point,
    anchor: _Point,
    stepped: _Point,
    stiffness: Floats,
    step: float,
    weight: float,
    work: Floats,
) -> None:
    """Put a step from `now` in `stepped`. Reflect `now` in it, and mix that with the anchor."""
    intervals, now, anchor, stepped, work = borrowed((intervals, now, anchor, stepped, work))
    count, configurations, resources = intervals.shares.shape
    before, change = work[0], work[1]  # the load changes by `change` at each checkpoint
    _accumulate(now.prices, before)
    change[:] = 0.0
    moved = np.empty(configurations)
    for i in range(count):
        best = _best_reward(intervals, i)
        if best == 0.0:
            continue
        for k in range(configurations):
            moved[k] = now.taken[i, k] + step / best * _margin(intervals, i, k, before)
        if configurations == 1:
            moved[0] = min(1.0, max(0.0, moved[0]))
        else:
            _project(moved)
        for k in range(configurations):
            reflected = 2.0 * moved[k] - now.taken[i, k]
            stepped.taken[i, k] = moved[k]
            now.taken[i, k] = weight * reflected + (1.0 - weight) * anchor.taken[i, k]
            for j in range(resources):
                first, past = extent(intervals, i, k, j)
                change[first, j] += reflected * intervals.shares[i, k, j]
                change[past, j] -= reflected * intervals.shares[i, k, j]
    for checkpoint in range(len(now.prices)):
        for j in range(resources):
            change[checkpoint + 1, j] += change[checkpoint, j]
            price, overload = now.prices[checkpoint, j], change[checkpoint, j] - 1.0
            new = 0.0
            if stiffness[checkpoint, j] > 0.0:
                new = max(0.0, price + overload / (step * stiffness[checkpoint, j]))
            stepped.prices[checkpoint, j] = new
            reflected = 2.0 * new - price
            now.prices[checkpoint, j] = (
                weight * reflected + (1.0 - weight) * anchor.prices[checkpoint, j]
            )


@compiled
def _rebalancing(
    intervals: Intervals, anchor: _Point, stepped: _Point, stiffness: Floats, step: float
) -> float:
    """The factor for the shares' step. It favours the prices, which converged sooner in trials."""
    intervals = borrowed(intervals)
    by_shares = by_prices = 0.0
    for i in range(len(intervals.rewards)):
        for k in range(intervals.rewards.shape[1]):
            by_shares += (stepped.taken[i, k] - anchor.taken[i, k]) ** 2 * _best_reward(
                intervals, i
            )
    for checkpoint in range(len(anchor.prices)):
        for j in range(anchor.prices.shape[1]):
            moved = stepped.prices[checkpoint, j] - anchor.prices[checkpoint, j]
            by_prices += moved * stiffness[checkpoint, j] * moved
    if not (by_shares > 0.0 and by_prices > 0.0):
        return 1.0
    return min(3.0, max(1 / 3, (by_shares / (4.0 * step**2 * by_prices)) ** 0.25))


@compiled
def _upper(intervals: Intervals, prices: Floats, before: Floats) -> float:
    """What the limits are worth at `prices`, and each request's best margin."""
    intervals, before = borrowed((intervals, before))
    _accumulate(prices, before)
    total = before[-1].sum() * (1.0 + TOLERANCE)
    for i in range(len(intervals.rewards)):
        best = 0.0
        for k in range(intervals.rewards.shape[1]):
            best = max(best, _margin(intervals, i, k, before))
        total += best
    return total


@compiled
def _lower(intervals: Intervals, taken: NDArray[Any], freed: Floats) -> float:
    """What is earned by taking each share in turn, as far as there is room for it."""
    intervals = borrowed(intervals)
    count, configurations, resources = intervals.shares.shape
    freed[:] = 0.0
    room, checkpoint, total = np.ones(resources), 0, 0.0
    for i in range(count):
        while checkpoint < intervals.first[i]:
            checkpoint += 1
            for j in range(intervals.capacities):
                room[j] += freed[checkpoint, j]
        for k in range(configurations):
            share = float(taken[i, k])
            for j in range(resources):
                first, past = extent(intervals, i, k, j)
                if past > first and share * intervals.shares[i, k, j] > max(room[j], 0.0):
                    share = max(room[j], 0.0) / intervals.shares[i, k, j]
            for j in range(resources):
                first, past = extent(intervals, i, k, j)
                if past > first:
                    room[j] -= share * intervals.shares[i, k, j]
                    freed[past, j] += share * intervals.shares[i, k, j]
            total += share * intervals.rewards[i, k]
    return total * ROUNDED_DOWN**2  # the true shares are that much larger at most
