"""What `adaptive` expects of the requests to come, when it has a history.

With seasons, they should be like the history's rows from the same share of a season on. Without,
the history is so many more samples. Either way it is checked against the run so far: scaled where
its level is off by more than noise, and given less weight where its course is.
"""

from typing import NamedTuple

import numpy as np

from policies.adaptive.blocks import BLOCKS, COUNT, GROUPS, SURPLUS, USE, block_sums
from policies.adaptive.forgetting import Memory
from policies.base import History, RunView
from policies.helpers import keyed
from policies.helpers.arrays import Floats, read_only
from policies.samples import Samples

_OFF = 2.5  # standard errors, past which the history's level is taken to be wrong
_HALF_TRUSTED = 0.3  # the relative error at which the history gets half its weight
_LEAST_AHEAD = 16  # rows of the history that always count as still to come
_MOST_FUTURES = 16  # each costs a solve at every plan
_WARM = 0.25  # a history without seasons counts as at most this share of the horizon
_TRIED = 0.1  # and as at most this share of the tries that each configuration would get evenly


class _Fit(NamedTuple):
    factors: Floats  # (K,) by which the history is scaled
    miss: float  # its squared relative error after that, beyond noise


def _factor(seen: Floats, expected: Floats) -> float:
    """The ratio of seen to expected, shrunk toward 1. It is 1 unless they clearly differ."""
    seen, expected = (each.reshape(GROUPS, -1).sum(axis=1) for each in (seen, expected))
    groups = np.count_nonzero(expected)
    if groups < GROUPS // 2 or not seen.sum() > 0:
        return 1.0
    ratio = seen.sum() / expected.sum()
    variance = ((seen - ratio * expected) ** 2).sum() / seen.sum() ** 2 * groups / (groups - 1)
    squared = np.log(ratio) ** 2
    return float(ratio ** (1 - variance / squared)) if squared > _OFF**2 * variance else 1.0


def _fit(seen: Floats, expected: Floats) -> _Fit:
    """Both are (K, BLOCKS). A configuration that was hardly tried is scaled like the others."""
    common = _factor(seen.sum(axis=0), expected.sum(axis=0))
    factors = np.full(len(seen), common)
    if len(seen) > 1:
        factors *= [_factor(own, common * its) for own, its in zip(seen, expected, strict=True)]
    scaled = factors @ expected
    if not (scaled > 0).all():
        return _Fit(factors, 0.0)
    errors = ((seen.sum(axis=0) - scaled) / scaled.mean()).reshape(GROUPS, -1)
    noise = errors.var(axis=1, ddof=1).mean() / errors.shape[1]
    return _Fit(factors, max(0.0, (errors.mean(axis=1) ** 2).mean() - 2 * noise))


