"""How a run's benchmark accrues, so that regret so far is about the requests so far."""

from collections.abc import Iterable

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from policies.helpers.hints import short_loops
from policies.saddle.problem import Saddle
from replay.scenarios.arrivals import Arrivals
from replay.scenarios.expectations import Expectations

POINTS = 50  # of a curve: enough for a smooth line, and few enough for MLflow to log quickly


def steps_of(horizon: int, points: int = POINTS) -> Integers:
    """The periods after which a run's curves have their points. The last is the horizon."""
    points = min(points, horizon)
    return (np.arange(1, points + 1) * horizon + points - 1) // max(points, 1)


def shares_so_far(sums: Floats, steps: Integers) -> Floats:
    """Running sums as shares of the last. Of a total of nothing, each period has as much."""
    return sums / sums[-1] if sums[-1] > 0 else steps / steps[-1]


def surplus_so_far(
    stream: Iterable[Arrivals], expected: Expectations, plan: Saddle, horizon: int
) -> Floats:
    """At each step, the share of the plan's whole surplus that it has had.

    It admits on what can be expected of a request, and gets the truth.
    """
    steps, mixture = steps_of(horizon), np.atleast_2d(plan.mixture)
    sums = np.zeros(len(steps))
    for arrivals in stream:
        truth = arrivals.samples()
        seen = truth if expected.correction is None else expected.of(arrivals)
        classes = arrivals.classes if len(mixture) > 1 else np.zeros(len(arrivals.table), np.int64)
        _add_surplus(
            seen.values, truth.values, classes, mixture, plan.price, steps - arrivals.start, sums
        )
    return shares_so_far(sums.cumsum(), steps)


@compiled
def _add_surplus(
    seen: Floats,
    truth: Floats,
    classes: Integers,
    mixture: Floats,
    price: Floats,
    ends: Integers,
    sums: Floats,
) -> None:
    """Add each request's to the first of the `sums` whose end it comes before."""
    short_loops()
    point = 0
    for i in range(len(classes)):
        while ends[point] <= i:
            point += 1
        for k in range(len(seen)):
            expected, margin = seen[k, 0, 0, i], truth[k, 0, 0, i]
            for j in range(len(price)):
                expected -= price[j] * seen[k, 0, j + 1, i]
                margin -= price[j] * truth[k, 0, j + 1, i]
            sums[point] += mixture[classes[i], k] * margin * (expected > 0.0)
