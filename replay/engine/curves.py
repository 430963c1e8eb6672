"""A run's course, recorded at even periods."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import inlined
from replay.engine.accounts import Accounts
from replay.engine.orders import Orders

POINTS = 50


class Curves(NamedTuple):
    """Each has a row for each point."""

    step: Integers  # the period after which the point is recorded; the last is the horizon
    reward: Floats
    time: Floats
    used: Floats
    in_use: Floats
    price: Floats
    mixture: Floats
    counts: Floats


@lru_cache(maxsize=16)
def _steps(horizon: int) -> Integers:
    points = min(POINTS, horizon)
    return (np.arange(1, points + 1) * horizon + points - 1) // points


def new_curves(configurations: int, resources: int, horizon: int) -> Curves:
    points = min(POINTS, horizon)
    return Curves(
        step=_steps(horizon).copy(),
        reward=np.zeros(points),
        time=np.zeros(points),
        used=np.zeros((points, resources)),
        in_use=np.zeros((points, resources)),
        price=np.zeros((points, resources)),
        mixture=np.zeros((points, configurations)),
        counts=np.zeros((points, configurations)),
    )


@inlined
def next_point(curves: Curves, period: int) -> int:
    """The first point that lies after `period`."""
    return period * len(curves.step) // curves.step[-1]


@inlined
def record(curves: Curves, point: int, accounts: Accounts, orders: Orders) -> None:
    curves.reward[point] = accounts.totals[0].reward
    curves.time[point] = accounts.totals[0].time
    for j in range(len(orders.price)):
        curves.used[point, j] = accounts.used[j]
        curves.in_use[point, j] = accounts.in_use[j]
        curves.price[point, j] = orders.price[j]
        if accounts.asked[j] > 0.0:  # a price that follows the load: its mean since the last point
            curves.price[point, j] = accounts.quoted[j] / accounts.asked[j]
            accounts.asked[j] = accounts.quoted[j] = 0.0
    for k in range(len(orders.mixture)):
        curves.mixture[point, k] = orders.mixture[k]
        curves.counts[point, k] = accounts.counts[k]


def choices_between_points(curves: Curves) -> NDArray[Any]:
    """What stands for the mixture of a policy that makes no plans."""
    chosen = np.diff(curves.counts, axis=0, prepend=0.0)
    return chosen / chosen.sum(axis=1, keepdims=True)
