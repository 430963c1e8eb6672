"""Vectorised passes over samples: pricing a column, and screening.

Screening shrinks a problem around a price. Samples that are clearly admitted there are summed into
one, those clearly rejected are dropped, and those near the threshold stay. Whatever the small
problem admits the whole one can admit too, so its value is a lower bound; one pass over all the
samples at its price gives the upper bound.

`values` and `sizes` are those of `Samples`, and with classes each cell counts as a configuration.
`work` is scratch space from `workspace`.
"""

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import called, compiled, compiled_sum, inlined
from policies.helpers.hints import borrowed, short_loops
from policies.samples import Pieces

_PROBE_RANK = 12  # the band is read off this order statistic of a strided probe
_TIE = 1e-12  # samples this close to the threshold are always near it


@called
def workspace(values: Floats, sizes: Integers) -> Floats:
    """A row of margins for each option, and a last row for closeness."""
    short_loops()
    longest = 1
    for size in sizes:
        longest = max(longest, size)
    return np.empty((values.shape[1] + 1, longest))


@inlined
def _fill_margins(values: Floats, k: int, size: int, price: Floats, work: Floats) -> None:
    """Fill `work` with the margins r - p.a. At most one option of a sample stays positive."""
    options = values.shape[1]
    for o in range(options):
        first = price[0]
        for i in range(size):
            work[o, i] = values[k, o, 0, i] - first * values[k, o, 1, i]
        for j in range(1, len(price)):
            each = price[j]
            for i in range(size):
                work[o, i] -= each * values[k, o, j + 1, i]
    if options == 1:
        return
    for i in range(size):
        best = 0.0
        second = -np.inf
        winner = -1
        scale = 1e-300
        for o in range(options):
            margin, reward = work[o, i], values[k, o, 0, i]
            scale = max(scale, abs(reward) + reward - margin)
            second = max(second, min(best, margin))
            if margin > best:
                best, winner = margin, o
            work[o, i] = 0.0
        if winner >= 0:
            work[winner, i] = best
        work[options, i] = (best - second) / scale


@inlined
def _closeness(values: Floats, k: int, size: int, price: Floats, work: Floats) -> None:
    """Fill the margins, and the last row with the relative distances to another decision."""
    _fill_margins(values, k, size, price, work)
    if values.shape[1] == 1:
        for i in range(size):
            reward = values[k, 0, 0, i]
            work[1, i] = abs(work[0, i]) / (abs(reward) + reward - work[0, i] + 1e-300)


@compiled_sum
def _add_admitted(values: Floats, k: int, size: int, work: Floats, totals: Floats) -> None:
    for o in range(values.shape[1]):
        for row in range(values.shape[2]):
            total = 0.0
            for i in range(size):
                value = values[k, o, row, i]
                total += value if work[o, i] > 0.0 else 0.0
            totals[k, row] += total


@compiled
def admitted(values: Floats, sizes: Integers, price: Floats, work: Floats, means: Floats) -> None:
    """Fill `means` (K, 1 + d) with the mean reward and consumption admitted at `price`."""
    short_loops()
    values, sizes, price, work, means = borrowed((values, sizes, price, work, means))
    for k in range(len(sizes)):
        for row in range(means.shape[1]):
            means[k, row] = 0.0
        _fill_margins(values, k, sizes[k], price, work)
        _add_admitted(values, k, sizes[k], work, means)
        share = 1.0 / max(sizes[k], 1)
        for row in range(means.shape[1]):
            means[k, row] *= share


@inlined
def pool(means: Floats, pieces: Pieces) -> None:
    """Make the first rows of `means` those of whole cells. The pieces come in their order."""
    short_loops()
    done = 0  # cells
    for piece, cell in enumerate(pieces.cells):
        for row in range(means.shape[1]):
            before = means[cell, row] if cell < done else 0.0
            means[cell, row] = before + pieces.weights[piece] * means[piece, row]
        done = cell + 1


@inlined
def best_cell(
    means: Floats, first: int, stop: int, price: Floats, budget: Floats, bonus: Floats
) -> tuple[int, float]:
    """Which of those cells gives the highest objective at `price`, and that objective."""
    short_loops()
    best, highest = first, -np.inf
    for cell in range(first, stop):
        value = means[cell, 0] + bonus[cell]
        for j in range(len(price)):
            value += price[j] * (budget[j] - means[cell, j + 1])
        if value > highest:
            best = cell
        highest = max(highest, value)
    return best, highest


