"""Sharing what is learnt between cells: a mean is shrunk toward its class plus its configuration.

The model has random effects: level + class + configuration + cell. How widely each kind of effect
varies is estimated from the same means (empirical Bayes). So where classes say nothing their cells
are pooled, and where they say much each cell keeps its own mean.
"""

import numpy as np

from policies.helpers.arrays import Floats, indices
from policies.helpers.compiled import called, inlined
from policies.helpers.hints import short_loops

_ROUNDS = 8  # of backfitting: a fixed number, as the effects only have to be roughly right
_PRIOR = 1.0  # each guessed variance counts as this many effects


@inlined
def _fit_rows(
    means: Floats, weights: Floats, others: Floats, prior: float, effects: Floats, doubts: Floats
) -> None:
    """Fill each row's effect and its posterior variance, given the effects of the columns."""
    short_loops()
    for row in range(len(effects)):
        total, precision = 0.0, 1.0 / prior
        for column in range(len(others)):
            total += weights[row, column] * (means[row, column] - others[column])
            precision += weights[row, column]
        effects[row] = total / precision
        doubts[row] = 1.0 / precision


@inlined
def _variance_of(effects: Floats, doubts: Floats, last: float, guess: float) -> float:
    """MacKay's update, in which an effect counts as far as the data decide it."""
    short_loops()
    squares, decided = _PRIOR * guess, _PRIOR
    for at in range(len(effects)):
        squares += effects[at] ** 2
        decided += 1.0 - doubts[at] / last
    return squares / decided


@inlined
def _weigh(counts: Floats, noise: Floats, of_cells: float, weights: Floats) -> None:
    short_loops()
    for c in range(len(counts)):
        for k in range(counts.shape[1]):
            weights[c, k] = counts[c, k] / (counts[c, k] * of_cells + noise[c, k])


@called
def shrunk(
    means: Floats, counts: Floats, awaited: Floats, noise: Floats, guess: Floats
) -> tuple[Floats, Floats]:
    """Each cell's posterior mean, and what its variance will be once the `awaited` are known too.

    All are (C, K). `noise` is the variance of one observation, and `guess` that of the classes'
    effects, the configurations' and the cells'. Those are positive.
    """
    short_loops()
    classes, configurations = means.shape
    of_classes, of_configurations, of_cells = guess
    a, a_doubts = np.zeros(classes), np.zeros(classes)
    b, b_doubts = np.zeros(configurations), np.zeros(configurations)
    weights, centred = np.empty_like(means), np.empty_like(means)
    level = 0.0
    for _ in range(_ROUNDS):
        _weigh(counts, noise, of_cells, weights)
        total = weight = 0.0
        for c, k in indices(classes, configurations):
            total += weights[c, k] * (means[c, k] - a[c] - b[k])
            weight += weights[c, k]
        level = total / weight if weight > 0.0 else 0.0
        for c, k in indices(classes, configurations):
            centred[c, k] = means[c, k] - level
        _fit_rows(centred.T, weights.T, a, of_configurations, b, b_doubts)
        if classes == 1:  # its effect is the level, and a cell's is its configuration's
            of_configurations = _variance_of(b, b_doubts, of_configurations, guess[1])
            continue
        _fit_rows(centred, weights, b, of_classes, a, a_doubts)
        squares, decided = _PRIOR * guess[2], _PRIOR
        for c, k in indices(classes, configurations):
            own = of_cells * weights[c, k]
            squares += (own * (centred[c, k] - a[c] - b[k])) ** 2
            decided += own * max(0.0, 1.0 - weights[c, k] * (a_doubts[c] + b_doubts[k]))
        of_cells = squares / decided
        of_classes = _variance_of(a, a_doubts, of_classes, guess[0])
        of_configurations = _variance_of(b, b_doubts, of_configurations, guess[1])

    posterior, doubts = np.empty_like(means), np.empty_like(means)
    _weigh(counts, noise, of_cells, weights)
    for c, k in indices(classes, configurations):
        own = of_cells * weights[c, k]
        posterior[c, k] = level + own * centred[c, k] + (1.0 - own) * (a[c] + b[k])
        doubts[c, k] = counts[c, k] + awaited[c, k]
    _weigh(doubts, noise, of_cells, weights)
    _fit_rows(centred.T, weights.T, a, of_configurations, b, b_doubts)
    if classes > 1:
        _fit_rows(centred, weights, b, of_classes, a, a_doubts)
    for c, k in indices(classes, configurations):
        borrowed = 1.0 - of_cells * weights[c, k]
        doubts[c, k] = borrowed * of_cells + borrowed**2 * (a_doubts[c] + b_doubts[k])
    return posterior, doubts
