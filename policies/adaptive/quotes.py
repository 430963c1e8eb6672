"""What configurations earn when outcomes are late: their quotes, corrected by what is settled.

Each cell gets a line for its reward and for each use, from the outcomes since the last change. The
line's height at the cell's mean quote is shrunk by `effects`: a reward as it is, and a use by its
logarithm, so that effects multiply. A rejected request tells nothing, so optimism goes into the
lines, and admission shares it. Requests in flight count as known, and a cell that the budget can
pay for only a few times gets no optimism.
"""

import math
from typing import Any

import numpy as np

from policies.adaptive.blocks import GROUPS
from policies.adaptive.cells import Estimate, Memory
from policies.adaptive.effects import shrunk
from policies.adaptive.forecast import Forecast
from policies.adaptive.optimism import optimism, variances
from policies.adaptive.rehearsal import Retired
from policies.base import Plan, RunView
from policies.helpers import changes, keyed, regression
from policies.helpers.arrays import Floats, Integers, indices
from policies.helpers.compiled import called, compiled, inlined
from policies.helpers.hints import short_loops
from policies.helpers.regression import (
    COUNT,
    INTERCEPT,
    PRODUCTS,
    QUOTE,
    QUOTE_SQUARES,
    SLOPE,
    TRUTH,
    TRUTH_SQUARES,
)
from policies.helpers.schedules import round_robin

Quotes = Retired

# These were chosen together, on llm-routing and on other draws of `make bench-routing`'s family.
# Halving or doubling one moved the mean CR there by 0.006 at most.
_REWARD_GUESS = np.array([0.25, 0.25, 0.06])  # as shares of the variance of all rewards
_USE_GUESS = np.array([0.25, 1.0, 0.1])  # of the logarithm of the truth over the quote
_OPTIMISM = 0.35  # times the bonus of MOSS
# More for a reward, which the classes share. Without it, a lone class locks in on a bad start.
_SHARED_OPTIMISM = 0.5
_EXPLORED = 0.25  # of the budget that is left, the most that optimism plans for one configuration
_MARGIN = 2.0  # standard deviations of the bills in flight, which are set aside too
_PRIOR = 3.0  # a guessed slope or variance counts as this many outcomes
_FIRST_TRY = 0.002  # of a budget, the most that is spent on a configuration before any is compared
_LEAST_USE = 0.01  # of its quote, for a cell that has used nothing so far


def first_look(run: RunView) -> Plan:
    """See a quote of the configuration whose turn it is, and serve the request if it is cheap."""
    most = run.budget * max(_FIRST_TRY, 2 / run.horizon)
    lines = np.zeros((*run.fits.shape[:3], 2))
    lines[:, :, 0, INTERCEPT] = lines[:, :, 1:, SLOPE] = 1.0
    price = np.where(run.held, 0.0, 1 / most / run.resources)
    return round_robin(run, observe_only=False)._replace(price=price, correction=lines)


def corrected(run: RunView, forecast: Forecast, memory: Memory, capacity: Floats) -> Estimate:
    """`capacity` (d,) is what each request is offered of the resources that are given back."""
    cells, held, periods = forecast.cells, run.held, run.horizon - run.period
    samples = cells.sorted(memory, forecast.shares(run)).samples
    fits, past, course, is_worse = _evidence(run, forecast)
    awaited = run.awaited[cells.order].astype(float)
    quotes = _moments(samples.values, samples.sizes, fits.shape)
    tries = samples.shares * run.outlook / run.configurations
    losses = run.worst_losses[cells.order]
    left, room = (np.where(held, np.inf, run.budget - each) for each in (run.settled, run.used))
    lines, owed, affordable = _lines(fits, past, awaited, quotes, losses, tries, left)
    _correct(samples.values, samples.sizes, lines, room, course)
    # The last requests must fit beside reservations too, however much of those comes back.
    budget = np.where(held, capacity, np.maximum(np.minimum(left - owed, room), 0) / periods)
    share = np.maximum(affordable.sum(axis=0), 0) * _EXPLORED / periods
    shift = np.zeros(len(samples.sizes))
    return Estimate(samples, budget, shift, lines=lines, is_worse=is_worse, affordable=share)


