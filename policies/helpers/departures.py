"""A heap of requests by the time at which they end, with a record and some amounts for each."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from policies.helpers.arrays import Floats, Integers, lengthened
from policies.helpers.compiled import inlined
from policies.helpers.hints import short_loops

TOLERANCE = 1e-9  # a request fits if it passes a capacity by no more than this share
_ROUNDING = 2 * np.finfo(np.float64).eps


class Departures(NamedTuple):
    size: Integers  # (1,) how many are held
    ends: Floats  # (room,) the heap
    slots: Integers  # (room,) the slot of each heap entry, and after those the free slots
    # By slot. Older pickles lack these.
    records: NDArray[Any] = np.zeros(0)
    amounts: Floats = np.zeros((0, 0))


def new_departures(room: int, record: DTypeLike, amounts: int) -> Departures:
    by_slot = np.zeros(room, record), np.zeros((room, amounts))
    return Departures(np.zeros(1, np.int64), np.zeros(room), np.arange(room), *by_slot)


def with_room(departures: Departures, room: int) -> Departures:
    size, ends, slots, records, amounts = departures
    slots = np.append(slots, np.arange(len(slots), room))
    return Departures(
        size.copy(),
        lengthened(ends, room),
        slots,
        lengthened(records, room),
        lengthened(amounts, room),
    )


@inlined
def has_no_room(departures: Departures) -> bool:
    return departures.size[0] == len(departures.ends)


@inlined
def over_by(now: float, first_time: float) -> float:
    """The latest end that counts as `now`: start + (end - start) may round to more than end."""
    return now + _ROUNDING * max(abs(now), abs(first_time))


@inlined
def any_ends_by(departures: Departures, time: float) -> bool:
    return (departures.size[0] > 0) & (departures.ends[0] <= time)


@inlined
def push(departures: Departures, end: float, amounts: Floats) -> int:
    """Add a request, for which there must be room, and return its slot."""
    short_loops()
    ends, slots, at = departures.ends, departures.slots, departures.size[0]
    slot = slots[at]
    departures.size[0] += 1
    for j in range(len(amounts)):
        departures.amounts[slot, j] = amounts[j]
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
    """Remove the request that ends first, and return its slot, which is now the first free."""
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
