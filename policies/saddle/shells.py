"""Nested shells of samples around a price. Each lists those whose decision may change near it.

A sample's slack at a centre c is (r - c.a) / sum of a_j / B_j, where B is the run's budget. If its
size is at least a radius, the sample has the same decision at every price in the box
|p_j - c_j| B_j <= radius. It is then settled: summed if it is admitted there, and dropped if not.

Shell 0 lists every sample. Each further shell is cut from the one before, and lists about a
quarter of its samples. Real requests come in few sizes, so a large class of them may tie at the
price, which then moves far along that tie and hardly across it. No box could settle them. Such a
class gets a shell that settles it alone, and bounds only what its members cost: a slab.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import called, inlined
from policies.helpers.hints import short_loops
from policies.helpers.keyed import JITTER
from policies.saddle.passes import about_nth_smallest

MOST_SHELLS = 40  # a box and a slab for each factor of 4 in 2^40 samples
_SHRINK = 4  # each shell lists this many times fewer samples; it affects only the speed
_CANCELLED = 8.0  # a sum has lost a digit once this many times its value was taken out of it
_ROUNDING = 1e-14

_STATUS = np.dtype(
    [
        ("innermost", np.int64),
        # For `incremental`.
        ("replacements", np.int64),  # how many of the reservoir's are taken in
        ("work", np.float64),  # what a solve has lately cost beyond its first try, in samples
        ("missed", np.bool_),  # whether the problem at hand is being solved again
    ],
    align=True,
)
# The rows of `Shells.regions`.
CENTRE, _DIRECTION, _UNITS = range(3)


class Shells(NamedTuple):
    status: NDArray[Any]  # one record
    order: NDArray[np.int32]  # (K, capacity) the samples, so that each shell lists the first few
    place: NDArray[np.int32]  # (K, capacity) where each sample is in `order`
    listed: Integers  # (shells, K)
    # (shells, K, 2, 1 + d) the sum of the admitted samples that a shell is the first to settle,
    # and of those that the reservoir has since taken out of that sum.
    sums: Floats
    # (shells, 3, d + 1) the centre and then the radius; a slab's direction and then 1, or else 0;
    # and 1 / B. The centre of shell 0 is the latest solution's price, where the next is cut.
    regions: Floats


def new_shells(configurations: int, resources: int) -> Shells:
    status = np.zeros(1, _STATUS)
    status["missed"] = True  # there is no price to cut around yet
    return Shells(
        status=status,
        order=np.zeros((configurations, 0), np.int32),
        place=np.zeros((configurations, 0), np.int32),
        listed=np.zeros((MOST_SHELLS, configurations), np.int64),
        sums=np.zeros((MOST_SHELLS, configurations, 2, resources + 1)),
        regions=np.zeros((MOST_SHELLS, 3, resources + 1)),
    )


def with_capacity(shells: Shells, capacity: int) -> Shells:
    order, place = np.zeros((2, len(shells.order), capacity), np.int32)
    order[:, : shells.order.shape[1]] = shells.order
    place[:, : shells.order.shape[1]] = shells.place
    return shells._replace(order=order, place=place)


@inlined
def size_of(shells: Shells, shell: int) -> int:
    size = 0
    for k in range(len(shells.order)):
        size += shells.listed[shell, k]
    return size


@inlined
def contains(shells: Shells, shell: int, price: Floats) -> bool:
    """Whether the samples that it settles have those decisions at `price`."""
    region = shells.regions[shell]
    farthest = across = 0.0
    for j in range(len(price)):
        move = price[j] - region[CENTRE, j]
        farthest = max(farthest, abs(move) / region[_UNITS, j])
        across += move * region[_DIRECTION, j]
    return (abs(across) if region[_DIRECTION, -1] else farthest) <= region[CENTRE, -1]


@inlined
def _margin_and_size(region: Floats, values: Floats, k: int, i: Any) -> tuple[float, float]:
    short_loops()
    margin = values[k, 0, 0, np.uint64(i)]
    size = 0.0
    for j in range(values.shape[2] - 1):
        use = values[k, 0, j + 1, np.uint64(i)]
        margin -= region[CENTRE, j] * use
        size += region[_UNITS, j] * use
    return margin, size


@inlined
def _slack(region: Floats, values: Floats, k: int, i: Any) -> float:
    """NaN for a sample that a slab can't settle, as its uses are in other proportions."""
    short_loops()
    margin, size = _margin_and_size(region, values, k, i)
    slack = margin / size
    for j in range(values.shape[2] - 1 if region[_DIRECTION, -1] else 0):
        use = values[k, 0, j + 1, np.uint64(i)]
        slack = np.nan if abs(use - size * region[_DIRECTION, j]) > _ROUNDING * use else slack
    return slack if values[k, 0, 0, np.uint64(i)] > 0.0 else -np.inf


