"""The bonus of MOSS, sqrt(2 variance ln(T / (K N)) / N), and the variances that go into it."""

import math

import numpy as np

from policies.helpers.arrays import Floats, Integers, indices
from policies.helpers.compiled import called, compiled, compiled_sum, inlined
from policies.helpers.hints import short_loops
from policies.helpers.keyed import JITTER

_PRIOR = 2.0  # pseudo-samples at the pooled variance; it matters only for the first few


@inlined
def moss(variance: float, count: float, shortfall: float) -> float:
    """For a mean of `count` draws, where an even share of the run is `shortfall` times as many."""
    return math.sqrt(2.0 * variance * max(0.0, math.log(shortfall)) / count)


@inlined
def optimism(doubt: float, noise: float, tries: float) -> float:
    """For a mean whose variance is `doubt`. It is known as well as from noise / doubt draws."""
    return moss(doubt, 1.0, tries / max(1.0, noise / doubt)) if doubt > 0.0 else 0.0


@called
def variances(counts: Floats, squares: Floats, guess: float, prior: float) -> Floats:
    """Each cell's variance, from its centred sum of squares, and at least that of all together.

    That is shrunk toward `guess`, and each cell's toward that, as if by `prior` more samples.
    """
    short_loops()
    total, freedom = prior * guess, prior
    for at in indices(*counts.shape):
        total += squares[at]
        freedom += max(counts[at] - 1.0, 0.0)
    result, overall = np.empty(counts.shape), total / freedom
    for at in indices(*counts.shape):
        own = (squares[at] + prior * overall) / (max(counts[at] - 1.0, 0.0) + prior)
        result[at] = max(own, overall)
    return result


@compiled_sum
def surpluses(values: Floats, sizes: Integers, price: Floats) -> tuple[Floats, Floats, float]:
    """The mean and variance of each row's surplus (r - p.a)+, and the variance of the
    margin r - p.a over all samples.
    """
    means, own, margins = np.empty(len(sizes)), np.empty(len(sizes)), np.zeros(sizes.max() + 1)
    origin = total = squares = 0.0
    for k, size in enumerate(sizes):
        for i in range(size):
            margins[i] = values[k, 0, 0, i]
        for j, each in enumerate(price):
            for i in range(size):
                margins[i] -= each * values[k, 0, j + 1, i]
        # Sums are taken about a sample, so that a small spread keeps its digits.
        first = max(margins[0], 0.0)
        origin = origin if k else margins[0]
        surplus = surplus_squares = 0.0
        for i in range(size):
            margin = margins[i]
            above = (margin if margin > 0.0 else 0.0) - first
            total += margin - origin
            squares += (margin - origin) ** 2
            surplus += above
            surplus_squares += above**2
        means[k] = first + surplus / size if size else 0.0
        own[k] = max(0.0, surplus_squares / size - (surplus / size) ** 2) if size else 0.0
    return means, own, max(0.0, squares / sizes.sum() - (total / sizes.sum()) ** 2)


@compiled
def bonuses(
    values: Floats, sizes: Integers, counts: Integers, mixture: Floats, price: Floats, horizon: int
) -> Floats | None:
    """(K,), or None where they would leave the `mixture` of the plain problem as it is.

    A configuration that was unlucky shows no surplus and so no variance, and would never be
    tried again. So each variance is shrunk toward the margins', and is at least the average one.
    """
    short_loops()
    means, own, pooled = surpluses(values, sizes, price)
    average = 0.0
    bonus = np.empty(len(counts))
    for k in range(len(counts)):
        average += own[k] * counts[k] / counts.sum()
    for k, count in enumerate(counts):
        variance = max(average, (count * own[k] + _PRIOR * pooled) / (count + _PRIOR))
        # Equal bonuses are told apart by position; otherwise rounding, and so the units, would.
        bonus[k] = moss(variance, count, horizon / (len(counts) * count)) * (1.0 - JITTER * k)

    chosen = mixture.argmax()
    for k in range(len(counts)):
        lead = bonus[k] - bonus[chosen]
        if lead != 0.0 and (mixture[k] > 0.0 or lead > means[chosen] - means[k]):
            return bonus
    return None
