"""What configurations earn, when each request's reward and use are seen before admission.

Classes are pooled until they clearly differ. Then the saddle problem takes each cell's samples, and
a shift moves the cell's mean surplus to the value that `effects` shrinks it to.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from policies.adaptive.cells import Estimate, Memory
from policies.adaptive.effects import shrunk
from policies.adaptive.forecast import Blend, Forecast, in_season
from policies.adaptive.forgetting import remembered
from policies.adaptive.optimism import bonuses, optimism, surpluses, variances
from policies.base import RunView
from policies.helpers.arrays import Floats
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

    return Estimate(samples, budget, optimism=bonus, counts=counts)


def _sum(first: Floats | None, second: Floats | None) -> Floats | None:
    return first if second is None else second if first is None else first + second


def _by_class(run: RunView, blend: Blend, price: Floats, budget: Floats) -> Estimate | None:
    samples, known, since, owned = blend.memory
    parts = known.astype(float), *surpluses(samples.values, owned, price)[:2]
    counts, means, spreads = (each.reshape(-1, run.configurations) for each in parts)
    squares = counts * spreads
    if evidence(counts, means, squares) < _CLEAR:
        return None
    between = counts * (means - np.average(means, weights=counts)) ** 2
    spread = (squares + between).sum() / counts.sum()
    # A cell that was unlucky shows no surplus and so no variance, so it has at least its class's.
    overall = (squares.sum() + _PRIOR * spread) / ((counts - 1).clip(0).sum() + _PRIOR)
    noise = variances(counts, squares, overall, _PRIOR, axis=1)
    expected, doubts = shrunk(means, counts, np.zeros_like(counts), noise, _GUESS * spread)
    tries = samples.shares[:, None] * (run.outlook - since) / run.configurations
    # Equal bonuses are told apart by position; otherwise rounding, and so the units, would.
    bonus = (
        _OPTIMISM * optimism(doubts, noise, tries) * (1 - JITTER * np.arange(run.configurations))
    )
    shift = expected.ravel() - surpluses(samples.values, samples.sizes, price)[0]
    hope = bonus.ravel() if bonus.any() else None
    return Estimate(samples, budget, shift, lambda plain: _sum(hope, in_season(blend, plain.price)))


def evidence(counts: Floats, means: Floats, squares: Floats) -> float:
    """By how many standard errors the classes differ, under all configurations or under one."""
    count, freedom = counts.sum(axis=0), (counts > 0).sum(axis=0) - 1
    level = (counts * means).sum(axis=0) / count.clip(1)
    between = (counts * (means - level) ** 2).sum(axis=0)
    # Differences no larger than the tie-breaking are none.
    if not (differ := (freedom > 0) & (between > count * (JITTER * level) ** 2)).any():
        return 0.0
    statistics = ((count - 1) * between)[differ] / (between + squares.sum(axis=0))[differ]
    alone = _as_normal(statistics, freedom[differ]).max() - 0.5
    return max(alone, _as_normal(statistics.sum(), freedom[differ].sum()))


def _as_normal(chi_squared: Any, freedom: Any) -> Any:
    """By Wilson and Hilferty's cube root."""
    variance = 2 / (9 * freedom)
    return ((chi_squared / freedom) ** (1 / 3) - 1 + variance) / np.sqrt(variance)