class Forecast:
    def __init__(self, run: RunView, history: History, most: int) -> None:
        """Keeps at most `most` rows, evenly through the season."""
        rewards, uses = history
        # Capacity can't be saved up for a better season.
        self._seasonal = run.seasons is not None and not run.endless
        seasons = run.seasons if run.seasons and self._seasonal else 1
        self._futures = seasons if len(rewards) <= most else 1
        share_of_season = np.arange(len(rewards)) * seasons % len(rewards)
        order = np.argsort(share_of_season, kind="stable")
        order = order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]
        rows = np.concatenate([rewards[order, :, None], uses[order]], axis=2)
        rows[:, :, 0] *= keyed.tie_breakers(keyed.key(run.seed, "past tie"), 0, len(rows))[:, None]
        self._values = np.ascontiguousarray(rows.transpose(1, 2, 0))  # (K, 1 + d, rows)
        self._size = len(order)
        # Running sums of what `block_sums` measures at no price: (K, 1 + d, 1 + rows).
        earning = self._values * (self._values[:, :1] > 0)
        self._sums = np.pad(earning.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])

    def _means(self, run: RunView) -> Floats:
        """(K, 1 + d, BLOCKS) the history's means for each block of the run so far."""
        if not self._seasonal:
            return self._sums[:, :, -1:] / self._size
        edges = np.linspace(0, self._size * run.period / run.horizon, BLOCKS + 1)
        below = edges.astype(int)
        low, high = self._sums[:, :, below], self._sums[:, :, np.minimum(below + 1, self._size)]
        return np.diff(low + (edges - below) * (high - low), axis=2) / edges[1]

    def _fits(self, run: RunView) -> tuple[_Fit, _Fit]:
        """How well the history fits the rewards so far, and how well the use."""
        if run.period < GROUPS:
            return (_Fit(np.ones(run.configurations), 0.0),) * 2
        own, free = run.samples, read_only(np.zeros(run.resources))
        sums = block_sums(own.values, own.sizes, own.periods, run.period, free, run.budget)
        means = self._means(run)
        uses = (means[:, 1:] / run.budget[:, None]).sum(axis=1)
        return _fit(sums[SURPLUS], sums[COUNT] * means[:, 0]), _fit(sums[USE], sums[COUNT] * uses)

    def _first_ahead(self, run: RunView) -> int:
        passed = -(-self._size * run.period // run.horizon) if self._seasonal else 0
        return max(0, min(passed, self._size - max(_LEAST_AHEAD, self._futures)))

    def blended(self, run: RunView, memory: Memory) -> Memory:
        """The history's rows and the run's own, each scaled by its weight."""
        rewards, uses = self._fits(run)
        trust = 1 / (1 + max(rewards.miss, uses.miss) / _HALF_TRUSTED**2)
        first = self._first_ahead(run)
        if self._seasonal:
            shares = np.where(memory.counts > 0, trust, 1.0)
        else:
            worth = 1.0 if memory.since else trust * min(self._size, _WARM * run.outlook)
            shares = worth / (worth + memory.counts)

        ahead, own = self._size - first, memory.samples
        sizes = ahead + np.where(shares < 1, own.sizes, 0)
        values = np.empty((run.configurations, 1, run.resources + 1, sizes.max()))
        for k, size in enumerate(sizes):
            weight = shares[k] * size / ahead
            values[k, 0, 0, :ahead] = self._values[k, 0, first:] * (weight * rewards.factors[k])
            values[k, 0, 1:, :ahead] = self._values[k, 1:, first:] * (weight * uses.factors[k])
            if size > ahead:
                weight = (1 - shares[k]) * size / own.sizes[k]
                values[k, 0, :, ahead:size] = own.values[k, 0, :, : own.sizes[k]] * weight

        # If the history is wrong about what was tried, it may be wrong about the rest too.
        sound = (rewards.factors == 1).all() and (uses.factors == 1).all()
        tries = min(self._size, _TRIED * run.outlook / run.configurations) * trust * sound
        counts = memory.counts + max(1, int(tries))
        return Memory(Samples(values, sizes), counts, memory.since)

    def in_season(self, run: RunView, blend: Samples, price: Floats) -> Floats:
        """(K,) each configuration's surplus now, less its mean over the rest of the season. All are
        0 unless the configurations clearly differ in that.
        """
        ahead, near = self._size - self._first_ahead(run), self._size // GROUPS
        if not (self._seasonal and run.configurations > 1 and _LEAST_AHEAD <= near < ahead):
            return np.zeros(run.configurations)
        rows = blend.values[:, 0, :, :ahead]
        surplus = np.maximum(rows[:, 0] - np.einsum("kjn,j->kn", rows[:, 1:], price), 0.0)
        leads = surplus[:, :near].mean(axis=1) - surplus.mean(axis=1)
        apart = np.ptp(leads) > 2 * _OFF * surplus.std(axis=1).max() / near**0.5
        return leads * ahead / blend.sizes * apart

    def futures(self, blend: Samples) -> list[Samples]:
        """Split the blended samples into one possible future for each season of the history. With a
        single season, there are none.
        """
        step = self._futures
        return [
            Samples(blend.values[..., first::step].copy(), (blend.sizes - first + step - 1) // step)
            for first in range(min(step, _MOST_FUTURES) if step > 1 else 0)
        ]
