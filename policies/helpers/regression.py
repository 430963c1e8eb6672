"""Running least-squares lines of the truth on its quote, by Welford's updates.

A fit is one row of numbers, so that compiled code can keep it, and snapshots can save it.
"""

import numpy as np

from policies.helpers.arrays import Floats, Integers, indices
from policies.helpers.compiled import compiled, inlined

# The count, the two means, and the sums of the centred squares and products.
COUNT, QUOTE, TRUTH, QUOTE_SQUARES, PRODUCTS, TRUTH_SQUARES = range(6)
INTERCEPT, SLOPE = range(2)  # of a line
_ABOVE = 1e-6  # of the mean reward: far more than rounding, so that a reward beats a price of 0


def new_fits(*shape: int) -> Floats:
    return np.zeros((*shape, 6))


@inlined
def add(fit: Floats, quote: float, truth: float) -> None:
    fit[COUNT] += 1.0
    quote_step, truth_step = quote - fit[QUOTE], truth - fit[TRUTH]
    fit[QUOTE] += quote_step / fit[COUNT]
    fit[TRUTH] += truth_step / fit[COUNT]
    fit[QUOTE_SQUARES] += quote_step * (quote - fit[QUOTE])
    fit[PRODUCTS] += quote_step * (truth - fit[TRUTH])
    fit[TRUTH_SQUARES] += truth_step * (truth - fit[TRUTH])


@compiled
def add_unquoted(fits: Floats, truths: Floats, classes: Integers) -> None:
    """Add `truths` (N, K, 1 + d), which are NaN where not known, to their classes' fits."""
    for i, k, row in indices(*truths.shape):
        if not np.isnan(truths[i, k, row]):
            add(fits[classes[i], k, row], 0.0, truths[i, k, row])


def lines_of(fits: Floats) -> Floats:
    """(..., 2) the INTERCEPT and SLOPE of each. Where all quotes were equal, the line is level."""
    varies = fits[..., QUOTE_SQUARES] > 0.0
    slopes = fits[..., PRODUCTS] * varies / np.where(varies, fits[..., QUOTE_SQUARES], 1.0)
    return np.stack([fits[..., TRUTH] - slopes * fits[..., QUOTE], slopes], axis=-1)


@inlined
def bounded_slope(
    slope: float, quote: float, truth: float, lowest: float, highest: float, worst_loss: float
) -> float:
    """For a reward's line through the mean `quote` and `truth`, between those extreme quotes.

    Where the truth is convex in its quote, the best line foretells losses that never come. It is
    then tilted about the means, until it stays above the `worst_loss` that did come, or above 0.
    """
    room = truth - worst_loss - _ABOVE * abs(truth)
    fall = slope * (quote - (lowest if slope > 0.0 else highest))
    return slope * room / fall if 0.0 < room < fall else slope


@inlined
def corrected(line: Floats, quote: float, is_use: bool) -> float:
    """The line's value at `quote`. No use is below 0."""
    value = line[INTERCEPT] + line[SLOPE] * quote
    return max(value, 0.0) if is_use else value
