"""Our own policy. The regret theorem of Shen et al. (arXiv 2602.07663) does not cover it.

It keeps their two layers and their saddle problem, and changes what goes in:

- The budget is what remains, over the periods that remain, with no slack.
- The bonus is that of MOSS, sqrt(2 variance ln(T / (K N)) / N), with the variance taken from the
  surpluses seen. So it needs no bounds, and scales with the rewards.
- Optimism chooses the mixture, but the price is that of the problem without a bonus: exploring is
  brief, and a resource is worth what it will earn afterwards.
"""

import math

import numpy as np

from policies.base import Plan, Planner, Planning, RunView, Until
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from policies.helpers.keyed import JITTER
from policies.helpers.parameters import SampleLimit, parameters
from policies.helpers.schedules import grown_by_a_tenth, round_robin, tried_all
from policies.saddle.problem import SaddleProblem

_PRIOR = 2.0  # pseudo-samples at the pooled variance


@parameters
class Adaptive(Planner):
    """The policy we recommend. It needs no tuning and no bounds, and works in any units.

    >>> Adaptive().max_samples
    32768
    """

    max_samples: SampleLimit = 2**15

    def plan(self, run: RunView) -> Planning:
        warm_up = 2 * run.configurations
        left = run.horizon - run.period
        if not tried_all(run, 2):
            return round_robin(run, observe_only=run.horizon > 2 * warm_up)
        budget = run.remaining / left
        plain = hopeful = yield SaddleProblem(run.samples, budget)
        bonus = _bonus(run.samples.values, run.samples.sizes, run.counts, plain.price, run.horizon)
        if bonus.any():
            hopeful = yield SaddleProblem(run.samples, budget, bonus)
        pause = max(1, min(left // 20, run.horizon // 100))
        until = Until(run.period + pause, grown_by_a_tenth(run))
        return Plan(hopeful.mixture, plain.price, until, evenly=True)


@compiled
def _variances(values: Floats, sizes: Integers, price: Floats) -> tuple[Floats, float]:
    """Of each configuration's surplus (r - p.a)+, and of the margin r - p.a over all samples."""
    own = np.empty(len(sizes))
    origin = 0.0
    total = 0.0
    squares = 0.0
    for k in range(len(sizes)):
        first = surplus = surplus_squares = 0.0
        for i in range(sizes[k]):
            margin = values[k, 0, 0, i]
            for j in range(len(price)):
                margin -= price[j] * values[k, 0, j + 1, i]
            if i == 0:  # sums are taken about a sample, so that a small spread keeps its digits
                first = max(margin, 0.0)
                origin = origin if k else margin
            total = total + margin - origin
            squares = squares + (margin - origin) ** 2
            surplus += max(margin, 0.0) - first
            surplus_squares += (max(margin, 0.0) - first) ** 2
        own[k] = max(0.0, surplus_squares / sizes[k] - (surplus / sizes[k]) ** 2)
    return own, max(0.0, squares / sizes.sum() - (total / sizes.sum()) ** 2)


@compiled
def _bonus(
    values: Floats, sizes: Integers, counts: Integers, price: Floats, horizon: int
) -> Floats:
    """A configuration that was unlucky shows no surplus and so no variance, and would never be
    tried again. So each variance is shrunk toward the margins', and is at least the average one.
    """
    own, pooled = _variances(values, sizes, price)
    average = 0.0
    bonus = np.empty(len(counts))
    for k in range(len(counts)):
        average += own[k] * counts[k] / counts.sum()
    for k, count in enumerate(counts):
        variance = max(average, (count * own[k] + _PRIOR * pooled) / (count + _PRIOR))
        doubt = max(0.0, math.log(horizon / (len(counts) * count)))
        # Equal bonuses are told apart by position; otherwise rounding, and so the units, would.
        bonus[k] = math.sqrt(2.0 * variance * doubt / count) * (1.0 - JITTER * k)
    return bonus
