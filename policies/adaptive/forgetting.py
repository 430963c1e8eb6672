"""What `adaptive` makes of its own samples: it keeps them all, unless they show a lasting change.

It looks for one in the surplus and in the use of what it wants. A step costs the samples before
it, and a trend the older half; what is left is tested again. Under a trend, those that
stay are scaled along it, so that a configuration tried long ago compares fairly.

A fall in one configuration's surplus is tested for by itself. That is seen sooner, and still shows
once the configuration is no longer tried.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from policies.adaptive.blocks import (
    BLOCKS,
    COUNT,
    GROUPS,
    LEAST_CHANGE,
    SURPLUS,
    USE,
    after_steps,
    block_sums,
)
from policies.adaptive.cells import Arrays, Cells, Memory, arrays_of
from policies.base import RunView
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import called, compiled, inlined
from policies.helpers.hints import short_loops
from policies.samples import Samples

# Thresholds, in standard errors. One full period of a wave stays below both.
_TREND, _STEP = 4.5, 7.0
_WITH_CLASSES = 2.0  # times those, as a false alarm loses what many cells took long to learn
_LEAST_IN_A_GROUP = 5  # with fewer samples in some group, no test is made
# Each configuration keeps at least this many of its latest samples. Under a trend it keeps more,
# since they can be scaled along it.
_KEPT_AFTER_A_STEP, _KEPT_IN_A_TREND = 20, 100
_AHEAD = 0.25  # a trend is extrapolated by this share of its length, or of the periods left
_NONE = -1


def remembered(run: RunView, cells: Cells | None = None) -> Memory:
    """With `cells`, another mix of classes is no change."""
    own, now = run.samples, run.period
    caution = _WITH_CLASSES if cells and len(run.contexts) > 1 else 1.0
    sums = block_sums(run, cells, is_priced=True)
    (first, trending), falls = _changes(sums, caution), _falls(sums, run.configurations)
    if not (first or falls.any()):
        return Memory(own, run.counts.copy(), 0, own.sizes)
    since, origin = first * now // BLOCKS, trending * now // BLOCKS
    growth, least = np.zeros(1 + run.resources), _KEPT_AFTER_A_STEP
    if trending != _NONE:
        sums, least = block_sums(run, cells, is_priced=False), _KEPT_IN_A_TREND
        growth[0], growth[1:] = (
            _growth(sums, trending, of) / (now - origin) for of in (SURPLUS, USE)
        )
    aim = now + _AHEAD * min(now - origin, run.outlook - now)
    starts = np.maximum(falls, first) * now // BLOCKS
    oldest = np.array(
        [_oldest(own.periods[k, :n], starts[k], least) for k, n in enumerate(own.sizes)]
    )
    values, sizes, contexts = _kept(arrays_of(own), oldest, origin, aim, growth)
    kept = Samples(values, sizes)
    kept.contexts = contexts
    return Memory(kept, run.counts * sizes // np.maximum(own.sizes, 1), since, sizes)


@compiled
def _falls(sums: Floats, configurations: int) -> Integers:
    """(K,) the block at which each one's surplus last stepped, if to below its mean; else 0."""
    short_loops()
    falls = np.zeros(configurations, np.int64)
    if configurations == 1:  # there is no other to turn to
        return falls
    seen, expected = np.zeros((configurations, BLOCKS)), np.zeros((configurations, BLOCKS))
    for cell in range(sums.shape[1]):
        usual = sums[SURPLUS, cell].sum() / max(sums[COUNT, cell].sum(), 1.0)
        for block in range(BLOCKS):
            seen[cell % configurations, block] += sums[SURPLUS, cell, block]
            expected[cell % configurations, block] += sums[COUNT, cell, block] * usual
    for k, ratios in enumerate(after_steps(seen, expected, _STEP)):
        while ratios[-1] < 1.0 and ratios[falls[k]] != ratios[-1]:
            falls[k] += 1
    return falls


def class_counts(run: RunView, cells: Cells, earlier: Integers) -> Integers:
    """(C,) of all requests and the `earlier` ones; or of the latest, if their mix is another."""
    if not run.contexts:
        return np.ones(1, np.int64)
    counts = run.class_counts[cells.order] + earlier
    since = run.period - run.period // GROUPS
    return _latest_if_other(counts, arrays_of(run.samples), cells.places, since)


@compiled
def _latest_if_other(counts: Integers, samples: Arrays, places: Integers, since: int) -> Integers:
    _, sizes, periods, contexts = samples
    latest = np.zeros_like(counts)
    for k, size in enumerate(sizes):
        for i in range(size):
            latest[places[contexts[k, i]]] += periods[k, i] >= since
    scale = latest.sum() / max(counts.sum(), 1)
    for c, count in enumerate(counts):
        if abs(latest[c] - scale * count) > _TREND * math.sqrt(scale * count + 1):
            return latest
    return counts


