"""The waiting jobs in the order of arrival, and finding the next that could start.

A job keeps its place when others leave. In an overload, a pass would look in vain at the same
thousands of jobs again and again. So each block of places remembers what such a look has shown:
among its jobs up to some width, no estimate is below some bound. That holds until they are moved.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import apart, inlined

GONE = -1  # in place of a slot
_BLOCK, _BLOCKS = 32, 32  # places in a block, and blocks in a section
_SECTION = _BLOCK * _BLOCKS
_WIDTHS = 64  # classes of shares of a capacity, four to a doubling
_LEAST_ROOM = 8 * _SECTION
_MARKS = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("first", "stop", "count"),
            *("seen_stop", "seen"),  # likewise of those that a pass looks at
        )
    ]
)


class Waiting(NamedTuple):
    marks: NDArray[Any]  # one record
    # By place.
    slots: Integers
    estimates: Floats
    shares: Floats  # (room, d) of each capacity; infinite where a job is gone
    # (d, widths, blocks or sections) the bounds, or 0 where nothing is known.
    by_block: Floats
    by_section: Floats


class Wanted(NamedTuple):
    """A job whose `shares` are within `free`, and that is either short enough or within `spare`."""

    free: Floats  # (d,)
    spare: Floats  # (d,)
    longest: float


def new_waiting(resources: int, room: int = _LEAST_ROOM) -> Waiting:
    bounds = (np.zeros((resources, _WIDTHS, room // size)) for size in (_BLOCK, _SECTION))
    by_place = np.empty(room, np.int64), np.empty(room), np.empty((room, resources))
    return Waiting(np.zeros(1, _MARKS), *by_place, *bounds)


def with_more_room(waiting: Waiting, places: Integers) -> Waiting:
    """`places`, by slot, is kept up to date."""
    first, stop, count, _, _ = waiting.marks.item()
    kept = first + np.flatnonzero(waiting.slots[first:stop] != GONE)
    new = new_waiting(waiting.shares.shape[1], _LEAST_ROOM * (1 + 2 * count // _LEAST_ROOM))
    new.marks[0] = 0, count, count, 0, 0
    for name in ("slots", "estimates", "shares"):
        getattr(new, name)[:count] = getattr(waiting, name)[kept]
    places[new.slots[:count]] = np.arange(count)
    return new


@inlined
def length(waiting: Waiting) -> int:
    return waiting.marks[0]["count"]


@inlined
def is_full(waiting: Waiting) -> bool:
    return waiting.marks[0].stop == len(waiting.slots)


@inlined
def append(waiting: Waiting, slot: int, estimate: float, use: Floats, capacity: Floats) -> int:
    marks = waiting.marks[0]
    at = marks.stop
    waiting.slots[at], waiting.estimates[at] = slot, estimate
    for j in range(len(use)):
        waiting.shares[at, j] = use[j] / capacity[j]
    marks["stop"], marks["count"] = at + 1, marks["count"] + 1
    return at


@inlined
def _clear(waiting: Waiting, at: int) -> None:
    waiting.slots[at] = GONE
    for j in range(waiting.shares.shape[1]):
        waiting.shares[at, j] = np.inf


@inlined
def remove(waiting: Waiting, at: int) -> None:
    marks = waiting.marks[0]
    _clear(waiting, at)
    marks["count"] -= 1
    marks["seen"] -= at < marks.seen_stop
    while marks.first < marks.stop and waiting.slots[marks.first] == GONE:
        marks["first"] += 1


@inlined
def stop_of_the_oldest(waiting: Waiting, depth: int, places: Integers) -> int:
    """Where the first `depth` jobs end. If they lie far apart, they are moved together first."""
    marks = waiting.marks[0]
    marks["seen_stop"] = max(marks.seen_stop, marks.first)
    while marks.seen < depth and marks.seen_stop < marks.stop:
        marks["seen"] += waiting.slots[marks.seen_stop] != GONE
        marks["seen_stop"] += 1
    if marks.seen_stop - marks.first > 2 * marks.seen + _BLOCK // 2:
        _close_up(waiting, places)
    return marks.seen_stop


@inlined
def _close_up(waiting: Waiting, places: Integers) -> None:
    marks = waiting.marks[0]
    first = marks.seen_stop
    for at in range(marks.seen_stop - 1, marks.first - 1, -1):
        if waiting.slots[at] != GONE:
            first -= 1
            waiting.slots[first], waiting.estimates[first] = (
                waiting.slots[at],
                waiting.estimates[at],
            )
            for j in range(waiting.shares.shape[1]):
                waiting.shares[first, j] = waiting.shares[at, j]
            places[waiting.slots[first]] = first
    marks["first"] = first
    _forget(
        waiting.by_block, first // _BLOCK, (marks.seen_stop - 1) // _BLOCK, marks.stop // _BLOCK
    )
    _forget(
        waiting.by_section,
        first // _SECTION,
        (marks.seen_stop - 1) // _SECTION,
        marks.stop // _SECTION,
    )


@inlined
def _forget(bounds: Floats, first: int, last: int, unfilled: int) -> None:
    """Nothing is ever learnt of a block that is still to be filled."""
    for j in range(len(bounds) if first < unfilled else 0):
        for width in range(_WIDTHS):
            for block in range(first, min(last + 1, unfilled)):
                bounds[j, width, block] = 0.0


@inlined
def _width(share: float) -> int:
    """It goes by the leading bits, so it never falls as the share rises."""
    steps: Any = (np.float64(share).view(np.int64) >> 50) - (np.float64(1.0).view(np.int64) >> 50)
    return min(max(steps + _WIDTHS - 1, 0), _WIDTHS - 1)


@inlined
def _scan(waiting: Waiting, start: int, stop: int, wanted: Wanted) -> int:
    for place in range(start, stop):
        at = np.uint64(place)
        fits = in_the_spare = True
        for j in range(np.uint64(len(wanted.free))):
            fits &= waiting.shares[at, j] <= wanted.free[j]
            in_the_spare &= waiting.shares[at, j] <= wanted.spare[j]
        if fits & (in_the_spare | (waiting.estimates[at] <= wanted.longest)):
            return place
    return stop


@inlined
def _learn_of_a_block(waiting: Waiting, j: int, width: int, block: int) -> None:
    bound = np.inf
    for at in range(max(block * _BLOCK, waiting.marks[0].first), (block + 1) * _BLOCK):
        if waiting.slots[at] != GONE and _width(waiting.shares[at, j]) <= width:
            bound = min(bound, waiting.estimates[at])
    waiting.by_block[j, width, block] = bound


@inlined
def _learn_of_a_section(waiting: Waiting, j: int, width: int, section: int) -> None:
    bound = np.inf
    for block in range(
        max(section * _BLOCKS, waiting.marks[0].first // _BLOCK), (section + 1) * _BLOCKS
    ):
        bound = min(bound, waiting.by_block[j, width, block])
    waiting.by_section[j, width, section] = bound


@inlined
def first_wanted(waiting: Waiting, start: int, stop: int, wanted: Wanted) -> int:
    """Its place from `start` on, or else `stop`."""
    if stop - start <= 4 * _BLOCK:
        return _scan(waiting, start, stop, wanted)
    return _search(waiting, start, stop, wanted)


@apart
def _search(waiting: Waiting, start: int, stop: int, wanted: Wanted) -> int:
    """The bounds are those of the scarcest resource."""
    j, filled = 0, waiting.marks[0].stop
    for other in range(len(wanted.free)):
        j = other if wanted.free[other] < wanted.free[j] else j
    wide, narrow = _width(wanted.free[j]), _width(min(wanted.free[j], wanted.spare[j]))
    longest = min(wanted.longest, np.finfo(np.float64).max)
    for section in range(start // _SECTION, (stop - 1) // _SECTION + 1):
        bounds = waiting.by_section
        if bounds[j, wide, section] > longest and bounds[j, narrow, section] == np.inf:
            continue
        first, last = max(start, section * _SECTION), min(stop, (section + 1) * _SECTION) - 1
        for block in range(first // _BLOCK, last // _BLOCK + 1):
            bounds = waiting.by_block
            if bounds[j, wide, block] > longest and bounds[j, narrow, block] == np.inf:
                continue
            end = min(stop, (block + 1) * _BLOCK)
            found = _scan(waiting, max(start, block * _BLOCK), end, wanted)
            if found < end:
                return found
            for width in (wide, narrow):
                if (block + 1) * _BLOCK <= filled:
                    _learn_of_a_block(waiting, j, width, block)
        for width in (wide, narrow):
            if (section + 1) * _SECTION <= filled:
                _learn_of_a_section(waiting, j, width, section)
    return stop
