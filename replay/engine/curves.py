"""A run's reward, use, prices and mixture, recorded at evenly spaced periods."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from policies.accounts import Accounts
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import inlined
from replay.engine.active_plan import ActivePlan
from replay.engine.booking import is_held, is_late
from replay.scenarios.accrual import steps_of


class Curves(NamedTuple):
    # These have a row for each point.
    step: Integers  # the period after which the point is recorded; the last is the horizon
    reward: Floats
    time: Floats
    used: Floats
    in_use: Floats
    price: Floats
    mixture: Floats
    counts: Floats

    recorded: Integers  # (1,) how many points
    # The price of a capacity moves with every request, so a point has its mean since the last.
    demand: Floats  # (d,) the priced use of the requests since then
    charged: Floats  # (d,) what that use would have cost them

    best_price: Floats  # (d,) that of the optimum, which no policy sees
    surplus: Floats  # (1,) at that price, of every request under its chosen configuration
    bulk: Integers  # (2,) the periods of the first request and the last in the trace's bulk
    used_at_its_ends: Floats  # (2, d)


_steps = lru_cache(maxsize=16)(steps_of)


def new_curves(
    configurations: int, horizon: int, points: int, best_price: Floats, bulk: tuple[int, int]
) -> Curves:
    points, resources = min(points, horizon), len(best_price)
    return Curves(
        step=_steps(horizon, points).copy(),
        reward=np.zeros(points),
        time=np.zeros(points),
        used=np.zeros((points, resources)),
        in_use=np.zeros((points, resources)),
        price=np.zeros((points, resources)),
        mixture=np.zeros((points, configurations)),
        counts=np.zeros((points, configurations)),
        recorded=np.zeros(1, np.int64),
        demand=np.zeros(resources),
        charged=np.zeros(resources),
        best_price=np.array(best_price),
        surplus=np.zeros(1),
        bulk=np.array(bulk),
        used_at_its_ends=np.zeros((2, resources)),
    )


@inlined
def record(
    curves: Curves, accounts: Accounts, plan: ActivePlan, priced: Floats, billed: Floats
) -> None:
    """Call after each period, with its request's priced use, and any late outcomes' true total."""
    totals, point = accounts.totals[0], curves.recorded[0]
    for j in range(len(priced) if accounts.timed else 0):
        curves.demand[j] += priced[j]
        curves.charged[j] += priced[j] * plan.price[j]
    for end in range(2 if accounts.timed else 0):
        for j in range(len(priced) if totals.period - 1 == curves.bulk[end] else 0):
            curves.used_at_its_ends[end, j] = accounts.used[j]
    if point == len(curves.step) or totals.period != curves.step[np.uint64(point)]:
        return
    curves.recorded[0] += 1
    curves.reward[point] = totals.reward
    curves.time[point] = totals.time
    for j in range(len(plan.price)):
        is_billed = is_late(accounts) and not is_held(accounts, j)
        curves.used[point, j] = billed[j] if is_billed else accounts.used[j]
        curves.in_use[point, j] = accounts.in_use[j]
        curves.price[point, j] = plan.price[j]
        if curves.demand[j] > 0.0:
            curves.price[point, j] = curves.charged[j] / curves.demand[j]
            curves.demand[j] = curves.charged[j] = 0.0
    for k in range(len(plan.mixture)):
        curves.mixture[point, k] = plan.mixture[k]
        curves.counts[point, k] = accounts.counts[k]


def choices_between_points(curves: Curves) -> Floats:
    """The share of each configuration. It replaces the mixture of a policy that makes no plans."""
    chosen = np.diff(curves.counts, axis=0, prepend=0.0)
    return chosen / chosen.sum(axis=1, keepdims=True)
