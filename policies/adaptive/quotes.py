"""What configurations earn when outcomes are late: their quotes, corrected by what is settled.

Each cell gets a line for its reward and for each use, from the outcomes since the last change. The
line's height at the cell's mean quote is shrunk by `effects`: a reward as it is, and a use by its
logarithm, so that effects multiply. A rejected request tells nothing, so optimism goes into the
lines, and admission shares it. Requests in flight count as known, and a cell that the budget can
pay for only a few times gets no optimism.
"""

from typing import Any, NamedTuple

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
from policies.helpers.compiled import compiled
from policies.helpers.regression import INTERCEPT, SLOPE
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
    quotes = _moments(samples.values, samples.sizes).reshape(4, *fits.shape[:3])
    tries = samples.shares[:, None] * run.outlook / run.configurations
    left, room = (np.where(held, np.inf, run.budget - each) for each in (run.settled, run.used))
    lines, affordable = np.zeros((*fits.shape[:3], 2)), np.full(cells.shape, np.inf)
    lines[:, :, 1:, SLOPE] = 1.0
    for j in np.flatnonzero(~held).tolist():
        seen = _observed(fits[:, :, j + 1], past[:, :, j + 1], quotes[..., j + 1], is_use=True)
        waiting = awaited[:, :, 1].copy()
        means, doubts, noise = _uses(seen, waiting)
        allowance = _EXPLORED * samples.shares[:, None] * left[j]
        affordable = np.minimum(affordable, _over(allowance, means, np.inf))
        variance = (waiting * means**2 * (noise + waiting * doubts)).sum()
        left[j] -= (waiting * means).sum() + _MARGIN * np.sqrt(variance)
        means *= np.exp(-_OPTIMISM * optimism(doubts, noise, np.minimum(tries, affordable)))
        slopes = seen.slopes * _over(means, np.where(seen.counts, seen.means, seen.quoted), 0.0)
        lines[:, :, j + 1] = np.stack([means - slopes * quotes[0, :, :, j + 1], slopes], axis=-1)

    seen = _observed(fits[:, :, 0], past[:, :, 0], quotes[..., 0], is_use=False)
    means, doubts, noise = _rewards(seen, awaited[:, :, 0].copy())
    bonus = optimism(doubts, noise, np.minimum(tries, affordable))
    means += (_OPTIMISM + _SHARED_OPTIMISM / len(means)) * bonus
    _fill_rewards(lines, means, seen.slopes, quotes, run.worst_losses[cells.order])
    _correct(samples.values, samples.sizes, lines, room, course)
    # The last requests must fit beside reservations too, however much of those comes back.
    budget = np.where(held, capacity, np.minimum(left, room).clip(0) / periods)
    probes = np.where(is_worse, affordable.sum(axis=0).clip(0) * _EXPLORED / periods, 0.0)
    return Estimate(samples, budget, lines=lines, probes=probes)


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
        course = _over(course, past.course(start, stop, 1), 1.0)
    fits, moves = changes.since_the_last(run.fits, run.outcomes, run.outcome_counts, since)
    fits = fits[forecast.cells.order]
    earlier = np.zeros_like(fits)
    regression.add_unquoted(earlier, past.rows[start:stop], past.classes[start:stop])
    changes.drop_what_differs(earlier, fits)
    return fits, earlier, course, (moves[:, 0] < 0) | (moves[:, 1:] > 0).any(axis=1)


def _over(amounts: Any, divisors: Floats, otherwise: Any) -> Floats:
    """Their quotient, where the divisor is positive."""
    return np.where(divisors > 0, amounts / np.where(divisors > 0, divisors, 1.0), otherwise)


class _Seen(NamedTuple):
    """(C, K) each, for the reward or one use."""

    counts: Floats
    means: Floats  # of the truth, at the cell's mean quote
    squares: Floats  # about the line
    slopes: Floats
    quoted: Floats  # the value that the quote alone suggests


