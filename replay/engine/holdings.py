"""The stays that hold capacity, in the order in which they end."""

import numpy as np

from policies.accounts import Accounts
from policies.base import Stay
from policies.helpers.compiled import compiled, inlined
from policies.helpers.departures import Departures, new_departures, pop, push
from replay.engine import booking

# The scalars of a `Stay`, with its start in place of its duration.
_STAY = np.dtype(
    [
        *((name, np.int64) for name in ("configuration", "tag", "context", "group")),
        *((name, np.float64) for name in ("reward", "estimate", "start")),
        ("job", np.int64),  # its slot in any queue
    ]
)


def new_holdings(resources: int, room: int) -> Departures:
    return new_departures(room, _STAY, resources)


@inlined
def _end_at(holdings: Departures, stay: Stay, start: float, end: float, job: int) -> None:
    entry = holdings.records[push(holdings, end, stay.consumption)]
    entry["configuration"] = stay.configuration
    entry["reward"] = stay.reward
    entry["estimate"] = stay.estimate
    entry["start"] = start
    entry["tag"] = stay.tag
    entry["context"] = stay.context
    entry["group"] = stay.group
    entry["job"] = job


end_at = compiled(_end_at)  # for a live stay, once it is released


@inlined
def _change_in_use(accounts: Accounts, stay: Stay, sign: float) -> None:
    for j in range(len(stay.consumption)):
        if booking.is_held(accounts, j):
            booking.change_in_use(accounts, j, sign * stay.consumption[j])


@inlined
def hold(holdings: Departures, accounts: Accounts, stay: Stay, duration: float, job: int) -> None:
    """Start a stay now. A live one has an infinite duration, and is held until it is released."""
    _change_in_use(accounts, stay, 1.0)
    if duration < np.inf:
        now = accounts.totals[0].time
        _end_at(holdings, stay, now, now + duration, job)


@inlined
def job_of_first(holdings: Departures) -> int:
    return holdings.records[holdings.slots[0]].job


@inlined
def give_back_first(holdings: Departures, accounts: Accounts) -> Stay:
    """End the stay that ends first."""
    end = holdings.ends[0]
    slot = pop(holdings)
    entry, use = holdings.records[slot], holdings.amounts[slot]
    k, duration = entry.configuration, end - entry.start
    stay = Stay(
        k, entry.reward, use, entry.estimate, duration, entry.tag, entry.context, entry.group
    )
    _change_in_use(accounts, stay, -1.0)
    return stay
