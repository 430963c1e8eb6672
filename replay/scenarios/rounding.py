"""From the shares of the LP over time to whole requests that fit: what the oracle admits."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats
from policies.helpers.compiled import compiled, inlined
from policies.helpers.hints import borrowed
from policies.oracle import REJECTED
from replay.scenarios.bound import LONG
from replay.scenarios.intervals import Intervals, extent


class _Load(NamedTuple):
    """A segment tree over the checkpoints, for each resource. Checkpoint m is leaf m + 1."""

    added: Floats  # (nodes, d) to all the checkpoints under a node
    highest: Floats  # (nodes, d) under a node, counting what was added from it down


def rounded(intervals: Intervals, taken: NDArray[np.float32]) -> NDArray[np.int16]:
    """Each request's configuration, or REJECTED.

    Requests get their room in order of their share, or of what that share earns, whichever does
    better. The second matters where a few requests bring much of the reward.
    """
    rewards, shares = intervals.rewards.ravel(), taken.ravel()
    shape = 2 << (intervals.checkpoints + 2).bit_length(), intervals.shares.shape[2]

    def packed(order: NDArray[Any]) -> tuple[float, NDArray[np.int16]]:
        return _pack(intervals, order, _Load(np.zeros(shape), np.zeros(shape)))

    tried = [packed(np.lexsort((-rewards, -np.rint(20 * shares).astype(np.int8))))]
    if len(taken) <= LONG:
        tried += [
            packed(np.argsort(-rewards * (shares + 1e-3) ** n, kind="stable")) for n in (1, 4)
        ]
    return max(tried, key=lambda each: each[0])[1]


@inlined
def _leaves_around(load: _Load, first: Any, past: Any) -> tuple[int, int]:
    leaves = len(load.added) // 2
    return leaves + int(np.int64(first)), leaves + int(np.int64(past)) + 1


@inlined
def _highest(load: _Load, first: Any, past: Any, j: int) -> float:
    left, right = _leaves_around(load, first, past)
    from_left = from_right = -np.inf
    while left > 1:
        if left >> 1 != right >> 1:
            if not left & 1:
                from_left = max(from_left, load.highest[left + 1, j])
            if right & 1:
                from_right = max(from_right, load.highest[right - 1, j])
        left, right = left >> 1, right >> 1
        from_left += load.added[left, j]
        from_right += load.added[right, j]
    return max(from_left, from_right)


@inlined
def _add(load: _Load, first: Any, past: Any, j: int, share: float) -> None:
    left, right = _leaves_around(load, first, past)
    while left > 1:
        if left >> 1 != right >> 1:
            for inside, node in ((not left & 1, left + 1), (bool(right & 1), right - 1)):
                load.added[node, j] += share * inside
                load.highest[node, j] += share * inside
        left, right = left >> 1, right >> 1
        for node in (left, right):
            below = max(load.highest[2 * node, j], load.highest[2 * node + 1, j])
            load.highest[node, j] = below + load.added[node, j]


@compiled
def _pack(
    intervals: Intervals, order: NDArray[Any], load: _Load
) -> tuple[float, NDArray[np.int16]]:
    intervals, load = borrowed((intervals, load))
    count, configurations, resources = intervals.shares.shape
    schedule = np.full(count, REJECTED, np.int16)
    earned = 0.0
    for option in order:
        i, k = divmod(option, configurations)
        fits = schedule[i] == REJECTED and intervals.rewards[i, k] > 0.0
        for j in range(resources):
            first, past = extent(intervals, i, k, j)
            fits = fits and _highest(load, first, past, j) + intervals.shares[i, k, j] <= 1.0
        if fits:
            schedule[i] = k
            earned += intervals.rewards[i, k]
            for j in range(resources):
                first, past = extent(intervals, i, k, j)
                _add(load, first, past, j, intervals.shares[i, k, j])
    return earned, schedule
