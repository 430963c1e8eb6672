"""The LP over time: a seer admits any share of each request, within every limit at all times.

Any prices >= 0 give an upper bound, and any shares, cut back until they fit, a lower one. So the
answer is certified whatever the method did. The method is PDHG with diagonal steps, reflected and
drawn toward an anchor as in Halpern's iteration. At each restart the anchor moves, and the steps
of shares and prices are balanced by how far each has travelled.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats
from policies.helpers.borrowing import borrowed
from policies.helpers.compiled import compiled, inlined
from policies.helpers.departures import TOLERANCE
from replay.scenarios.stays import ROUNDED_DOWN, Stays, extent

AIM = 0.002
AIM_ON_A_LONG_TRACE = 0.01
LONG = 500_000  # requests
_MOST_PASSES = 5000
_MOST_PASSES_ON_A_LONG_TRACE = 1000
_CHECK_EVERY = 10  # passes
_FIRST_STEP = 0.05  # a share moves by this much of its margin over its reward
_RESTART = 0.36  # once this share of all passes has gone by since the last
_FOR_BUDGETS = 0.25  # of the step that keeps the method stable; capacities get the rest


class Bound(NamedTuple):
    value: float  # no run earns more
    gap: float  # the LP's optimum is at least (1 - gap) * value
    taken: NDArray[np.float32]  # (n, K) nearly optimal shares
    worth: Floats  # (d,) the prices of each whole limit, summed over the moments


class _Point(NamedTuple):
    taken: NDArray[np.float32]  # (n, K)
    prices: Floats  # (moments + 1, d) of a whole limit


def solve_bound(stays: Stays) -> Bound:
    count, configurations, resources = stays.shares.shape
    is_long = count > LONG
    aim = AIM_ON_A_LONG_TRACE if is_long else AIM
    now, anchor, stepped = (
        _Point(
            np.zeros((count, configurations), np.float32), np.zeros((stays.moments + 1, resources))
        )
        for _ in range(3)
    )
    stiffness = _stiffness(stays)
    work = np.zeros((2, stays.moments + 2, resources))
    upper, worth = _upper(stays, now.prices, work[0]), np.zeros(resources)
    lower, step, restarted = 0.0, _FIRST_STEP, 0
    most = _MOST_PASSES_ON_A_LONG_TRACE if is_long else _MOST_PASSES
    for passes in range(1, most + 1):
        since = passes - restarted
        _iterate(stays, now, anchor, stepped, stiffness, step, since / (since + 1), work)
        if passes % _CHECK_EVERY:
            continue
        if (value := _upper(stays, stepped.prices, work[0])) < upper:
            upper, worth = value, stepped.prices.sum(axis=0)
        lower = max(lower, _lower(stays, stepped.taken, work[0]))
        if upper - lower <= aim * lower:
            break
        if since >= _RESTART * passes:
            step *= _rebalancing(stays, anchor, stepped, stiffness, step)
            for point in (now, anchor):
                point.taken[:] = stepped.taken
                point.prices[:] = stepped.prices
            restarted = passes
    return Bound(upper, 1 - lower / upper if upper else 0.0, stepped.taken, worth)


@inlined
def _best_reward(stays: Stays, i: int) -> float:
    best = stays.rewards[i, 0]
    for k in range(1, stays.rewards.shape[1]):
        best = max(best, stays.rewards[i, k])
    return best


@inlined
def _accumulate(prices: Floats, before: Floats) -> None:
    """Fill `before` with the sum of the prices before each moment."""
    for j in range(prices.shape[1]):
        before[0, j] = 0.0
    for moment in range(len(prices)):
        for j in range(prices.shape[1]):
            before[moment + 1, j] = before[moment, j] + prices[moment, j]


@inlined
def _margin(stays: Stays, i: int, k: int, before: Floats) -> float:
    margin = stays.rewards[i, k]
    for j in range(stays.shares.shape[2]):
        first, past = extent(stays, i, k, j)
        margin -= stays.shares[i, k, j] * (before[past, j] - before[first, j])
    return margin


@compiled
def _stiffness(stays: Stays) -> Floats:
    """How much the load at a moment answers to its price. A price's step is its inverse."""
    stays = borrowed(stays)
    count, configurations, resources = stays.shares.shape
    for_budgets = _FOR_BUDGETS if stays.capacities < resources else 0.0
    change = np.zeros((stays.moments + 2, resources))
    for i in range(count):
        for k in range(configurations):
            if stays.rewards[i, k] == 0.0:
                continue
            held = spent = 0.0
            for j in range(resources):
                if j < stays.capacities:
                    held += stays.shares[i, k, j] * (stays.past[i, k] - stays.first[i])
                else:
                    spent += stays.shares[i, k, j]
            for j in range(resources):
                reach = held / (1 - for_budgets) if j < stays.capacities else spent / for_budgets
                weight = stays.shares[i, k, j] * reach / _best_reward(stays, i)
                first, past = extent(stays, i, k, j)
                if past > first:
                    change[first, j] += weight
                    change[past, j] -= weight
    # One request of tiny reward can outweigh the rest past rounding, and erase them as it goes.
    # What may have been lost is added: too small a step is safe, and too large a one is not.
    stiffness = np.empty((stays.moments + 1, resources))
    for j in range(resources):
        total = lost = 0.0
        for moment in range(len(stiffness)):
            total += change[moment, j]
            lost = max(lost, 1e-15 * abs(total))
            stiffness[moment, j] = max(total, 0.0) + lost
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
    stays: Stays,
    now: _Point,
    anchor: _Point,
    stepped: _Point,
    stiffness: Floats,
    step: float,
    weight: float,
    work: Floats,
) -> None:
    """Put a step from `now` in `stepped`. Reflect `now` in it, and mix that with the anchor."""
    stays, now, anchor, stepped, work = borrowed((stays, now, anchor, stepped, work))
    count, configurations, resources = stays.shares.shape
    before, change = work[0], work[1]  # the load changes by `change` at each moment
    _accumulate(now.prices, before)
    change[:] = 0.0
    moved = np.empty(configurations)
    for i in range(count):
        best = _best_reward(stays, i)
        if best == 0.0:
            continue
        for k in range(configurations):
            moved[k] = now.taken[i, k] + step / best * _margin(stays, i, k, before)
        if configurations == 1:
            moved[0] = min(1.0, max(0.0, moved[0]))
        else:
            _project(moved)
        for k in range(configurations):
            reflected = 2.0 * moved[k] - now.taken[i, k]
            stepped.taken[i, k] = moved[k]
            now.taken[i, k] = weight * reflected + (1.0 - weight) * anchor.taken[i, k]
            for j in range(resources):
                first, past = extent(stays, i, k, j)
                change[first, j] += reflected * stays.shares[i, k, j]
                change[past, j] -= reflected * stays.shares[i, k, j]
    for moment in range(len(now.prices)):
        for j in range(resources):
            change[moment + 1, j] += change[moment, j]
            price, overload = now.prices[moment, j], change[moment, j] - 1.0
            new = 0.0
            if stiffness[moment, j] > 0.0:
                new = max(0.0, price + overload / (step * stiffness[moment, j]))
            stepped.prices[moment, j] = new
            reflected = 2.0 * new - price
            now.prices[moment, j] = weight * reflected + (1.0 - weight) * anchor.prices[moment, j]


