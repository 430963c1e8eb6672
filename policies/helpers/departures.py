"""A heap of the requests that are held, by the time at which they end.

Each request has a slot, which is its row in whatever arrays the heap's owner keeps about it.
"""

from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import inlined

TOLERANCE = 1e-9  # a request fits if it passes a capacity by no more than this share
_ROUNDING = 2 * np.finfo(np.float64).eps


class Departures(NamedTuple):
    size: Integers  # (1,) how many are held
    ends: Floats  # (room,) the heap
    slots: Integers  # (room,) the slot of each heap entry, and after those the free slots


def new_departures(room: int) -> Departures:
    return Departures(np.zeros(1, np.int64), np.zeros(room), np.arange(room))


def with_room(departures: Departures, room: int) -> Departures:
    grown = new_departures(room)
    had = len(departures.ends)
    grown.size[:] = departures.size
    grown.ends[:had] = departures.ends
    grown.slots[:had] = departures.slots
    return grown


@inlined
def over_by(now: float, first_time: float) -> float:
    """The latest end that counts as `now`: start + (end - start) may round to more than end."""
    return now + _ROUNDING * max(abs(now), abs(first_time))


@inlined
def any_ends_by(departures: Departures, time: float) -> bool:
    return (departures.size[0] > 0) & (departures.ends[0] <= time)


@inlined
def push(departures: Departures, end: float) -> int:
    """Add a request, for which there must be room, and return its slot."""
    ends, slots, at = departures.ends, departures.slots, departures.size[0]
    slot = slots[at]
    departures.size[0] += 1
    while at > 0:
        parent = (at - 1) >> 1
        if ends[parent] <= end:
            break
        ends[at] = ends[parent]
        slots[at] = slots[parent]
        at = parent
    ends[at] = end
    slots[at] = slot
    return slot


@inlined
def pop(departures: Departures) -> int:
    """Remove the request that ends first, and return its slot."""
    ends = departures.ends
    slots = departures.slots
    size = departures.size[0] - 1
    freed, end, slot = slots[0], ends[size], slots[size]
    at = 0
    child = 1
    while child < size:
        child += (child + 1 < size) & (ends[child + 1] < ends[child])
        if end <= ends[child]:
            break
        ends[at] = ends[child]
        slots[at] = slots[child]
        at = child
        child = 2 * child + 1
    ends[at] = end
    slots[at] = slot
    slots[size] = freed
    departures.size[0] = size
    return freed