@inlined
def objective(means: Floats, shares: Floats, price: Floats, budget: Floats, bonus: Floats) -> float:
    """The saddle objective at `price`, from the `means` admitted there."""
    short_loops()
    configurations = len(bonus) // len(shares)
    total = 0.0
    for c in range(len(shares)):
        first = c * configurations
        total += (
            shares[c] * best_cell(means, first, first + configurations, price, budget, bonus)[1]
        )
    return total


@called
def about_nth_smallest(numbers: Floats, n: float) -> float:
    """The size that about `n` of the `numbers` fall under, from a strided probe."""
    short_loops()
    if n >= len(numbers):
        return np.inf
    smallest = np.empty(_PROBE_RANK)
    for at in range(_PROBE_RANK):
        smallest[at] = np.inf
    for i in range(0, len(numbers), max(1, int(n / _PROBE_RANK))):
        size = abs(numbers[i])
        at = _PROBE_RANK - 1
        if size < smallest[at]:
            while at > 0 and smallest[at - 1] > size:
                smallest[at] = smallest[at - 1]
                at -= 1
            smallest[at] = size
    return smallest[-1]


@inlined
def _band(work: Floats, size: int, keep: float) -> float:
    """The closeness that about `keep` of the samples fall under."""
    return max(about_nth_smallest(work[-1][:size], keep), _TIE)


@called
def _split(
    values: Floats, k: int, size: int, band: float, work: Floats, small: Floats, near: Integers
) -> None:
    """Add configuration k to `small`: the clearly admitted to column 0, the near ones after it.

    Near samples past the capacity are summed into earlier ones. That is still a restriction of
    the whole problem, and it loses nothing when they are ties.
    """
    short_loops()
    options = values.shape[1]
    rows = values.shape[2]
    room = small.shape[3] - 1
    slot = near[k] % room
    places = np.empty(size + 1, np.uint64)
    found = np.uint64(0)
    for i in range(size):  # listed first, as a branch on this can't be predicted
        places[found] = i
        found += np.uint64(work[options, i] <= band)
    for place in places[:found]:
        for o in range(options):
            work[o, place] = 0.0
            for row in range(rows):
                small[k, o, row, np.uint64(slot + 1)] += values[k, o, row, place]
        slot = slot + 1 if slot + 1 < room else 0
    near[k] += int(found)
    _add_admitted(values, k, size, work, small[:, 0, :, 0])


@compiled
def bands(values: Floats, sizes: Integers, price: Floats, share: float) -> Floats:
    """(K,) the closeness to `price` that about `share` of each configuration falls under."""
    work = workspace(values, sizes)
    widths = np.empty(len(sizes))
    for k in range(len(sizes)):
        _closeness(values, k, sizes[k], price, work)
        widths[k] = _band(work, sizes[k], share * sizes[k])
    return widths


@compiled
def screen_block(
    values: Floats, sizes: Integers, price: Floats, widths: Floats, small: Floats, near: Integers
) -> None:
    """Add one block of a long problem to `small`, counting its near samples in `near`."""
    work = workspace(values, sizes)
    for k in range(len(sizes)):
        _closeness(values, k, sizes[k], price, work)
        _split(values, k, sizes[k], widths[k], work, small, near)


@compiled
def rescale(small: Floats, near: Integers, sizes: Integers) -> Integers:
    """Make means over `small` equal means over the whole problem, and return its sizes."""
    short_loops()
    kept = np.empty_like(near)
    for k in range(len(sizes)):
        kept[k] = min(near[k] + 1, small.shape[3])
        factor = kept[k] / max(sizes[k], 1)
        for o in range(small.shape[1]):
            for row in range(small.shape[2]):
                for i in range(kept[k]):
                    small[k, o, row, i] *= factor
    return kept


@called
def screen(
    values: Floats, sizes: Integers, price: Floats, reach: float, work: Floats
) -> tuple[Floats, Integers]:
    """The small problem that keeps about reach * sqrt(N) samples of each configuration."""
    short_loops()
    longest = work.shape[1]
    room = int(min(longest, 2.0 * reach * np.sqrt(longest)))
    small = np.zeros((len(sizes), values.shape[1], values.shape[2], room + 1))
    near = np.zeros(len(sizes), np.int64)
    for k in range(len(sizes)):
        _closeness(values, k, sizes[k], price, work)
        band = _band(work, sizes[k], reach * np.sqrt(sizes[k]))
        _split(values, k, sizes[k], band, work, small, near)
    return small, rescale(small, near, sizes)
