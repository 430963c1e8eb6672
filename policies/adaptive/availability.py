"""Configurations that fail, are not allowed, or have got worse, and how they come back."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from policies.adaptive.cells import Cells, Estimate
from policies.adaptive.optimism import surpluses
from policies.base import Plan, RunView
from policies.helpers.arrays import Floats
from policies.helpers.regression import INTERCEPT
from policies.saddle.problem import Saddle, SaddleProblem
from policies.samples import Samples

_DOWN = 0.5  # the rate of failures past which a configuration is only probed
_BARRED = 0.9  # of a class's latest requests, past which plans leave a configuration out
_PROBED = 0.015  # of the requests, the most that all probes get together
_SOON = 50  # periods between plans while there are setbacks, until their weight is down to _OVER
_OVER = 0.01


def _failure_rates(run: RunView) -> Floats:
    """Half a success is taken for granted, so that old failures fade even without new tries."""
    return np.minimum(run.failed / (run.tried + 0.5), 1.0)


def _barred(run: RunView, cells: Cells, samples: Samples) -> Floats:
    """(classes of the samples, K) the share of the latest requests that may not use each."""
    barred = run.barred[cells.order]
    if len(samples.shares) < len(barred):
        return np.average(barred, axis=0, weights=run.class_counts[cells.order] + 1.0)[None]
    return barred


def _best_if_free(run: RunView, samples: Samples) -> float:
    return surpluses(samples.values, samples.sizes, np.zeros(run.resources))[0].max()


def _prohibitive(run: RunView, samples: Samples) -> float:
    """A loss far beyond any surplus, which leaves a row out of the plan."""
    return 1000 * (_best_if_free(run, samples) or 1)


def losses(run: RunView, cells: Cells, samples: Samples) -> Floats:
    """What to take off each row's mean surplus."""
    rates = _failure_rates(run)
    means = surpluses(samples.values, samples.sizes, run.price.copy())[0].reshape(-1, len(rates))
    is_out = (rates > _DOWN) | (_barred(run, cells, samples) > _BARRED)
    return np.where(is_out, _prohibitive(run, samples), rates * means).ravel()


def solved(
    run: RunView, cells: Cells, samples: Samples, budget: Floats, shift: Floats
) -> Generator[SaddleProblem, Saddle, Saddle]:
    """Requests that are barred from a configuration are priced as a class of their own. Otherwise
    the price would count on a cheap one, while they spent the budget on a dear one.
    """
    if not (run.setbacks and run.barred.max() > _OVER):
        return (yield SaddleProblem(samples, budget, shift))
    barred = _barred(run, cells, samples)
    barred = np.where(barred > _BARRED, 0.0, barred)  # those are left out for all requests
    part = barred.max(axis=1)
    shares = np.concatenate([samples.shares * (1 - part), samples.shares * part])
    both = Samples(np.concatenate([samples.values] * 2), np.tile(samples.sizes, 2), shares)
    less = shift - _prohibitive(run, samples) * (barred > part[:, None] / 2).ravel()
    saddle = yield SaddleProblem(both, budget, np.concatenate([shift, less]))
    return replace(saddle, mixture=samples.mixture_of(saddle.mixture.ravel()[: len(shift)]))


def guarded(
    run: RunView, cells: Cells, estimate: Estimate, lost: Floats | float, plan: Plan
) -> Plan:
    """The plan with its probes, its correction, and its second choices. `lost` is `losses`."""
    samples, lines = estimate.samples, estimate.lines
    is_probed = estimate.is_worse | (_failure_rates(run) > _DOWN)
    probes = is_probed * np.minimum(estimate.affordable, _PROBED) / max(is_probed.sum(), 1)
    if run.setbacks:
        # The price sits on a tie of a cheap one with a dear one. A little more favours the first.
        price = 1.01 * np.array(plan.price)
        means = surpluses(samples.values, samples.sizes, price)[0] + estimate.shift
        plan = plan._replace(fallback=samples.mixture_of(means - lost))
        if max(run.failed.max(), run.barred.max()) > _OVER:
            soon = min(plan.until.period or 0, run.period + _SOON)
            plan = plan._replace(until=plan.until._replace(period=soon))
    if probes.any():
        mixture = np.array(plan.mixture)
        plan = plan._replace(mixture=mixture * (1 - probes.sum()) + probes)
        if lines is not None:  # a probe must be served, so it is priced as the best, and as free
            only_probed = (mixture.reshape(cells.shape) == 0) & (probes > 0)
            lines[only_probed] = 0.0
            lines[only_probed, 0, INTERCEPT] = _best_if_free(run, samples)
    return plan._replace(correction=lines)
