"""Many simulated clusters that all meet the real requests, each under a price rule of its own.

They share one heap of departures, and every loop over them is vectorised, so that a hundred cost
little more than one. Shadow 0 admits whatever fits.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers import departures as heap
from policies.helpers.arrays import Floats, lengthened
from policies.helpers.compiled import inlined


class Shadows(NamedTuple):
    departures: heap.Departures
    shares: Floats  # (slots, d) of each capacity, that a request holds
    admitted: NDArray[np.uint8]  # (slots, shadows) who holds it
    in_use: Floats  # (d, shadows) shares
    fullness: Floats  # (shadows,) the highest share in use, were the request at hand admitted


def new_shadows(count: int, resources: int) -> Shadows:
    return Shadows(
        departures=heap.new_departures(0),
        shares=np.zeros((0, resources)),
        admitted=np.zeros((0, count), np.uint8),
        in_use=np.zeros((resources, count)),
        fullness=np.zeros(count),
    )


def with_room(shadows: Shadows, room: int) -> Shadows:
    return shadows._replace(
        departures=heap.with_room(shadows.departures, room),
        shares=lengthened(shadows.shares, room),
        admitted=lengthened(shadows.admitted, room),
    )


@inlined
def _book(shadows: Shadows, slot: int, sign: float) -> None:
    row: Any = np.uint64(slot)  # unsigned, or a check of the index keeps the loop from vectorising
    for j in range(len(shadows.in_use)):
        change = sign * shadows.shares[row, j]
        for s in range(len(shadows.fullness)):
            shadows.in_use[j, s] += change * shadows.admitted[row, s]


@inlined
def meet(shadows: Shadows, over_by: float, shares: Floats) -> None:
    """Free what has ended, and work out each shadow's fullness with a request of these shares."""
    while heap.any_ends_by(shadows.departures, over_by):
        _book(shadows, heap.pop(shadows.departures), -1.0)
    for s in range(len(shadows.fullness)):
        shadows.fullness[s] = 0.0
    for j in range(len(shares)):
        share = shares[j]
        for s in range(len(shadows.fullness)):
            shadows.fullness[s] = max(shadows.fullness[s], shadows.in_use[j, s] + share)


@inlined
def hold(shadows: Shadows, takers: NDArray[np.uint8], shares: Floats, end: float) -> None:
    slot = heap.push(shadows.departures, end)
    row: Any = np.uint64(slot)
    for j in range(len(shares)):
        shadows.shares[row, j] = shares[j]
    for s in range(len(takers)):
        shadows.admitted[row, s] = takers[s]
    _book(shadows, slot, 1.0)
