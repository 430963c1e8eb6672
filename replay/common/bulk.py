"""The bulk of a trace: all of it, but for a few rows that lie far before or after the others."""

from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats

MOST_OUTSIDE = 2**16  # rows at each end
_FEW = 0.05  # and as a share of all rows
_SPARSE = 10.0  # they come this many times more slowly than the others
_MATERIAL = 0.1  # and stretch the span by more than this share


class Bulk(NamedTuple):
    """The places and the times of its first row and its last."""

    first: int
    last: int
    start: float
    end: float


def rows_to_look_at(count: int) -> int:
    """At each end of so many."""
    return 1 + min(MOST_OUTSIDE, max(int(_FEW * count), count >= 10))


def bulk_of(earliest: Floats, latest: Floats, count: int) -> Bulk:
    """From the sorted times of at least the `rows_to_look_at` at each end."""
    few = rows_to_look_at(count)
    head, tail = earliest[:few], latest[::-1][:few]
    if (inner := tail[-1] - head[-1]) <= 0:
        return Bulk(0, count - 1, float(head[0]), float(tail[0]))
    usual_gap = inner / (count + 1 - 2 * few)
    slow = _SPARSE * usual_gap * np.arange(few)

    def outside(distances: Floats) -> int:
        rows = int(np.argmax(distances - slow))
        return rows if distances[rows] > _MATERIAL * usual_gap * count else 0

    early, late = outside(head - head[0]), outside(tail[0] - tail)
    return Bulk(early, count - 1 - late, float(head[early]), float(tail[late]))
