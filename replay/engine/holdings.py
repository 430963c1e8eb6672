"""The requests that hold capacity, until they give it back."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.base import Stay
from policies.helpers.arrays import Floats, lengthened
from policies.helpers.compiled import inlined
from policies.helpers.departures import Departures, new_departures, pop, push, with_room
from replay.engine.accounts import Accounts, change_in_use, is_held, move_clock


class Holder(NamedTuple):
    """An admitted request."""

    configuration: int
    reward: float
    estimate: float
    start: float
    tag: int  # the rule's


_HOLDER = np.dtype(list(Holder.__annotations__.items()))


class Holdings(NamedTuple):
    departures: Departures
    holders: NDArray[Any]  # by slot
    amounts: Floats  # (slots, d)


def new_holdings(resources: int) -> Holdings:
    return Holdings(new_departures(0), np.zeros(0, _HOLDER), np.zeros((0, resources)))


def doubled(holdings: Holdings) -> Holdings:
    room = max(64, 2 * len(holdings.holders))
    return Holdings(
        with_room(holdings.departures, room),
        lengthened(holdings.holders, room),
        lengthened(holdings.amounts, room),
    )


@inlined
def is_full(holdings: Holdings) -> bool:
    return holdings.departures.size[0] == len(holdings.holders)


@inlined
def take(accounts: Accounts, consumption: Floats) -> None:
    for j in range(len(consumption)):
        if is_held(accounts, j):
            change_in_use(accounts, j, consumption[j])


@inlined
def expect_back(holdings: Holdings, holder: Holder, consumption: Floats, end: float) -> None:
    slot = push(holdings.departures, end)
    entry = holdings.holders[slot]
    entry["configuration"] = holder.configuration
    entry["reward"] = holder.reward
    entry["estimate"] = holder.estimate
    entry["start"] = holder.start
    entry["tag"] = holder.tag
    for j in range(len(consumption)):
        holdings.amounts[slot, j] = consumption[j]


@inlined
def give_back(holdings: Holdings, accounts: Accounts, now: float) -> Stay:
    """End the request that ends first, which it does by `now`."""
    end = holdings.departures.ends[0]
    move_clock(accounts, min(end, now))
    slot = pop(holdings.departures)
    for j in range(len(accounts.in_use)):
        if is_held(accounts, j):
            change_in_use(accounts, j, -holdings.amounts[slot, j])
    holder = holdings.holders[slot]
    duration = end - holder.start
    return Stay(
        holder.configuration,
        holder.reward,
        holdings.amounts[slot],
        holder.estimate,
        duration,
        holder.tag,
    )
