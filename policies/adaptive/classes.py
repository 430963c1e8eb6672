"""How `adaptive` plans for classes, when it sees each request's reward and use before admission.

The saddle problem takes each cell's samples. Its bonus moves the cell's mean surplus to the value
that `effects` shrinks it to, and for the mixture adds optimism.
"""

import math
from collections.abc import Generator

import numpy as np

from policies.adaptive.cells import Cells
from policies.adaptive.effects import Variances, indices, shrunk
from policies.adaptive.optimism import optimism, variances
from policies.base import Plan, RunView
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled, inlined
from policies.helpers.hints import short_loops
from policies.helpers.keyed import JITTER
from policies.saddle.problem import Saddle, SaddleProblem

_CLEAR = 3.0  # standard errors by which the classes must differ, or else they are pooled
_PRIOR = 4.0  # a variance is shrunk toward a wider one, which counts as this many samples
# Guessed variances of the three effects, as shares of all the surpluses'. Data soon outweigh them.
_GUESS = Variances(0.25, 0.25, 0.1)
_OPTIMISM = 0.7  # times the bonus of MOSS; from 0.5 to 1, mean CR moves by about 0.005


def plan_by_class(
    run: RunView, cells: Cells, budget: Floats, may_pool: bool
) -> Generator[SaddleProblem, Saddle, Plan | None]:
    """None if the classes don't clearly differ, and `may_pool`."""
    samples, owned = cells.samples(run)
    # Under capacity, the run's price is the vote's, and not the saddle problem's.
    price = (yield SaddleProblem(samples, budget)).price if run.timed else run.price.copy()
    means, squares, solved = _surpluses(samples.values, samples.sizes, owned, price)
    if may_pool and _evidence(owned, means, squares) < _CLEAR:
        return None
    tries = samples.shares * run.outlook / run.configurations
    expected, bonus = _estimates(owned, means, squares, tries)
    plain = yield SaddleProblem(samples, budget, expected - solved)
    hopeful = (
        (yield SaddleProblem(samples, budget, expected - solved + bonus)) if bonus.any() else plain
    )
    mixture = hopeful.mixture.reshape(cells.shape)
    return Plan(cells.in_the_runs_order(mixture) if run.contexts else mixture[0], plain.price)


@compiled
def _surpluses(
    values: Floats, sizes: Integers, owned: Integers, price: Floats
) -> tuple[Floats, Floats, Floats]:
    """(C, K) the mean of each cell's own surpluses and their centred sum of squares, and the mean
    as the solver finds it, with the borrowed samples.
    """
    means, squares, solved = np.zeros(owned.shape), np.zeros(owned.shape), np.zeros(owned.shape)
    surplus = np.empty(values.shape[3])
    for cell, size in enumerate(sizes):
        c, k = divmod(cell, owned.shape[1])
        for i in range(size):
            margin = values[cell, 0, 0, i]
            for j in range(len(price)):
                margin -= price[j] * values[cell, 0, j + 1, i]
            surplus[i] = max(margin, 0.0)
            solved[c, k] += surplus[i]
            means[c, k] += surplus[i] if i < owned[c, k] else 0.0
        solved[c, k] /= max(size, 1)
        means[c, k] /= max(owned[c, k], 1)
        for i in range(owned[c, k]):
            squares[c, k] += (surplus[i] - means[c, k]) ** 2
    return means, squares, solved


@compiled
def _evidence(counts: Integers, means: Floats, squares: Floats) -> float:
    """By how many standard errors the classes differ, under all configurations or under one.

    Each configuration's statistic is about chi-squared, and Wilson and Hilferty's cube root makes
    that about normal.
    """
    short_loops()
    highest = statistics = freedoms = 0.0
    for k in range(counts.shape[1]):
        count = total = within = between = 0.0
        freedom = -1.0
        for c in range(len(counts)):
            count += counts[c, k]
            total += counts[c, k] * means[c, k]
            within += squares[c, k]
            freedom += counts[c, k] > 0
        for c in range(len(counts)):
            between += counts[c, k] * (means[c, k] - total / count) ** 2
        # Differences no larger than the tie-breaking are none.
        if freedom > 0.0 and between > count * (JITTER * total / count) ** 2:
            statistic = (count - 1.0) * between / (between + within)
            highest = max(highest, _as_normal(statistic, freedom) - 0.5)
            statistics += statistic
            freedoms += freedom
    return max(highest, _as_normal(statistics, freedoms)) if freedoms else 0.0


@inlined
def _as_normal(statistic: float, freedom: float) -> float:
    variance = 2.0 / (9.0 * freedom)
    return ((statistic / freedom) ** (1 / 3) - 1.0 + variance) / math.sqrt(variance)


@compiled
def _estimates(
    owned: Integers, means: Floats, squares: Floats, tries: Floats
) -> tuple[Floats, Floats]:
    """(C, K) the shrunk mean surpluses, and their optimism."""
    short_loops()
    counts = owned.astype(np.float64)
    count = total = between = within = freedom = 0.0
    for c, k in indices(*owned.shape):
        count += counts[c, k]
        total += counts[c, k] * means[c, k]
        within += squares[c, k]
        freedom += max(counts[c, k] - 1.0, 0.0)
    for c, k in indices(*owned.shape):
        between += counts[c, k] * (means[c, k] - total / count) ** 2
    spread = (within + between) / count
    bonus, noise = np.zeros(owned.shape), np.empty(owned.shape)
    if not spread > 0.0:
        return np.full(owned.shape, total / count), bonus
    # A cell that was unlucky shows no surplus and so no variance, so it has at least its class's.
    overall = (within + _PRIOR * spread) / (freedom + _PRIOR)
    for c in range(len(counts)):
        for k, variance in enumerate(variances(counts[c], squares[c], overall, _PRIOR)):
            noise[c, k] = variance
    guess = Variances(_GUESS[0] * spread, _GUESS[1] * spread, _GUESS[2] * spread)
    expected, doubts = shrunk(means, counts, bonus, noise, guess)
    for c, k in indices(*owned.shape):
        # Equal bonuses are told apart by position; otherwise rounding, and so the units, would.
        bonus[c, k] = _OPTIMISM * optimism(doubts[c, k], noise[c, k], tries[c]) * (1.0 - JITTER * k)
    return expected, bonus
