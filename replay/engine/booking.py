"""How the engine opens a run's accounts, and what it books in them."""

import numpy as np
from numpy.typing import NDArray

from policies.accounts import TOTALS, Accounts
from policies.helpers import means, regression
from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined
from policies.helpers.departures import TOLERANCE

_FIRST_OUTLOOK = 1024  # periods. It matters only until half as many are over.
_RING, _IN_ALL_RINGS = 1024, 2**17  # the latest outcomes that are kept


def new_accounts(
    configurations: int,
    limits: Floats,
    held: NDArray[np.bool_],
    horizon: int,
    classes: int,
    late: bool,
) -> Accounts:
    """`limits` (d,) are capacities where `held` (d,) is true, and otherwise budgets."""
    kinds, resources = held.tolist(), len(limits)
    cells = max(classes, int(late)), configurations
    rings = configurations, (1 + resources) * late
    room = min(_RING, max(_RING // 16, _IN_ALL_RINGS // (configurations * (1 + resources))))
    totals = np.zeros(1, TOTALS)
    totals["horizon"] = horizon
    totals["outlook"] = _FIRST_OUTLOOK if all(kinds) else horizon
    totals["first_time"] = np.nan
    return Accounts(
        totals=totals,
        held=np.array(kinds),
        timed=any(kinds),
        endless=all(kinds),
        late=late,
        by_cell=late or classes > 0,
        counts=np.zeros(configurations, np.int64),
        pending=np.zeros(configurations, np.int64),
        budget=np.array(limits, np.float64),
        used=np.zeros(resources),
        capacity=np.where(held, limits, np.inf),
        in_use=np.zeros(resources),
        in_use_error=np.zeros(resources),
        peak=np.zeros(resources),
        estimates=means.new_sums(1),
        sampled=means.new_sums(1 + resources),
        class_counts=np.zeros(cells[0], np.int64),
        served=np.zeros(cells, np.int64),
        awaited=np.zeros((*cells, 2), np.int64),
        fits=regression.new_fits(*cells, (1 + resources) * late),
        worst_losses=np.zeros(cells),
        settled=np.zeros(resources),
        outcomes=np.zeros((*rings, room, 4)),
        outcome_counts=np.zeros(rings, np.int64),
        tried=np.zeros(configurations),
        failed=np.zeros(configurations),
        unretried=np.zeros(configurations),
        barred=np.zeros((max(classes, 1), configurations)),
    )


@inlined
def is_held(accounts: Accounts, j: int) -> bool:
    """`timed` is tested first, so that the compiler can drop the lookup from a budget's loop."""
    return accounts.timed and accounts.held[j]


@inlined
def is_late(accounts: Accounts) -> bool:
    """Likewise, `by_cell` is tested first."""
    return accounts.by_cell and accounts.late


@inlined
def has_room(accounts: Accounts, j: int, amount: float) -> bool:
    if is_held(accounts, j):
        return accounts.in_use[j] + amount <= accounts.capacity[j] * (1.0 + TOLERANCE)
    return accounts.used[j] + amount <= accounts.budget[j]


@inlined
def spend(accounts: Accounts, reward: float, consumption: Floats, wanted: bool) -> None:
    """Book a request that fits. Multiplying by `wanted` avoids an unpredictable branch.

    A quoted use is reserved in the same way, but a quoted reward earns nothing.
    """
    totals = accounts.totals[0]
    if not is_late(accounts):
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
    """Move to `time`. Whatever is in use until then is added to `used`, in resource-time."""
    totals = accounts.totals[0]
    for j in range(len(accounts.used)):
        accounts.used[j] += accounts.in_use[j] * (time - totals.time)
    totals.time = time


@inlined
def rebudget_capacities(accounts: Accounts, estimate: float) -> None:
    """After an arrival, budget each capacity in resource-time, at the rate of arrivals so far.

    A mean stay is added to the elapsed time. Otherwise a burst at the start would get no budget.
    """
    totals = accounts.totals[0]
    means.add(accounts.estimates[0], estimate, np.inf)
    offered = totals.time - totals.first_time + means.mean(accounts.estimates[0])
    if offered > 0.0:
        over_the_horizon = offered / totals.period * totals.horizon
        for j in range(len(accounts.budget)):
            if is_held(accounts, j):
                accounts.budget[j] = accounts.capacity[j] * over_the_horizon
    if accounts.endless and 2 * totals.period > totals.outlook:
        totals.outlook *= 2
