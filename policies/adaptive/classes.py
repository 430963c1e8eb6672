"""What configurations earn, when each request's reward and use are seen before admission.

Classes are pooled until they clearly differ. Then the saddle problem takes each cell's samples, and
a shift moves the cell's mean surplus to the value that `effects` shrinks it to.
"""

import math
from collections.abc import Generator

import numpy as np

from policies.adaptive.cells import Estimate, Memory
from policies.adaptive.effects import shrunk
from policies.adaptive.forecast import Blend, Forecast, in_season
from policies.adaptive.forgetting import remembered
from policies.adaptive.optimism import bonuses, optimism, surpluses, variances
from policies.base import RunView
from policies.helpers.arrays import Floats, indices
from policies.helpers.compiled import compiled, inlined
from policies.helpers.hints import short_loops
from policies.helpers.keyed import JITTER
from policies.saddle.problem import Saddle, SaddleProblem

_CLEAR = 3.0  # standard errors by which the classes must differ
_PRIOR = 4.0  # a variance is shrunk toward a wider one, which counts as this many samples
# Guessed variances of the three effects, as shares of all the surpluses'. Data soon outweigh them.
_GUESS = np.array([0.25, 0.25, 0.1])
_OPTIMISM = 0.7  # times the bonus of MOSS; from 0.5 to 1, mean CR moves by about 0.005


def estimated(
    run: RunView, forecast: Forecast, memory: Memory, budget: Floats
) -> Generator[SaddleProblem, Saddle, Estimate]:
    if len(run.contexts) > 1:
        blend = forecast.blended(run, forecast.cells.sorted(memory, forecast.shares(run)))
        samples = blend.memory.samples
        # Under capacity, the run's price is the vote's, and not the saddle problem's.
        price = (yield SaddleProblem(samples, budget)).price if run.timed else run.price.copy()
        if estimate := _by_class(run, blend, price, budget):
            return estimate
        memory = remembered(run)
    blend = forecast.blended(run, memory)
    samples, counts, since, _ = blend.memory

    def bonus(plain: Saddle) -> Floats | None:
        periods = run.outlook - since
        own = bonuses(samples.values, samples.sizes, counts, plain.mixture, plain.price, periods)
        return _sum(own, in_season(blend, plain.price))

    return Estimate(samples, budget, np.zeros(len(counts)), bonus, counts)


def _sum(first: Floats | None, second: Floats | None) -> Floats | None:
    return first if second is None else second if first is None else first + second


def _by_class(run: RunView, blend: Blend, price: Floats, budget: Floats) -> Estimate | None:
    samples, known, since, owned = blend.memory
    parts = known.astype(float), *surpluses(samples.values, owned, price)[:2]
    counts, means, spreads = (each.reshape(-1, run.configurations) for each in parts)
    squares = counts * spreads
    if evidence(counts, means, squares) < _CLEAR:
        return None
    tries = samples.shares * (run.outlook - since) / run.configurations
    expected, bonus = _estimates(counts, means, squares, tries)
    shift = expected.ravel() - surpluses(samples.values, samples.sizes, price)[0]
    hope = bonus.ravel() if bonus.any() else None
    return Estimate(samples, budget, shift, lambda plain: _sum(hope, in_season(blend, plain.price)))


@compiled
def evidence(counts: Floats, means: Floats, squares: Floats) -> float:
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
    counts: Floats, means: Floats, squares: Floats, tries: Floats
) -> tuple[Floats, Floats]:
    """(C, K) the shrunk mean surpluses, and their optimism."""
    short_loops()
    count = total = between = within = freedom = 0.0
    for c, k in indices(*counts.shape):
        count += counts[c, k]
        total += counts[c, k] * means[c, k]
        within += squares[c, k]
        freedom += max(counts[c, k] - 1.0, 0.0)
    for c, k in indices(*counts.shape):
        between += counts[c, k] * (means[c, k] - total / count) ** 2
    spread = (within + between) / count
    bonus, noise = np.zeros(counts.shape), np.empty(counts.shape)
    # A cell that was unlucky shows no surplus and so no variance, so it has at least its class's.
    overall = (within + _PRIOR * spread) / (freedom + _PRIOR)
    for c in range(len(counts)):
        for k, variance in enumerate(variances(counts[c], squares[c], overall, _PRIOR)):
            noise[c, k] = variance
    expected, doubts = shrunk(means, counts, bonus, noise, _GUESS * spread)
    for c, k in indices(*counts.shape):
        # Equal bonuses are told apart by position; otherwise rounding, and so the units, would.
        bonus[c, k] = _OPTIMISM * optimism(doubts[c, k], noise[c, k], tries[c]) * (1.0 - JITTER * k)
    return expected, bonus
