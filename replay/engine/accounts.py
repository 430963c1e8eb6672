"""What a run has earned, spent and holds. Only the engine changes these."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers import means
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import inlined
from policies.helpers.departures import TOLERANCE

FIRST_OUTLOOK = 1024

# Compiled code can change a number only inside an array, so these are one-element record arrays.
TOTALS = np.dtype(
    [
        ("period", np.int64),  # how many are over
        ("outlook", np.int64),
        ("accepted", np.int64),
        ("blocked", np.int64),  # wanted, but there was no room
        ("reward", np.float64),
        ("time", np.float64),
        ("first_time", np.float64),  # NaN until the first arrival
    ],
    align=True,
)


class Accounts(NamedTuple):
    """`RunView` explains the arrays that policies see."""

    horizon: int
    timed: bool  # whether any resource is given back
    endless: bool  # whether all are, so that nothing has to last for the horizon
    totals: NDArray[Any]
    counts: Integers
    pending: Integers
    budget: Floats
    used: Floats
    capacity: Floats
    in_use: Floats
    in_use_error: Floats  # (d,) what rounding took from `in_use`, so that none of it leaks
    peak: Floats  # (d,)
    asked: Floats  # (d,) under capacity, the sum of what all requests were priced on,
    quoted: Floats  # (d,) and of what that would have cost them
    estimates: Floats  # their running sum, over all requests
    sampled: Floats  # likewise of what samples hold: the size of the reward, and each priced use


def new_accounts(configurations: int, limits: Floats, held: NDArray[Any], horizon: int) -> Accounts:
    """`limits` (d,) are capacities where `held` (d,) is true, and otherwise budgets."""
    kinds, resources = held.tolist(), len(limits)
    totals = np.zeros(1, TOTALS)
    totals[0]["outlook"] = FIRST_OUTLOOK if all(kinds) else horizon
    totals[0]["first_time"] = np.nan
    return Accounts(
        horizon=horizon,
        timed=any(kinds),
        endless=all(kinds),
        totals=totals,
        counts=np.zeros(configurations, np.int64),
        pending=np.zeros(configurations, np.int64),
        budget=np.array(limits, np.float64),
        used=np.zeros(resources),
        capacity=np.where(held, limits, np.inf),
        in_use=np.zeros(resources),
        in_use_error=np.zeros(resources),
        peak=np.zeros(resources),
        asked=np.zeros(resources),
        quoted=np.zeros(resources),
        estimates=means.new_sums(1),
        sampled=means.new_sums(1 + resources),
    )


@inlined
def is_held(accounts: Accounts, j: int) -> bool:
    """Whether resource j is given back."""
    return accounts.timed and accounts.capacity[j] < np.inf


@inlined
def has_room(accounts: Accounts, j: int, amount: float) -> bool:
    if is_held(accounts, j):
        return accounts.in_use[j] + amount <= accounts.capacity[j] * (1.0 + TOLERANCE)
    return accounts.used[j] + amount <= accounts.budget[j]


@inlined
def spend(accounts: Accounts, reward: float, consumption: Floats, wanted: bool) -> None:
    """Book a request that fits. `wanted` is a factor, as a branch on it can't be predicted."""
    totals = accounts.totals[0]
    totals.reward += reward * wanted
    totals.accepted += wanted
    for j in range(len(consumption)):
        if not is_held(accounts, j):
            accounts.used[j] += consumption[j] * wanted


@inlined
def change_in_use(accounts: Accounts, j: int, change: float) -> None:
    """Add to what is in use, keeping the sum's rounding error by Knuth's two-sum."""
    before = accounts.in_use[j]
    total = before + change
    taken = total - before
    error = accounts.in_use_error[j] + ((before - (total - taken)) + (change - taken))
    after = max(0.0, total + error)
    accounts.in_use[j] = after
    accounts.in_use_error[j] = error - (after - total)
    accounts.peak[j] = max(accounts.peak[j], after)


@inlined
def move_clock(accounts: Accounts, time: float) -> None:
    """What is in use meanwhile counts as used, in resource-time."""
    totals = accounts.totals[0]
    for j in range(len(accounts.used)):
        accounts.used[j] += accounts.in_use[j] * (time - totals.time)
    totals.time = time


@inlined
def note_the_quote(accounts: Accounts, priced: Floats, price: Floats) -> None:
    for j in range(len(price)):
        accounts.asked[j] += priced[j]
        accounts.quoted[j] += priced[j] * price[j]


@inlined
def follow_the_pace(accounts: Accounts, estimate: float) -> None:
    """After an arrival, budget each capacity in resource-time, at the rate of arrivals so far.

    A mean stay is added to the time gone by, or a first burst would seem to have no capacity.
    """
    totals = accounts.totals[0]
    means.add(accounts.estimates[0], estimate, np.inf)
    offered = totals.time - totals.first_time + means.mean(accounts.estimates[0])
    if offered > 0.0:
        over_the_horizon = offered / totals.period * accounts.horizon
        for j in range(len(accounts.budget)):
            if is_held(accounts, j):
                accounts.budget[j] = accounts.capacity[j] * over_the_horizon
    if accounts.endless and 2 * totals.period > totals.outlook:
        totals.outlook *= 2