class _Trend(NamedTuple):
    """How a line and a step fit the GROUPS means of one measure, less each cell's mean."""

    level: float
    scatter: float  # the means' sum of squares
    by_trend: float  # the part of it that a line explains
    by_step: float  # the part that the best step explains
    slope: float  # over all the groups
    step_at: int
    fewest: float  # the number of samples in the smallest group


@called
def _trend(sums: Floats, first: int, what: int) -> _Trend:
    """From block `first` on."""
    short_loops()
    means, counts = np.zeros(GROUPS), np.zeros(GROUPS)
    total = 0.0
    for k in range(sums.shape[1]):
        own = own_count = 0.0
        for block in range(first, BLOCKS):
            own += sums[what, k, block]
            own_count += sums[COUNT, k, block]
        total += own
        usual = own / max(own_count, 1.0)
        for group in range(GROUPS):
            for block in range(_edge(first, group), _edge(first, group + 1)):
                means[group] += sums[what, k, block] - sums[COUNT, k, block] * usual
                counts[group] += sums[COUNT, k, block]
    for group in range(GROUPS):
        means[group] /= max(counts[group], 1.0)
    centre = means.mean()
    scatter = tilt = spread = before = by_step = 0.0
    step_at = 0
    for group in range(GROUPS):
        mean, place = means[group] - centre, group - (GROUPS - 1) / 2
        scatter += mean**2
        tilt += place * mean
        spread += place**2
        if 0 < group < GROUPS - 1:  # the last group alone may be a burst
            explained = before**2 * GROUPS / (group * (GROUPS - group))
            if explained > by_step:
                by_step, step_at = explained, group
        before += mean
    level, slope = total / max(counts.sum(), 1.0), GROUPS * tilt / spread
    return _Trend(level, scatter, tilt**2 / spread, by_step, slope, step_at, counts.min())


@inlined
def _edge(first: int, group: int) -> int:
    return first + (BLOCKS - first) * group // GROUPS


@inlined
def _is_significant(trend: _Trend, explained: float, errors: float) -> bool:
    noticeable = trend.scatter > GROUPS * (LEAST_CHANGE * trend.level) ** 2
    return noticeable and explained * (GROUPS - 2) > errors**2 * (trend.scatter - explained)


@compiled
def _changes(sums: Floats, caution: float) -> tuple[int, int]:
    """The first block to keep, and the one from which a trend was last seen to run, or _NONE."""
    short_loops()
    first: Any = np.int64(0)  # not a literal, for which Numba would compile `_trend` again
    trending = _NONE
    while BLOCKS - first >= GROUPS:
        dropped, stepped = 0, False
        for what in (SURPLUS, USE):
            trend = _trend(sums, first, what)
            if trend.fewest < _LEAST_IN_A_GROUP:
                return first, trending
            if trend.by_step > trend.by_trend and _is_significant(
                trend, trend.by_step, caution * _STEP
            ):
                dropped, stepped = max(dropped, trend.step_at), True
            elif _is_significant(trend, trend.by_trend, caution * _TREND):
                dropped = max(dropped, GROUPS // 2)
        if not dropped:
            break
        if stepped:
            trending = _NONE
        elif trending == _NONE:
            trending = first
        first = _edge(first, dropped)
    return first, trending


@compiled
def _growth(sums: Floats, first: int, what: int) -> float:
    """The logarithm of a measure's growth from block `first` on; 0 within two standard errors."""
    short_loops()
    trend = _trend(sums, first, what)
    if not (trend.level > 0.0 and _is_significant(trend, trend.by_trend, 2.0)):
        return 0.0
    noise = (trend.scatter - trend.by_trend) / (GROUPS - 2)
    return trend.slope / trend.level * (1.0 - 4.0 * noise / trend.by_trend)


def _oldest(periods: Integers, since: int, least: int) -> int:
    """`since`, or an earlier period if that is what it takes to keep `least` samples."""
    return min(since, np.partition(periods, -least)[-least]) if len(periods) > least else 0


@compiled
def _kept(
    samples: Arrays, oldest: Integers, origin: int, aim: float, growth: Floats
) -> tuple[Floats, Integers, Integers]:
    """The samples from each configuration's `oldest` period on, as they would be at `aim`.

    `growth` is that of the reward and of each use, in a period from `origin` on.
    """
    short_loops()
    values, sizes, periods, contexts = samples
    kept = np.empty((len(sizes), 1, values.shape[2], sizes.max()))
    counts, classes = np.zeros_like(sizes), np.empty_like(contexts)
    for k, size in enumerate(sizes):
        for i in range(size):
            if periods[k, i] >= oldest[k]:
                age = aim - max(periods[k, i], origin)
                for row, rate in enumerate(growth):
                    kept[k, 0, row, counts[k]] = values[k, 0, row, i] * math.exp(rate * age)
                if len(contexts):
                    classes[k, counts[k]] = contexts[k, i]
                counts[k] += 1
    return kept, counts, classes
