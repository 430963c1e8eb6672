"""Predicting a request's duration from its estimate, by requests like it that have ended.

First, log(duration / estimate) is regressed on log(reward / (size * estimate)), since a reward that
is paid by the hour gives the duration away. Then that is corrected by the mean ratio of durations
to it: over all requests, over those with the same estimate, and over those with the same size too.
Users ask for the same few limits again and again, so such a bucket is mostly one user's like jobs.
With a context, the first of those means is the class's, and each class has buckets of its own.
While every estimate has been right, the prediction is the estimate.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined
from policies.helpers.means import MOST


class Memory(NamedTuple):
    """For each mean from the coarsest to the finest: all requests, a class, an estimate, a size.

    That of all requests never fades.
    """

    # The requests that the coarser mean counts as, in shrinking toward it.
    priors: tuple[float, ...]
    kept: tuple[float, ...]  # the share of its requests that it keeps when it gets another


_OF_ALL, _OF_A_CLASS, _OF_AN_ESTIMATE, _OF_A_SIZE = range(4)
# The mean of an estimate fades, since it is shared by users who come and go. All of these matter
# little within a factor of 3.
LONG_MEMORY = Memory(priors=(1.0, 1.0, 1.0, 3.0), kept=(1.0, 1.0, 1.0 - 1.0 / 10.0, 1.0))
_ANY_SIZE = -1

_FIT = np.dtype(
    [
        *((name, np.float64) for name in ("count", "x", "y", "xx", "xy", "yy", "ratios")),
        ("buckets", np.int64),
    ]
)
_BUCKET = np.dtype(
    [("estimate", np.int64), ("size", np.int64), ("count", np.float64), ("ratios", np.float64)]
)


class Predictor(NamedTuple):
    fit: NDArray[Any]  # one record: the means of x and y, and the sums of their centred products
    buckets: NDArray[Any]  # a hash table, in which a free entry has a count of 0
    by_class: Floats = np.zeros((0, 2))  # (C, 2) each class's count, and its sum of ratios
    memory: Memory = LONG_MEMORY


def new_predictor(classes: int, memory: Memory = LONG_MEMORY, room: int = 4096) -> Predictor:
    """When half of the `room` for buckets is taken, all are forgotten. It is a power of 2."""
    return Predictor(np.zeros(1, _FIT), np.zeros(room, _BUCKET), np.zeros((classes, 2)), memory)


@inlined
def _key(amount: float) -> Any:
    """Its leading bits, which are the same for amounts that differ only by rounding."""
    return (np.float64(amount).view(np.int64) + 2**11) >> 12


@inlined
def _key_in_class(estimate: float, context: int) -> Any:
    """Rounding leaves 12 bits free, so among more classes than those count, some share buckets."""
    return _key(estimate) + (context << 52)


@inlined
def _entry(predictor: Predictor, estimate: Any, size: Any) -> Any:
    """The entry of a bucket, or the free one that it would take."""
    last = len(predictor.buckets) - 1
    at = ((estimate * 0x2545F4914F6CDD1D + size) * 0x2545F4914F6CDD1D >> 40) & last
    while True:
        entry = predictor.buckets[at]
        if entry["count"] == 0.0 or (entry["estimate"] == estimate and entry["size"] == size):
            return entry
        at = (at + 1) & last


@inlined
def _log_rate(estimate: float, reward: float, size: float) -> float:
    return math.log(reward) - math.log(size * estimate)


@inlined
def _regressed(fit: Any, estimate: float, x: float) -> float:
    """The estimate, corrected by the regression. A weak fit is ignored: buckets do better."""
    slope = fit["xy"] / (fit["xx"] + 1.0)
    explained = slope * fit["xy"] / (fit["yy"] + 1.0)
    correction = explained**2 * (fit["y"] + slope * (x - fit["x"]))
    return estimate * math.exp(min(max(correction, -30.0), 30.0))


@inlined
def _mean_ratio(predictor: Predictor) -> float:
    fit, prior = predictor.fit[0], predictor.memory.priors[_OF_ALL]
    return (prior + fit["ratios"]) / (prior + fit["count"])


@inlined
def predicted_ratio(predictor: Predictor, estimate: float, size: float, context: int) -> float:
    """By the means alone, which is all that is known of a request without a reward."""
    ratio, priors = _mean_ratio(predictor), predictor.memory.priors
    if len(predictor.by_class):
        count, ratios = predictor.by_class[context]
        ratio = (priors[_OF_A_CLASS] * ratio + ratios) / (priors[_OF_A_CLASS] + count)
    for key, level in ((np.int64(_ANY_SIZE), _OF_AN_ESTIMATE), (_key(size), _OF_A_SIZE)):
        entry = _entry(predictor, _key_in_class(estimate, context), key)
        ratio = (priors[level] * ratio + entry["ratios"]) / (priors[level] + entry["count"])
    return ratio


@inlined
def predicted(
    predictor: Predictor, estimate: float, reward: float, size: float, context: int
) -> float:
    """The mean duration of such a request. Its estimate and size must be positive."""
    fit, ratio = predictor.fit[0], predicted_ratio(predictor, estimate, size, context)
    x = _log_rate(estimate, reward, size) if reward > 0.0 else fit["x"]
    return ratio * _regressed(fit, estimate, x)


@inlined
def observe(
    predictor: Predictor, estimate: float, reward: float, size: float, context: int, duration: float
) -> None:
    """All four amounts must be positive."""
    fit = predictor.fit[0]
    x, y = _log_rate(estimate, reward, size), math.log(duration) - math.log(estimate)
    most = MOST * _mean_ratio(predictor)
    fit["count"] += 1.0
    dx, dy = x - fit["x"], y - fit["y"]
    fit["x"] += dx / fit["count"]
    fit["y"] += dy / fit["count"]
    fit["xx"] += dx * (x - fit["x"])
    fit["xy"] += dx * (y - fit["y"])
    fit["yy"] += dy * (y - fit["y"])
    ratio = min(duration / _regressed(fit, estimate, x), most)
    fit["ratios"] += ratio
    _add_to_the_means(predictor, estimate, size, context, ratio)


@inlined
def observe_ratio(
    predictor: Predictor, estimate: float, size: float, context: int, ratio: float
) -> None:
    """For `predicted_ratio`."""
    predictor.fit[0]["count"] += 1.0
    predictor.fit[0]["ratios"] += ratio
    _add_to_the_means(predictor, estimate, size, context, ratio)


@inlined
def _add_to_the_means(
    predictor: Predictor, estimate: float, size: float, context: int, ratio: float
) -> None:
    fit, kept = predictor.fit[0], predictor.memory.kept
    if len(predictor.by_class):
        own = predictor.by_class[context]
        own[0], own[1] = kept[_OF_A_CLASS] * own[0] + 1.0, kept[_OF_A_CLASS] * own[1] + ratio

    if 2 * fit["buckets"] >= len(predictor.buckets):
        fit["buckets"] = 0
        for entry in predictor.buckets:
            entry["count"] = entry["ratios"] = 0.0
    for key, level in ((np.int64(_ANY_SIZE), _OF_AN_ESTIMATE), (_key(size), _OF_A_SIZE)):
        entry = _entry(predictor, _key_in_class(estimate, context), key)
        fit["buckets"] += entry["count"] == 0.0
        entry["estimate"] = _key_in_class(estimate, context)
        entry["size"] = key
        entry["count"] = kept[level] * entry["count"] + 1.0
        entry["ratios"] = kept[level] * entry["ratios"] + ratio
