"""A run's requests as the columns of the LP over time.

The load can pass a capacity only when a request arrives, and peaks just before something departs.
The arrivals at those peaks are the LP's checkpoints, and a request's interval is the range of
checkpoints at which it is present.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats
from policies.helpers.compiled import compiled, inlined
from policies.helpers.departures import TOLERANCE, over_by
from replay.common.bulk import Bulk
from replay.scenarios.arrivals import ARRIVES, DURATION, Arrivals

# Shares take half the memory as float32. Rounded down, they only relax the LP.
ROUNDED_DOWN = 1 - 2.0**-22


class Intervals(NamedTuple):
    """n requests under K configurations. Capacities come before budgets."""

    rewards: Floats  # (n, K); 0 where there is nothing to earn, or it exceeds a limit by itself
    shares: NDArray[np.float32]  # (n, K, d) of each limit
    first: NDArray[np.int32]  # (n,) the first checkpoint of its stay
    past: NDArray[np.int32]  # (n, K) the checkpoint after its last
    checkpoints: int
    capacities: int


@inlined
def extent(intervals: Intervals, i: int, k: int, j: int) -> tuple[Any, Any]:
    """The checkpoints at which a stay takes resource j. Budgets have one, after all the others.

    They are unsigned, so that Numba doesn't check each index for counting from the end.
    """
    if j < intervals.capacities:
        return np.uint64(intervals.first[i]), np.uint64(intervals.past[i, k])
    return np.uint64(intervals.checkpoints), np.uint64(intervals.checkpoints + 1)


def intervals_of(
    stream: Iterable[Arrivals], horizon: int, limits: Floats, held: NDArray[np.bool_]
) -> tuple[Intervals, Bulk]:
    """The intervals, and the first arrival and the last."""
    order = np.argsort(~held, kind="stable")
    times = np.empty(horizon)
    for arrivals in stream:
        count = arrivals.rewards.shape[1]
        if arrivals.start == 0:
            rewards = np.empty((horizon, count))
            ends = np.empty((horizon, count))
            shares = np.empty((horizon, count, len(limits)), np.float32)
        rows = slice(arrivals.start, arrivals.stop)
        _convert(
            arrivals, limits, held, order, times[rows], ends[rows], rewards[rows], shares[rows]
        )
    first, past, checkpoints = _checkpoints(times, ends)
    everything = Bulk(0, horizon - 1, times.item(0), times.item(-1))
    return Intervals(rewards, shares, first, past, checkpoints, int(held.sum())), everything


@compiled
def _convert(
    arrivals: Arrivals,
    limits: Floats,
    held: NDArray[np.bool_],
    order: NDArray[Any],
    times: Floats,
    ends: Floats,
    rewards: Floats,
    shares: NDArray[np.float32],
) -> None:
    table, columns, timing = arrivals.table, arrivals.columns, arrivals.timing
    for i in range(len(times)):
        times[i] = table[i, timing[0, ARRIVES]]
        for k in range(len(columns)):
            duration, fits = table[i, timing[k, DURATION]], True
            for place, j in enumerate(order):
                amount = table[i, columns[k, j]]
                fits &= amount <= limits[j] * (1.0 + TOLERANCE * held[j])
                shares[i, k, place] = min(amount / limits[j], 1.0) * ROUNDED_DOWN
            rewards[i, k] = max(arrivals.rewards[i, k], 0.0) if fits else 0.0
            ends[i, k] = times[i] + duration if rewards[i, k] > 0.0 else times[i]


@compiled
def _first_arrival_after(times: Floats, start: int, end: float) -> int:
    """The first arrival from `start` on at which the request has ended. A galloping search."""
    low, high, stride = start, start, 1
    while high < len(times) and over_by(times[high], times[0]) < end:
        low, high, stride = high + 1, high + stride, 2 * stride
    high = min(high, len(times))
    while low < high:
        middle = (low + high) // 2
        if over_by(times[middle], times[0]) < end:
            low = middle + 1
        else:
            high = middle
    return low


@compiled
def _checkpoints(times: Floats, ends: Floats) -> tuple[NDArray[np.int32], NDArray[np.int32], int]:
    past = np.empty(ends.shape, np.int32)
    before = np.zeros(len(times) + 1, np.int32)  # how many checkpoints precede each arrival
    for i in range(len(times)):
        for k in range(ends.shape[1]):
            past[i, k] = _first_arrival_after(times, i, ends[i, k])
            if past[i, k] > i:
                before[past[i, k]] = 1
    for i in range(len(times)):
        before[i + 1] += before[i]
    for i in range(len(times)):
        for k in range(ends.shape[1]):
            past[i, k] = before[past[i, k]]
    return before[:-1], past, int(before[-1])
