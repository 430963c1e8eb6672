"""Simulated clusters that all meet the real requests, each under a price rule of its own.

A set of shadows is stored as the bits of one integer. A shadow's copy of a request that is really
admitted ends when the real one does. The other copies are kept here, until their predicted ends.
"""

from typing import NamedTuple

import numpy as np

from policies.adaptive.rehearsal import Retired
from policies.helpers import departures as heap
from policies.helpers.arrays import Floats, Integers, lengthened
from policies.helpers.compiled import inlined

Shadows = Retired


class Clusters(NamedTuple):
    in_use: Floats  # (d, shadows) shares of each capacity
    departures: heap.Departures
    shares: Floats  # (slots, d) that a request holds
    holders: Integers  # (slots,) the shadows that admitted it


def new_clusters(count: int, resources: int) -> Clusters:
    return Clusters(
        in_use=np.zeros((resources, count)),
        departures=heap.new_departures(0),
        shares=np.zeros((0, resources)),
        holders=np.zeros(0, np.int64),
    )


def with_room(clusters: Clusters, room: int) -> Clusters:
    return clusters._replace(
        departures=heap.with_room(clusters.departures, room),
        shares=lengthened(clusters.shares, room),
        holders=lengthened(clusters.holders, room),
    )


@inlined
def change_in_use(clusters: Clusters, holders: int, shares: Floats, sign: float) -> None:
    for j in range(len(shares)):
        change = sign * shares[j]
        for shadow in range(clusters.in_use.shape[1]):
            clusters.in_use[j, shadow] += change if holders >> shadow & 1 else 0.0


@inlined
def free_by(clusters: Clusters, time: float) -> None:
    while heap.any_ends_by(clusters.departures, time):
        slot = heap.pop(clusters.departures)
        change_in_use(clusters, clusters.holders[slot], clusters.shares[slot], -1.0)


@inlined
def end_at(clusters: Clusters, holders: int, shares: Floats, end: float) -> None:
    """If the heap is full, as after loading an older Controller, the request ends at once."""
    if clusters.departures.size[0] == len(clusters.holders):
        change_in_use(clusters, holders, shares, -1.0)
        return
    slot = heap.push(clusters.departures, end)
    clusters.holders[slot] = holders
    for j in range(len(shares)):
        clusters.shares[slot, j] = shares[j]
