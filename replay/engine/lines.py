"""Jobs in the order of a time, with ties in the order in which they came."""

from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats, Integers, lengthened
from policies.helpers.compiled import inlined
from policies.helpers.hints import move


class Line(NamedTuple):
    """Its places run from `first` to `stop`. At least half of its room should be free."""

    first: Integers  # (1,)
    stop: Integers  # (1,)
    times: Floats  # (room,)
    slots: Integers  # (room,) where each job is kept


def new_line(room: int) -> Line:
    first, stop = np.zeros((2, 1), np.int64)
    return Line(first, stop, np.zeros(room), np.zeros(room, np.int64))


def with_room(line: Line, room: int) -> Line:
    return line._replace(times=lengthened(line.times, room), slots=lengthened(line.slots, room))


@inlined
def first_time(line: Line) -> float:
    return line.times[line.first[0]] if line.stop[0] > line.first[0] else np.inf


@inlined
def _move(line: Line, target: int, source: int, count: int) -> None:
    if count:
        move(line.times, target, source, count)
        move(line.slots, target, source, count)


@inlined
def _place_after(line: Line, time: float) -> int:
    """Of the first job with a later time. The search has no branch to mispredict."""
    low, count = line.first[0], line.stop[0] - line.first[0]
    while count > 1:
        half = count >> 1
        low += half * (line.times[np.uint64(low + half - 1)] <= time)
        count -= half
    return low + (count > 0 and line.times[np.uint64(low)] <= time)


@inlined
def insert(line: Line, time: float, slot: int) -> None:
    if line.stop[0] == len(line.times):
        _move(line, 0, line.first[0], line.stop[0] - line.first[0])
        line.first[0], line.stop[0] = 0, line.stop[0] - line.first[0]
    at = _place_after(line, time)
    _move(line, at + 1, at, line.stop[0] - at)
    line.times[at], line.slots[at] = time, slot
    line.stop[0] += 1


@inlined
def remove(line: Line, time: float, slot: int) -> None:
    first = at = line.first[0]
    if line.slots[first] != slot:
        at = _place_after(line, time) - 1
        while line.slots[at] != slot:
            at -= 1
    _move(line, first + 1, first, at - first)
    line.first[0] += 1
