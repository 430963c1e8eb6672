"""The stays that hold capacity, in the order in which they end."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.base import Stay
from policies.helpers.arrays import Floats, lengthened
from policies.helpers.compiled import inlined
from policies.helpers.departures import Departures, new_departures, pop, push, with_room

# The scalars of a `Stay`, with its start in place of its duration.
_STAY = np.dtype(
    [
        *((name, np.int64) for name in ("configuration", "tag", "context")),
        *((name, np.float64) for name in ("reward", "estimate", "start")),
    ]
)


class Holdings(NamedTuple):
    departures: Departures
    stays: NDArray[Any]  # (slots,)
    consumptions: Floats  # (slots, d)


def new_holdings(resources: int, room: int) -> Holdings:
    return Holdings(new_departures(room), np.zeros(room, _STAY), np.zeros((room, resources)))


def doubled(holdings: Holdings) -> Holdings:
    departures, stays, consumptions = holdings
    room = 2 * len(stays)
    return Holdings(
        with_room(departures, room), lengthened(stays, room), lengthened(consumptions, room)
    )


@inlined
def is_full(holdings: Holdings) -> bool:
    return holdings.departures.size[0] == len(holdings.stays)


@inlined
def add(holdings: Holdings, stay: Stay, start: float, end: float) -> None:
    slot = push(holdings.departures, end)
    entry = holdings.stays[slot]
    entry["configuration"] = stay.configuration
    entry["reward"] = stay.reward
    entry["estimate"] = stay.estimate
    entry["start"] = start
    entry["tag"] = stay.tag
    entry["context"] = stay.context
    for j in range(len(stay.consumption)):
        holdings.consumptions[slot, j] = stay.consumption[j]


@inlined
def remove_first(holdings: Holdings) -> Stay:
    """The stay that ends first."""
    end = holdings.departures.ends[0]
    slot = pop(holdings.departures)
    entry, use = holdings.stays[slot], holdings.consumptions[slot]
    duration = end - entry.start
    return Stay(
        entry.configuration, entry.reward, use, entry.estimate, duration, entry.tag, entry.context
    )