def _observed(fits: Floats, past: Floats, quotes: Floats, is_use: bool) -> _Seen:
    """Slopes are pooled within a configuration. For a use they go with the cell's mean."""
    count, quote, truth, quote_squares, products, truth_squares = fits.transpose(2, 0, 1)
    earlier, _, was, _, _, earlier_squares = past.transpose(2, 0, 1)
    mean, prior = quotes[0], _PRIOR * quotes[1]
    quoted, true = (count * quote + earlier * mean).sum(), (count * truth + earlier * was).sum()
    usual = true / quoted if quoted > 0 and true > 0 else 1.0
    scale = _over(truth, quote * is_use, usual)
    guess = prior * scale**2 / len(count)
    sums = (scale * products + guess).sum(axis=0), (scale**2 * quote_squares + guess).sum(axis=0)
    slopes = scale * _over(*sums, 1.0)
    # A cell's own slope takes ten times the evidence.
    weight = (quote_squares + 10 * prior) * (quote_squares > 0)
    slopes = _over(products + 10 * prior * slopes, weight, slopes)
    total = count * (truth + slopes * (mean - quote)) + earlier * was
    squares = (truth_squares - slopes * (2 * products - slopes * quote_squares)).clip(0)
    counts = count + earlier
    return _Seen(counts, total / counts.clip(1), squares + earlier_squares, slopes, usual * mean)


def _uses(seen: _Seen, awaited: Floats) -> tuple[Floats, Floats, Floats]:
    """(C, K) each cell's mean use, the variance of its logarithm, and that of one outcome's."""
    # If it is quoted as free, only its own outcomes can say otherwise.
    scales = np.where(seen.quoted > 0, seen.quoted, seen.means.clip(0))
    means = np.maximum(seen.means, _over(_LEAST_USE * scales, seen.counts, 0.0))
    logs = np.log(_over(means, scales * (seen.counts > 0), 1.0))
    noise = variances(seen.counts, _over(seen.squares, means**2, 0.0), 0.25, _PRIOR, None)
    logs, doubts = shrunk(logs, seen.counts, awaited, noise, _USE_GUESS)
    return scales * np.exp(logs), doubts, noise


def _rewards(seen: _Seen, awaited: Floats) -> tuple[Floats, Floats, Floats]:
    """Like `_uses`, with the variances of the rewards themselves."""
    errors = (seen.means - seen.quoted) * (seen.counts > 0)
    # Before the first outcomes, rewards are taken to vary by a quarter of their size.
    total = (seen.squares + seen.counts * errors**2).sum() + _PRIOR * (seen.quoted**2).mean() / 16
    spread = total / (seen.counts.sum() + _PRIOR) or 1.0
    noise = variances(seen.counts, seen.squares, spread, _PRIOR, None)
    errors, doubts = shrunk(errors, seen.counts, awaited, noise, _REWARD_GUESS * spread)
    return errors + seen.quoted, doubts, noise


@compiled
def _moments(values: Floats, sizes: Integers) -> Floats:
    """(4, cells, 1 + d) the mean, variance, lowest and highest of each cell's quotes."""
    moments = np.zeros((4, len(sizes), values.shape[2]))
    for cell, row in np.ndindex(len(sizes), values.shape[2]):
        quotes, own = values[cell, 0, row, : sizes[cell]], moments[:, cell, row]
        mean = squares = 0.0
        lowest = highest = quotes[0]
        for quote in quotes:  # about the first, so that equal quotes have exactly their mean
            mean += (quote - quotes[0]) / len(quotes)
            squares += (quote - quotes[0]) ** 2 / len(quotes)
            lowest, highest = min(lowest, quote), max(highest, quote)
        own[0], own[1], own[2], own[3] = (
            quotes[0] + mean,
            max(0, squares - mean**2),
            lowest,
            highest,
        )
    return moments


@compiled
def _fill_rewards(
    lines: Floats, means: Floats, slopes: Floats, quotes: Floats, losses: Floats
) -> None:
    for c, k in indices(*means.shape):
        quote, variance, lowest, highest = quotes[:, c, k, 0]
        slope = regression.bounded_slope(
            slopes[c, k], quote, means[c, k], lowest, highest, losses[c, k]
        )
        slope *= (
            variance > (keyed.JITTER * quote) ** 2
        )  # they differ by their tie-breaking at least
        lines[c, k, 0, INTERCEPT], lines[c, k, 0, SLOPE] = means[c, k] - slope * quote, slope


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
