"""Re-solving the LP on the samples so far, as in Li and Ye, "Online Linear Programming: Dual
Convergence, New Algorithms, and Regret Bounds" (Operations Research, 2022)."""

import math

import numpy as np

from policies.base import Plan, Planner, Planning, RunView
from policies.helpers.arrays import Floats
from policies.helpers.parameters import NotNegative, SampleLimit, parameters
from policies.helpers.schedules import Resolve, next_solve, round_robin, tried_all
from policies.saddle.problem import SaddleProblem

_FOR_THE_SPREAD = 256  # samples of each configuration, so that a plan's cost doesn't grow


@parameters
class ReSolve(Planner):
    """The LP on the samples so far, for the budget that remains, with a plain UCB bonus.

    The bonus is alpha * s * sqrt(2 ln t / N), where s is the standard deviation of the surpluses.
    So alpha has no units. With room for a third of the requests, it takes mostly the best third:

    >>> from spucb import Controller
    >>> gate = Controller("re-solve", configurations=1, budget=[100], horizon=300)
    >>> sum(reward for reward in [1, 2, 3] * 100 if gate.decide(gate.open(), reward, [1])) > 280
    True
    """

    alpha: NotNegative = 1.0
    resolve: Resolve = 10
    max_samples: SampleLimit = 2**20

    def errors(self, run: RunView) -> Floats:
        """(K,) the standard errors that are added to each configuration's mean surplus."""
        return np.full(run.configurations, math.sqrt(2 * math.log(run.period)))

    def plan(self, run: RunView) -> Planning:
        if not tried_all(run, 2):
            return round_robin(run, observe_only=True)
        bonus = self.alpha * self.errors(run) * _spread(run) / np.sqrt(run.counts)
        budget = run.remaining / (run.horizon - run.period)
        saddle = yield SaddleProblem(run.samples, budget, bonus)
        return Plan(saddle.mixture, saddle.price, next_solve(run, self.resolve))


def _spread(run: RunView) -> float:
    """Of the surpluses of all configurations together, at the latest price."""
    values, sizes = run.samples.values, np.minimum(run.samples.sizes, _FOR_THE_SPREAD)
    seen = np.hstack([values[k, 0, :, :size] for k, size in enumerate(sizes)])
    return float(np.maximum(seen[0] - np.einsum("j,jn->n", run.price, seen[1:]), 0.0).std())
