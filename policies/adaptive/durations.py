"""Correcting estimates of durations, by what requests that have ended turned out to take.

It regresses log(duration / estimate) on the logarithms of the estimate, the reward and the size.
While every estimate has been right, the correction is exactly none.
"""

import math
from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined

_FEATURES = 3
_MEMORY = 4000  # ended requests
_PRIOR = 10.0  # as many requests whose estimate was right
_RIGHT = 1e-3  # an error that only the rounding of times explains


class Regression(NamedTuple):
    seen: Floats  # (1,) of ended requests
    means: Floats  # (4,) of the features, and last of the error
    covariances: Floats  # (4, 4)
    slopes: Floats  # (3,)
    spread: Floats  # (1,) the variance that the slopes leave
    deviations: Floats  # (4,) scratch


def new_regression() -> Regression:
    size = _FEATURES + 1
    return Regression(
        seen=np.zeros(1),
        means=np.zeros(size),
        covariances=np.zeros((size, size)),
        slopes=np.zeros(_FEATURES),
        spread=np.zeros(1),
        deviations=np.zeros(size),
    )


@inlined
def observe(fit: Regression, estimate: float, reward: float, size: float, duration: float) -> None:
    if not (estimate > 0.0 and reward > 0.0 and size > 0.0 and duration > 0.0):
        return
    is_right = abs(duration - estimate) <= _RIGHT * estimate
    if is_right and fit.seen[0] == 0.0:
        return
    fit.seen[0] += 1.0
    rate = 1.0 / min(fit.seen[0], _MEMORY)
    for at, value in enumerate((estimate, reward, size, duration / estimate)):
        fit.deviations[at] = math.log(value) - fit.means[at]
        fit.means[at] += rate * fit.deviations[at]
    for a in range(_FEATURES + 1):
        for b in range(_FEATURES + 1):
            product = rate * fit.deviations[a] * fit.deviations[b]
            fit.covariances[a, b] = (1.0 - rate) * (fit.covariances[a, b] + product)
    # One sweep of Gauss-Seidel for each request keeps up with the slowly moving solution.
    spread = fit.covariances[_FEATURES, _FEATURES]
    for a in range(_FEATURES):
        unexplained = fit.covariances[a, _FEATURES]
        for b in range(_FEATURES):
            unexplained -= fit.covariances[a, b] * fit.slopes[b] * (a != b)
        fit.slopes[a] = unexplained / (fit.covariances[a, a] + rate * _PRIOR)
        spread -= fit.slopes[a] * fit.covariances[a, _FEATURES]
    fit.spread[0] = min(max(spread, 0.0), fit.covariances[_FEATURES, _FEATURES])


@inlined
def expected(fit: Regression, estimate: float, reward: float, size: float) -> float:
    """The mean duration of such a request. All three must be positive."""
    if fit.seen[0] == 0.0:
        return estimate
    error = fit.means[_FEATURES] + fit.spread[0] / 2
    for at, value in enumerate((estimate, reward, size)):
        error += fit.slopes[at] * (math.log(value) - fit.means[at])
    return estimate * math.exp(error * fit.seen[0] / (fit.seen[0] + _PRIOR))
