"""The run so far, cut into equal blocks of periods, to see how its requests change."""

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled

BLOCKS = 64  # enough to halve the run three times and still fill every group
GROUPS = 8  # of blocks. Their scatter measures the noise, bursts included.
COUNT, SURPLUS, USE = range(3)
_TIE = 1e-9  # some samples lie exactly at the price, and rounding must not pick their side


@compiled
def block_sums(
    values: Floats, sizes: Integers, periods: Integers, now: int, price: Floats, budget: Floats
) -> Floats:
    """(3, K, BLOCKS) the COUNT of samples, their SURPLUS at `price`, and the USE of those that
    beat it, as a share of the budgets.
    """
    sums = np.zeros((3, len(sizes), BLOCKS))
    margins, uses = np.empty(sizes.max()), np.empty(sizes.max())
    per_period = BLOCKS / now
    for k, size in enumerate(sizes):
        for i in range(size):
            margins[i] = values[k, 0, 0, i]
            uses[i] = 0.0
        for j in range(len(price)):
            each, share = price[j], 1.0 / budget[j]
            for i in range(size):
                margins[i] -= each * values[k, 0, j + 1, i]
                uses[i] += share * values[k, 0, j + 1, i]
        block = 0
        count = surplus = use = 0.0
        for i in range(size + 1):  # consecutive samples of a block are summed in registers
            following = int(periods[k, i] * per_period) if i < size else -1
            if following != block:
                sums[COUNT, k, block] += count
                sums[SURPLUS, k, block] += surplus
                sums[USE, k, block] += use
                block = following
                count = surplus = use = 0.0
            if i < size:
                count += 1.0
                surplus += max(margins[i], 0.0)
                use += uses[i] * (margins[i] > _TIE * values[k, 0, 0, i] > 0.0)
    return sums