@compiled
def _rebalancing(
    stays: Stays, anchor: _Point, stepped: _Point, stiffness: Floats, step: float
) -> float:
    """The factor for the shares' step. It leans to the prices, which settles sooner in trials."""
    stays = borrowed(stays)
    by_shares = by_prices = 0.0
    for i in range(len(stays.rewards)):
        for k in range(stays.rewards.shape[1]):
            by_shares += (stepped.taken[i, k] - anchor.taken[i, k]) ** 2 * _best_reward(stays, i)
    for moment in range(len(anchor.prices)):
        for j in range(anchor.prices.shape[1]):
            moved = stepped.prices[moment, j] - anchor.prices[moment, j]
            by_prices += moved * stiffness[moment, j] * moved
    if not (by_shares > 0.0 and by_prices > 0.0):
        return 1.0
    return min(3.0, max(1 / 3, (by_shares / (4.0 * step**2 * by_prices)) ** 0.25))


@compiled
def _upper(stays: Stays, prices: Floats, before: Floats) -> float:
    """What the limits are worth at `prices`, and each request's best margin."""
    stays, before = borrowed((stays, before))
    _accumulate(prices, before)
    total = before[-1].sum() * (1.0 + TOLERANCE)
    for i in range(len(stays.rewards)):
        best = 0.0
        for k in range(stays.rewards.shape[1]):
            best = max(best, _margin(stays, i, k, before))
        total += best
    return total


@compiled
def _lower(stays: Stays, taken: NDArray[Any], freed: Floats) -> float:
    """What is earned by taking each share in turn, as far as there is room for it."""
    stays = borrowed(stays)
    count, configurations, resources = stays.shares.shape
    freed[:] = 0.0
    room, moment, total = np.ones(resources), 0, 0.0
    for i in range(count):
        while moment < stays.first[i]:
            moment += 1
            for j in range(stays.capacities):
                room[j] += freed[moment, j]
        for k in range(configurations):
            share = float(taken[i, k])
            for j in range(resources):
                first, past = extent(stays, i, k, j)
                if past > first and share * stays.shares[i, k, j] > max(room[j], 0.0):
                    share = max(room[j], 0.0) / stays.shares[i, k, j]
            for j in range(resources):
                first, past = extent(stays, i, k, j)
                if past > first:
                    room[j] -= share * stays.shares[i, k, j]
                    freed[past, j] += share * stays.shares[i, k, j]
            total += share * stays.rewards[i, k]
    return total * ROUNDED_DOWN**2  # the true shares are that much larger at most
