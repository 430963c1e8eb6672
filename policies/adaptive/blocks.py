"""The run so far, cut into equal blocks of periods, to see how its requests change."""

import numpy as np

from policies.adaptive.cells import Arrays, Cells, arrays_of
from policies.base import RunView
from policies.helpers.arrays import Floats, Integers, read_only
from policies.helpers.compiled import compiled, inlined

BLOCKS = 64  # enough to halve the run three times and still fill every group
GROUPS = 8  # of blocks. Their scatter measures the noise, bursts included.
COUNT, SURPLUS, USE = range(3)
LEAST_CHANGE = 1e-3  # of the level; smaller changes are ignored, however certain
_SHORTEST = 3  # blocks on each side of a step
_TIE = 1e-9  # some samples lie exactly at the price, and rounding must not pick their side
_POOLED = np.zeros(1, np.int64)


def block_sums(run: RunView, cells: Cells | None, is_priced: bool) -> Floats:
    """(3, cells, BLOCKS) the COUNT of samples, their SURPLUS at the run's price or at none, and the
    USE of those that beat it, as a share of the budgets. Without `cells`, classes are pooled.
    """
    price = run.price if is_priced else read_only(np.zeros(run.resources))
    places = cells.places if cells else _POOLED
    return _sums(arrays_of(run.samples), places, max(run.period, 1), price, run.budget)


@compiled
def _sums(samples: Arrays, places: Integers, now: int, price: Floats, budget: Floats) -> Floats:
    (values, sizes, periods, contexts), per_period = samples, BLOCKS / now
    sums = np.zeros((3, len(places) * len(sizes) * BLOCKS))
    margins, uses = np.empty(sizes.max()), np.empty(sizes.max())
    for k, size in enumerate(sizes):
        for i in range(size):
            margins[i], uses[i] = values[k, 0, 0, i], 0.0
        for j in range(len(price)):
            each, share = price[j], 1.0 / budget[j]
            for i in range(size):
                margins[i] -= each * values[k, 0, j + 1, i]
                uses[i] += share * values[k, 0, j + 1, i]
        for i in range(size):
            cell = (places[contexts[k, i]] if len(places) > 1 else 0) * len(sizes) + k
            at = np.uint64(cell * BLOCKS + int(periods[k, i] * per_period))
            sums[COUNT, at] += 1.0
            sums[SURPLUS, at] += max(margins[i], 0.0)
            sums[USE, at] += uses[i] * (margins[i] > _TIE * values[k, 0, 0, i] > 0.0)
    return sums.reshape(3, -1, BLOCKS)


@compiled
def after_steps(seen: Floats, expected: Floats, errors: float) -> Floats:
    """(K, BLOCKS) the ratio of seen to expected since each row's latest step of that many standard
    errors; NaN before its first. Blocks in which nothing was expected are passed over.
    """
    ratios, sums = np.full(seen.shape, np.nan), np.zeros((seen.shape[1] + 1, 4))
    for k in range(len(seen)):
        for block in range(seen.shape[1] - 1, -1, -1):
            own, its = seen[k, block], expected[k, block]
            added = (1.0, own, its, own**2 / its) if its > 0.0 else (0.0, 0.0, 0.0, 0.0)
            for column in range(4):
                sums[block, column] = sums[block + 1, column] + added[column]
        at = _clearest_step(sums, 0, errors)
        while at:
            ratios[k, at:] = sums[at, 1] / sums[at, 2]
            at = _clearest_step(sums, at, errors)
    return ratios


@inlined
def _clearest_step(sums: Floats, first: int, errors: float) -> int:
    """Its block after `first`, or 0. A row of `sums` is over the blocks from that one on: how many
    have samples, what was seen, what was expected, and the square of the one over the other.

    The scatter of the blocks' ratios measures the noise, so a burst is no step.
    """
    found, best = 0, errors**2
    for at in range(first + 1, len(sums)):
        later, earlier = sums[at, 0], sums[first, 0] - sums[at, 0]
        if min(earlier, later) >= _SHORTEST and later > sums[at + 1, 0]:
            weight = sums[first, 2] - sums[at, 2]
            old, new = (sums[first, 1] - sums[at, 1]) / weight, sums[at, 1] / sums[at, 2]
            before = (sums[first, 3] - sums[at, 3]) / old**2 - weight if old > 0.0 else 0.0
            after = sums[at, 3] / new**2 - sums[at, 2] if new > 0.0 else 0.0
            noise = max((before + after) / (earlier + later - 2), after / (later - 1))
            variance = max(noise * (1 / weight + 1 / sums[at, 2]), LEAST_CHANGE**2)
            score = (new - old) ** 2 / (variance * max(old, new) ** 2)
            if score > best:
                found, best = at, score
    return found
