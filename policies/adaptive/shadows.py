"""Simulated clusters that all meet the real requests, each under a price rule of its own.

A set of shadows is stored as the bits of one integer. A shadow's copy of a request that is really
admitted ends when the real one does. The other copies are kept here, until their predicted ends.
"""

from collections import namedtuple
from typing import NamedTuple

import numpy as np

from policies.adaptive.rehearsal import Retired
from policies.helpers import departures as heap
from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined

# Pickles of formats 2 and 3 name these.
Shadows = Retired
Clusters = namedtuple("Clusters", "in_use departures shares holders")


class ShadowClusters(NamedTuple):
    in_use: Floats  # (d, shadows) shares of each capacity
    # A request's record is the shadows that admitted it, and its amounts the shares that it holds.
    departures: heap.Departures


def new_clusters(count: int, resources: int) -> ShadowClusters:
    return ShadowClusters(np.zeros((resources, count)), heap.new_departures(0, np.int64, resources))


@inlined
def change_in_use(clusters: ShadowClusters, holders: int, shares: Floats, sign: float) -> None:
    for j in range(len(shares)):
        change = sign * shares[j]
        for shadow in range(clusters.in_use.shape[1]):
            clusters.in_use[j, shadow] += change if holders >> shadow & 1 else 0.0


@inlined
def free_by(clusters: ShadowClusters, time: float) -> None:
    departures = clusters.departures
    while heap.any_ends_by(departures, time):
        slot = heap.pop(departures)
        change_in_use(clusters, departures.records[slot], departures.amounts[slot], -1.0)


@inlined
def end_at(clusters: ShadowClusters, holders: int, shares: Floats, end: float) -> None:
    """If the heap is full, as after loading an older Controller, the request ends at once."""
    if heap.has_no_room(clusters.departures):
        change_in_use(clusters, holders, shares, -1.0)
    else:
        clusters.departures.records[heap.push(clusters.departures, end, shares)] = holders