@inlined
def _move(shells: Shells, k: int, sample: int, to: int) -> None:
    """Swap `sample` with the one at place `to`."""
    at, other = shells.place[k, sample], shells.order[k, to]
    shells.order[k, at] = other
    shells.place[k, other] = at
    shells.order[k, to] = sample
    shells.place[k, sample] = to


@inlined
def insert(shells: Shells, k: int, sample: int, values: Floats, row: Any, i: int) -> None:
    """Take a sample inward from shell 0 until one settles it. It is values[row, 0, :, i]."""
    for shell in range(1, shells.status[0].innermost + 1):
        slack = _slack(shells.regions[shell], values, row, i)
        if abs(slack) >= shells.regions[shell, CENTRE, -1]:
            for j in range(values.shape[2] if slack > 0.0 else 0):
                shells.sums[shell, k, 0, j] += values[row, 0, j, i]
            return
        _move(shells, k, sample, shells.listed[shell, k])
        shells.listed[shell, k] += 1


@inlined
def withdraw(shells: Shells, k: int, sample: int, values: Floats, row: Any, i: int) -> None:
    """Undo `insert`. A shell whose sum would no longer be accurate is dropped."""
    status, listed, sums = shells.status[0], shells.listed, shells.sums
    shell = status.innermost
    while shells.place[k, sample] >= listed[shell, k]:
        shell -= 1
    if shell < status.innermost and _slack(shells.regions[shell + 1], values, row, i) > 0.0:
        for j in range(values.shape[2]):
            sums[shell + 1, k, 0, j] -= values[row, 0, j, i]
            sums[shell + 1, k, 1, j] += values[row, 0, j, i]
            if not sums[shell + 1, k, 1, j] <= _CANCELLED * sums[shell + 1, k, 0, j]:
                status.innermost = shell
    for outward in range(shell, 0, -1):
        listed[outward, k] -= 1
        _move(shells, k, sample, listed[outward, k])


@inlined
def _orient_along_a_tie(shells: Shells, shell: int, values: Floats) -> float:
    """Make the shell a slab if many like samples tie. Returns the share that it can then settle."""
    region, size = shells.regions[shell], size_of(shells, shell - 1)
    stride = 1 + size // 64
    probed = tied = alike = 0
    for k in range(len(shells.order)):
        for i in range(0, shells.listed[shell - 1, k], stride):
            sample = np.int64(shells.order[k, i])
            margin, scale = _margin_and_size(region, values, k, sample)
            probed += 1
            if abs(margin) < 4.0 * JITTER * values[k, 0, 0, sample]:
                if tied == 0:
                    for j in range(values.shape[2] - 1):
                        region[_DIRECTION, j] = values[k, 0, j + 1, sample] / scale
                    region[_DIRECTION, -1] = 1.0
                tied += 1
                alike += not np.isnan(_slack(region, values, k, sample))
    # A box that lists a quarter has room for a smaller class. Ties of many classes fix the price.
    if 8 * tied > probed and 3 * alike > tied:
        return alike / probed
    region[_DIRECTION, -1] = 0.0
    return 1.0


@called
def cut(shells: Shells, values: Floats, budget: Floats) -> None:
    """Add an inner shell, around the latest solution's price."""
    status, listed, sums, regions = shells.status, shells.listed, shells.sums, shells.regions
    order, place = shells.order, shells.place
    outer = status[0].innermost
    shell = status[0].innermost = outer + 1
    region = regions[shell]
    for j in range(len(budget)):
        region[CENTRE, j] = regions[0, CENTRE, j]
        region[_UNITS, j] = 1.0 / budget[j]
    for k in range(0 if outer else len(order)):
        for i in range(listed[0, k]):
            order[k, i] = i
    share = _orient_along_a_tie(shells, shell, values)

    slacks = np.empty(size_of(shells, outer))
    at = 0
    for k in range(len(order)):
        for i in range(listed[outer, k]):
            slacks[at + i] = _slack(region, values, k, np.int64(order[k, i]))
        at += listed[outer, k]
    radius = region[CENTRE, -1] = about_nth_smallest(slacks, share * len(slacks) / _SHRINK)

    # These loops have no branch on a slack, which couldn't be predicted.
    at = 0
    for k in range(len(order)):
        for j in range(values.shape[2]):
            total = 0.0
            for i in range(listed[outer, k]):
                slack, value = slacks[at + i], values[k, 0, j, np.uint64(order[k, i])]
                total += value * ((slack >= radius) & (slack > 0.0))
            sums[shell, k, 0, j] = total
            sums[shell, k, 1, j] = 0.0
        near = 0
        for i in range(listed[outer, k]):
            order[k, i], order[k, near] = order[k, near], order[k, i]
            near += not abs(slacks[at + i]) >= radius
        for i in range(listed[outer, k]):
            place[k, np.uint64(order[k, i])] = i
        listed[shell, k] = near
        at += listed[outer, k]
