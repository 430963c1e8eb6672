"""What `adaptive` expects of the requests to come: its own samples, blended with any history.

With seasons, they should be like the history's rows from the same share of a season on. Without,
the history is so many more samples. Either way it is checked against the run so far: scaled where
its level is off by more than noise or has stepped, and given less weight where its course is off.
"""

from typing import NamedTuple

import numpy as np

from policies.adaptive.blocks import BLOCKS, COUNT, GROUPS, SURPLUS, USE, block_sums
from policies.adaptive.cells import FEWEST, Cells, Memory
from policies.adaptive.forgetting import class_counts
from policies.adaptive.levels import OFF, fitted
from policies.adaptive.optimism import surpluses
from policies.adaptive.past import Past
from policies.base import RunView
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from policies.samples import Samples

_HALF_TRUSTED = 0.3  # the relative error at which the history gets half its weight
_MOST_FUTURES = 16  # each costs a solve at every plan
_WARM = 0.25  # a history without seasons counts as at most this share of the horizon
_TRIED = 0.1  # and as at most this share of the tries that each configuration would get evenly


class Blend(NamedTuple):
    memory: Memory
    ahead: Integers | None = None  # with seasons, how many of each row's first are the history's
    later: Integers | None = None  # and how many of the first of those are not about to come


class Forecast:
    def __init__(self, run: RunView, cells: Cells, most: int) -> None:
        self.cells, self.past = cells, Past(run, cells, most)

    def stands_in(self, run: RunView) -> bool:
        """Whether the history has every configuration that lacks two samples. It has no quotes."""
        return not run.late and bool((run.counts + 2 * self.past.pooled.known >= 2).all())

    def shares(self, run: RunView) -> Floats:
        """(C,) of the classes. One that hasn't come yet still needs a mixture."""
        counts = self.past.class_counts(run)
        if not (self.past.is_seasonal and counts.any()):
            counts = class_counts(run, self.cells, counts)
        return (counts + 1 / len(counts)) / (counts.sum() + 1)

    def blended(self, run: RunView, memory: Memory) -> Blend:
        """The history's rows and the run's own, each scaled by its weight."""
        past, own = self.past, memory.samples
        if not past.size:
            return Blend(memory)
        is_pooled = len(own.shares) == 1
        table = past.pooled if is_pooled else past.by_class
        factors, miss = self._fit(run)
        trust = 1 / (1 + miss / _HALF_TRUSTED**2)
        if is_seasonal := past.is_seasonal and (is_pooled or past.has_classes):
            first = past.first_ahead(run)
            weights = np.where(memory.counts > 0, trust * table.is_full, table.known > 0)
        else:
            worth = 1.0 if memory.since else trust * min(past.size, _WARM * run.outlook)
            first, worths = 0, worth * table.known / past.size
            weights = worths / np.where(worths > 0, worths + memory.counts, 1.0)
        ahead, weights = table.sizes_from(first), np.where(own.sizes > 0, weights, 1.0)
        taken = np.where(memory.owned > 0, memory.owned, own.sizes) * (weights < 1)
        values = _blend((table.values, ahead), (own.values, taken), weights, factors)

        # If the history is wrong about what was tried, it may be wrong about the rest too.
        most = _TRIED * run.outlook / run.configurations if is_pooled else np.inf
        tries = (np.minimum(table.known, most) * trust * (factors == 1).all()).astype(int)
        counts = memory.counts + np.maximum(tries, table.known > 0)
        sizes = ahead + taken
        blend = Memory(Samples(values, sizes, own.shares), counts, memory.since, sizes)
        near = past.size // GROUPS * is_seasonal
        return Blend(blend, ahead, table.sizes_from(first + near)) if near else Blend(blend)

    def _fit(self, run: RunView) -> tuple[Floats, float]:
        """(K, 1 + d) the factors by which the history fits the run so far, and its squared relative
        error after that, beyond noise.
        """
        factors, miss = np.ones((run.configurations, 1 + run.resources)), 0.0
        if run.period >= GROUPS:
            sums = block_sums(run, self.cells, is_priced=False).reshape(3, *self.cells.shape, -1)
            sums *= self.past.by_class.known.reshape(*self.cells.shape, 1) > 0
            course = self.past.course(0, self.past.size * run.period / run.horizon, BLOCKS)
            means = np.einsum("ckb,ckj->kjb", sums[COUNT], self.past.levels) * course
            uses = (means[:, 1:] / run.budget[:, None]).sum(axis=1)
            factors[:, :1], of_rewards = fitted(sums[SURPLUS].sum(axis=0), means[:, 0])
            factors[:, 1:], of_uses = fitted(sums[USE].sum(axis=0), uses)
            miss = max(of_rewards, of_uses)
        return factors, miss

    def futures(self, blend: Samples) -> list[Samples]:
        """Samples of one class, split into a possible future for each of several seasons."""
        step = self.past.seasons
        return [
            Samples(blend.values[..., first::step].copy(), (blend.sizes - first + step - 1) // step)
            for first in range(min(step, _MOST_FUTURES) if 1 < step <= blend.sizes.min() else 0)
        ]


def in_season(blend: Blend, price: Floats) -> Floats | None:
    """Each row's surplus now, less its mean over the rest of the season, if rows clearly differ."""
    (samples, *_), ahead, later = blend
    if ahead is None or later is None:
        return None
    means, variances, _ = surpluses(samples.values, ahead, price)
    near = np.maximum(ahead - later, 1)
    leads = (means - surpluses(samples.values, later, price)[0]) * later / near * (near >= FEWEST)
    leads, errors = (each.reshape(len(samples.shares), -1) for each in (leads, variances / near))
    apart = np.ptp(leads, axis=1) > 2 * OFF * np.sqrt(errors.max(axis=1))
    return (leads * apart[:, None]).ravel() * ahead / samples.sizes if apart.any() else None


@compiled
def _blend(
    past: tuple[Floats, Integers], own: tuple[Floats, Integers], weights: Floats, factors: Floats
) -> Floats:
    """Each part is scaled so that it has its weight in the row's mean surplus."""
    (earlier, ahead), (values, taken) = past, own
    result = np.empty((len(weights), 1, values.shape[2], (ahead + taken).max()))
    for cell, row in np.ndindex(len(weights), values.shape[2]):
        size, factor = ahead[cell] + taken[cell], factors[cell % len(factors), row]
        first, second = weights[cell] * size / ahead[cell], (1 - weights[cell]) * size / taken[cell]
        for i in range(ahead[cell]):
            result[cell, 0, row, i] = earlier[cell, 0, row, i] * (first * factor)
        for i in range(taken[cell]):
            result[cell, 0, row, ahead[cell] + i] = values[cell, 0, row, i] * second
    return result