def _evidence(run: RunView, forecast: Forecast) -> tuple[Floats, Floats, Floats, Any]:
    """The fits of the outcomes that still hold, and of the history's; the course of the season from
    here on; and which configurations have got worse. With seasons, only what is near now holds.
    """
    past, start, stop, since = forecast.past, 0, forecast.past.size, 0
    course = past.course(past.first_ahead(run), past.size, GROUPS)
    if past.is_seasonal:
        now, reach = past.first_ahead(run), max(past.size // (2 * GROUPS), 1)
        start, stop = max(now - reach, 0), min(now + reach, past.size)
        since = run.period - run.horizon // GROUPS
        near = past.course(start, stop, 1)
        course = np.divide(course, near, out=np.ones_like(course), where=near > 0)
    fits, moves = changes.since_the_last(run.fits, run.outcomes, run.outcome_counts, since)
    fits = fits[forecast.cells.order]
    earlier = np.zeros(fits.shape)
    if past.size:
        regression.add_unquoted(earlier, past.rows[start:stop], past.classes[start:stop])
        changes.drop_what_differs(earlier, fits)
    return fits, earlier, course, (moves[:, 0] < 0) | (moves[:, 1:] > 0).any(axis=1)


@compiled
def _moments(values: Floats, sizes: Integers, shape: tuple[int, ...]) -> Floats:
    """(C, K, 1 + d, 4) the mean, variance, lowest and highest of each cell's quotes."""
    moments = np.zeros((shape[0], shape[1], shape[2], 4))
    for c, k, row in indices(shape[0], shape[1], shape[2]):
        quotes = values[c * shape[1] + k, 0, row, : sizes[c * shape[1] + k]]
        total = squares = 0.0
        lowest = highest = quotes[0]
        for quote in quotes:  # about the first, so that equal quotes have exactly their mean
            total += quote - quotes[0]
            squares += (quote - quotes[0]) ** 2
            lowest, highest = min(lowest, quote), max(highest, quote)
        moments[c, k, row, 2], moments[c, k, row, 3] = lowest, highest
        moments[c, k, row, 0] = quotes[0] + total / len(quotes)
        moments[c, k, row, 1] = max(0.0, squares / len(quotes) - (total / len(quotes)) ** 2)
    return moments


@inlined
def _ratio(fit: Floats, otherwise: float) -> float:
    return fit[TRUTH] / fit[QUOTE] if fit[QUOTE] > 0.0 and fit[TRUTH] >= 0.0 else otherwise


@called
def _observed(fits: Floats, past: Floats, quotes: Floats, is_use: bool) -> Floats:
    """For one reward or use, (5, C, K): each cell's count, its mean truth at its mean quote, the
    sum of squares about its line, the line's slope, and the value that the quote alone suggests.

    Slopes are pooled within a configuration. For a use they are in proportion to the cell's mean.
    """
    short_loops()
    classes, configurations = fits.shape[:2]
    quoted = truth = 0.0
    for c, k in indices(classes, configurations):
        quoted += fits[c, k, COUNT] * fits[c, k, QUOTE] + past[c, k, COUNT] * quotes[c, k, 0]
        truth += fits[c, k, COUNT] * fits[c, k, TRUTH] + past[c, k, COUNT] * past[c, k, TRUTH]
    usual = truth / quoted if quoted > 0.0 and truth > 0.0 else 1.0
    result = np.zeros((5, classes, configurations))
    for k in range(configurations):
        products = squares = 0.0
        for c in range(classes):
            scale = _ratio(fits[c, k], usual) if is_use else usual
            prior = _PRIOR * scale**2 * quotes[c, k, 1] / classes
            products += scale * fits[c, k, PRODUCTS] + prior
            squares += scale**2 * fits[c, k, QUOTE_SQUARES] + prior
        common = products / squares if squares > 0.0 else 1.0
        for c in range(classes):
            fit, earlier, quote = fits[c, k], past[c, k], quotes[c, k, 0]
            slope = common * (_ratio(fit, usual) if is_use else usual)
            prior = 10 * _PRIOR * quotes[c, k, 1]  # a cell's own slope takes ten times the evidence
            if fit[QUOTE_SQUARES] > 0.0:
                slope = (fit[PRODUCTS] + prior * slope) / (fit[QUOTE_SQUARES] + prior)
            count = fit[COUNT] + earlier[COUNT]
            total = fit[COUNT] * (fit[TRUTH] + slope * (quote - fit[QUOTE]))
            about = fit[TRUTH_SQUARES] - slope * (2 * fit[PRODUCTS] - slope * fit[QUOTE_SQUARES])
            result[0, c, k] = count
            result[1, c, k] = (total + earlier[COUNT] * earlier[TRUTH]) / max(count, 1.0)
            result[2, c, k] = max(about, 0.0) + earlier[TRUTH_SQUARES]
            result[3, c, k] = slope
            result[4, c, k] = usual * quote
    return result


@called
def _uses(observed: Floats, awaited: Floats) -> tuple[Floats, Floats, Floats]:
    """(C, K) each cell's mean use, the variance of its logarithm, and that of one outcome's."""
    counts, means, squares, _, suggested = observed
    logs, relative, scales = np.zeros(counts.shape), np.zeros(counts.shape), suggested.copy()
    for c, k in indices(*counts.shape):
        if not scales[c, k] > 0.0:  # quoted as free, so only its own outcomes can say otherwise
            scales[c, k] = max(means[c, k], 0.0)
        if counts[c, k] and scales[c, k] > 0.0:
            mean = max(means[c, k], _LEAST_USE * scales[c, k] / counts[c, k])
            logs[c, k] = math.log(mean / scales[c, k])
            relative[c, k] = squares[c, k] / mean**2
    noise = variances(counts, relative, 0.25, _PRIOR)
    uses, doubts = shrunk(logs, counts, awaited, noise, _USE_GUESS.copy())
    for c, k in indices(*counts.shape):
        uses[c, k] = scales[c, k] * math.exp(uses[c, k])
    return uses, doubts, noise


@called
def _rewards(observed: Floats, awaited: Floats) -> tuple[Floats, Floats, Floats]:
    """Like `_uses`, with the variances of the rewards themselves."""
    counts, means, squares, _, suggested = observed
    errors = np.zeros(counts.shape)
    count = total = size = 0.0
    for c, k in indices(*counts.shape):
        errors[c, k] = means[c, k] - suggested[c, k] if counts[c, k] else 0.0
        count += counts[c, k]
        total += squares[c, k] + counts[c, k] * errors[c, k] ** 2
        size += suggested[c, k] ** 2 / counts.size
    # Before the first outcomes, rewards are taken to vary by a quarter of their size.
    spread = (total + _PRIOR * size / 16) / (count + _PRIOR) or 1.0
    noise = variances(counts, squares, spread, _PRIOR)
    rewards, doubts = shrunk(errors, counts, awaited, noise, _REWARD_GUESS * spread)
    for c, k in indices(*counts.shape):
        rewards[c, k] += suggested[c, k]
    return rewards, doubts, noise


@compiled
def _lines(
    fits: Floats,
    past: Floats,
    awaited: Floats,
    quotes: Floats,
    losses: Floats,
    tries: Floats,
    left: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The plan's correction; (d,) what the requests in flight may turn out to use; and (C, K) how
    many requests of each cell the budget for exploring can pay for.
    """
    short_loops()
    classes, configurations, rows = fits.shape[:3]
    lines, owed = np.zeros((classes, configurations, rows, 2)), np.zeros(rows - 1)
    affordable, variance = np.full((classes, configurations), np.inf), np.zeros(rows - 1)
    explored = _EXPLORED * tries / tries.sum()
    for row in range(rows - 1, -1, -1):  # the reward last, since its optimism depends on the uses
        if row and left[row - 1] == np.inf:
            lines[:, :, row, SLOPE] = 1.0
            continue
        observed = _observed(fits[:, :, row], past[:, :, row], quotes[:, :, row], row > 0)
        waiting = awaited[:, :, min(row, 1)].copy()
        if row:
            means, doubts, noise = _uses(observed, waiting)
        else:
            means, doubts, noise = _rewards(observed, waiting)
        for c, k in indices(classes, configurations):
            mean, slope = means[c, k], observed[3, c, k]
            if row and mean > 0.0:
                owed[row - 1] += waiting[c, k] * mean
                relative = noise[c, k] + waiting[c, k] * doubts[c, k]
                variance[row - 1] += waiting[c, k] * mean**2 * relative
                affordable[c, k] = min(affordable[c, k], explored[c] * left[row - 1] / mean)
            bonus = optimism(doubts[c, k], noise[c, k], min(tries[c], affordable[c, k]))
            if row:
                mean *= math.exp(-_OPTIMISM * bonus)
                seen = observed[1 if observed[0, c, k] else 4, c, k]
                slope *= mean / seen if seen > 0.0 else 0.0
            else:
                mean += (_OPTIMISM + _SHARED_OPTIMISM / classes) * bonus
                quote, _, lowest, highest = quotes[c, k, 0]
                slope = regression.bounded_slope(slope, quote, mean, lowest, highest, losses[c, k])
            # The samples' quotes of rewards differ by their tie-breaking, if by nothing else.
            if quotes[c, k, row, 1] <= (keyed.JITTER * quotes[c, k, row, 0]) ** 2 and not row:
                slope = 0.0
            lines[c, k, row, INTERCEPT] = mean - slope * quotes[c, k, row, 0]
            lines[c, k, row, SLOPE] = slope
    for j in range(rows - 1):
        owed[j] += _MARGIN * math.sqrt(variance[j])
    return lines, owed, affordable


@compiled
def _correct(values: Floats, sizes: Integers, lines: Floats, room: Floats, course: Floats) -> None:
    """Correct the samples in place, spread them over the `course` of the season, and break their
    ties. One that can't be reserved earns 0.
    """
    for cell, size in enumerate(sizes):
        c, k = divmod(cell, lines.shape[1])
        own, samples = lines[c, k], values[cell, 0]
        for i in range(size):
            jitter = 1.0 + keyed.JITTER * (2.0 * keyed.even(0, i + cell) - 1.0)
            reward = regression.corrected(own[0], samples[0, i], False)
            samples[0, i] = reward * jitter * course[k, 0, i % GROUPS]
        for j in range(1, 1 + len(room)):
            for i in range(size):
                samples[0, i] *= samples[j, i] <= room[j - 1]
                use = regression.corrected(own[j], samples[j, i], True)
                samples[j, i] = use * course[k, j, i % GROUPS]
