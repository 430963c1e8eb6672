"""The run so far, cut into equal blocks of periods, to see how its requests change."""

import numpy as np

from policies.adaptive.cells import Arrays, Cells, arrays_of
from policies.base import RunView
from policies.helpers.arrays import Floats, Integers, read_only
from policies.helpers.compiled import compiled

BLOCKS = 64  # enough to halve the run three times and still fill every group
GROUPS = 8  # of blocks. Their scatter measures the noise, bursts included.
COUNT, SURPLUS, USE = range(3)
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
