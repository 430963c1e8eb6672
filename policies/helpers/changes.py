"""Finding where a configuration's late outcomes changed, and fitting lines to those since."""

import math

import numpy as np

from policies.helpers import regression
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled, inlined
from policies.helpers.regression import COUNT, PRODUCTS, QUOTE, QUOTE_SQUARES, TRUTH, TRUTH_SQUARES

# The numbers of an outcome, in `Accounts.outcomes`.
CLASS, PERIOD, QUOTED, TRUE = range(4)
_CLEAR = 5.0  # standard errors; every plan tests each of a thousand places
_LEAST = 10  # outcomes on each side of a change
_NOTICEABLE = 1e-3  # of the level; smaller changes are ignored, however certain


@inlined
def _slope(fit: Floats) -> float:
    return fit[PRODUCTS] / fit[QUOTE_SQUARES] if fit[QUOTE_SQUARES] > 0.0 else 0.0


@inlined
def _latest_change(
    errors: Floats, count: float, total: float, variance: float, floor: float
) -> tuple[int, float, float]:
    """How many of the `errors`, which are the latest first, clearly differ from the rest of `count`
    with that `total` and `variance`; or 0. Also their sum and variance.
    """
    found, best = (0, 0.0, 0.0), _CLEAR**2
    own = squares = 0.0
    for n in range(1, min(len(errors), int(count) - _LEAST) + 1):
        own += errors[n - 1]
        squares += errors[n - 1] ** 2
        spread, step = squares / n - (own / n) ** 2, own / n - (total - own) / (count - n)
        score = step**2 / (max(spread, variance, floor) * (1 / n + 1 / (count - n)))
        if n >= _LEAST and score > best:
            found, best = (n, own, spread), score
    return found


@compiled
def since_the_last(
    fits: Floats, outcomes: Floats, counts: Integers, since: int
) -> tuple[Floats, Floats]:
    """`fits`, with only the outcomes after each row's last change and from period `since` on. And
    (K, 1 + d) whether those lie clearly above the lines of all outcomes (1) or below them (-1).

    Only the latest outcomes are kept. If a change is older than those, they still differ from the
    rest, and stand for all that came after it.
    """
    result, moves = fits.copy(), np.zeros(counts.shape)
    room = outcomes.shape[2]
    errors = np.empty(room)
    for k, row in np.ndindex(len(counts), counts.shape[1]):
        latest, known, recent = counts[k, row] - 1, min(counts[k, row], room), 0
        for i in range(known):
            each = outcomes[k, row, (latest - i) % room]
            fit = fits[int(each[CLASS]), k, row]
            errors[i] = each[TRUE] - fit[TRUTH] - _slope(fit) * (each[QUOTED] - fit[QUOTE])
            recent += each[PERIOD] >= since
        count = squares = level = 0.0
        for fit in fits[:, k, row]:
            count += fit[COUNT]
            squares += fit[TRUTH_SQUARES] - _slope(fit) * fit[PRODUCTS]
            level = max(level, abs(fit[TRUTH]))
        floor, kept, total, variance = (_NOTICEABLE * level) ** 2, 0, 0.0, squares / count
        while True:
            found = _latest_change(errors[: kept or known], kept or count, total, variance, floor)
            if not found[0]:
                break
            kept, total, variance = found
        if kept and total**2 > 4 * kept * variance:
            moves[k, row] = math.copysign(1.0, total)
        if kept or since > 0:
            result[:, k, row] = 0.0
            for i in range(min(kept or known, recent)):
                each = outcomes[k, row, (latest - i) % room]
                regression.add(result[int(each[CLASS]), k, row], each[QUOTED], each[TRUE])
    return result, moves


@compiled
def drop_what_differs(earlier: Floats, fits: Floats) -> None:
    """Empty the `earlier` fits of each configuration and row whose means clearly aren't today's."""
    for k, row in np.ndindex(fits.shape[1], fits.shape[2]):
        weights = steps = squares = freedom = 0.0
        for c in range(len(fits)):
            old, new = earlier[c, k, row], fits[c, k, row]
            if old[COUNT] and new[COUNT]:
                weight = old[COUNT] * new[COUNT] / (old[COUNT] + new[COUNT])
                weights += weight
                steps += weight * (new[TRUTH] - old[TRUTH])
                squares += old[TRUTH_SQUARES] + new[TRUTH_SQUARES]
                freedom += old[COUNT] + new[COUNT] - 2.0
        if freedom >= _LEAST and steps**2 > _CLEAR**2 * weights * squares / freedom:
            earlier[:, k, row] = 0.0
