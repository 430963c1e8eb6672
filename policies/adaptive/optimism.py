"""The bonus of MOSS, sqrt(2 variance ln(T / (K N)) / N), with the surpluses' own variance."""

import math

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from policies.helpers.keyed import JITTER

_PRIOR = 2.0  # pseudo-samples at the pooled variance


@compiled
def _variances(values: Floats, sizes: Integers, price: Floats) -> tuple[Floats, float]:
    """Of each configuration's surplus (r - p.a)+, and of the margin r - p.a over all samples."""
    own = np.empty(len(sizes))
    origin = 0.0
    total = 0.0
    squares = 0.0
    for k in range(len(sizes)):
        first = surplus = surplus_squares = 0.0
        for i in range(sizes[k]):
            margin = values[k, 0, 0, i]
            for j in range(len(price)):
                margin -= price[j] * values[k, 0, j + 1, i]
            if i == 0:  # sums are taken about a sample, so that a small spread keeps its digits
                first = max(margin, 0.0)
                origin = origin if k else margin
            total = total + margin - origin
            squares = squares + (margin - origin) ** 2
            surplus += max(margin, 0.0) - first
            surplus_squares += (max(margin, 0.0) - first) ** 2
        own[k] = max(0.0, surplus_squares / sizes[k] - (surplus / sizes[k]) ** 2)
    return own, max(0.0, squares / sizes.sum() - (total / sizes.sum()) ** 2)


@compiled
def bonuses(
    values: Floats, sizes: Integers, counts: Integers, price: Floats, horizon: int
) -> Floats:
    """A configuration that was unlucky shows no surplus and so no variance, and would never be
    tried again. So each variance is shrunk toward the margins', and is at least the average one.
    """
    own, pooled = _variances(values, sizes, price)
    average = 0.0
    bonus = np.empty(len(counts))
    for k in range(len(counts)):
        average += own[k] * counts[k] / counts.sum()
    for k, count in enumerate(counts):
        variance = max(average, (count * own[k] + _PRIOR * pooled) / (count + _PRIOR))
        doubt = max(0.0, math.log(horizon / (len(counts) * count)))
        # Equal bonuses are told apart by position; otherwise rounding, and so the units, would.
        bonus[k] = math.sqrt(2.0 * variance * doubt / count) * (1.0 - JITTER * k)
    return bonus
