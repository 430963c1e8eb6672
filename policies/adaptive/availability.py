"""Configurations that fail, are not allowed, or have got worse, and how they come back."""

import numpy as np

from policies.adaptive.cells import Cells, Estimate
from policies.adaptive.optimism import surpluses
from policies.base import Plan, RunView
from policies.helpers.arrays import Floats
from policies.helpers.regression import INTERCEPT
from policies.samples import Samples

_DOWN = 0.5  # the rate of failures past which a configuration is only probed
_BARRED = 0.9  # of a class's latest requests, past which plans leave a configuration out
_PROBED = 0.015  # of the requests, the most that all probes get together
_SOON = 50  # periods between plans while there are setbacks, until their weight is down to _OVER
_OVER = 0.01


def _failure_rates(run: RunView) -> Floats:
    """Half a success is taken for granted, so that old failures fade even without new tries."""
    return np.minimum(run.failed / (run.tried + 0.5), 1.0)


def _lost(run: RunView, cells: Cells, classes: int) -> Floats:
    """(classes, K) the share of each surplus that is lost. It is 1 for what is to be left out."""
    rates, barred = _failure_rates(run), run.barred[cells.order]
    if classes < len(barred):
        barred = np.average(barred, axis=0, weights=run.class_counts[cells.order] + 1.0)[None]
    return np.where((rates > _DOWN) | (barred > _BARRED), 1.0, rates)


def losses(run: RunView, cells: Cells, samples: Samples) -> Floats:
    """What to take off each row's mean surplus. What is left out loses far more than it has."""
    lost = _lost(run, cells, len(samples.shares)).ravel()
    most = surpluses(samples.values, samples.sizes, np.zeros(run.resources))[0].max() or 1.0
    means = surpluses(samples.values, samples.sizes, run.price.copy())[0]
    return np.where(lost == 1, 1000 * most, lost * means)


def guarded(run: RunView, cells: Cells, estimate: Estimate, plan: Plan) -> Plan:
    """The plan with its probes, its correction, and its second choices."""
    samples, lines, probes = estimate.samples, estimate.lines, estimate.probes
    if run.setbacks:
        probes = np.where(_failure_rates(run) > _DOWN, _PROBED, probes)
        means = surpluses(samples.values, samples.sizes, np.array(plan.price))[0]
        plan = plan._replace(fallback=samples.mixture_of(means - losses(run, cells, samples)))
        if max(run.failed.max(), run.barred.max()) > _OVER:
            soon = min(plan.until.period or 0, run.period + _SOON)
            plan = plan._replace(until=plan.until._replace(period=soon))
    if np.any(probes):
        probes, mixture = (
            np.minimum(probes, _PROBED) / np.count_nonzero(probes),
            np.array(plan.mixture),
        )
        plan = plan._replace(mixture=mixture * (1 - probes.sum()) + probes)
        if lines is not None:  # a probe must be served, so it is priced as the best, and as free
            only_probed = (mixture.reshape(cells.shape) == 0) & (probes > 0)
            best = surpluses(samples.values, samples.sizes, np.zeros(run.resources))[0].max()
            lines[only_probed] = 0.0
            lines[only_probed, 0, INTERCEPT] = best
    return plan._replace(correction=lines)
