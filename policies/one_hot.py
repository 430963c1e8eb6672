"""The single-configuration baseline of Shen, Xu, Glynn, Ye and Jaillet (arXiv 2602.07663)."""

import numpy as np

from policies.base import Plan, Planner, Planning, RunView
from policies.helpers.parameters import SampleLimit, parameters
from policies.helpers.schedules import Resolve, next_solve, round_robin, tried_all
from policies.saddle.problem import SaddleProblem


@parameters
class OneHot(Planner):
    """Commits to the configuration that looks best alone, and learns its price."""

    resolve: Resolve = "doubling"
    max_samples: SampleLimit = 2**20

    def plan(self, run: RunView) -> Planning:
        if not tried_all(run):
            return round_robin(run, observe_only=True)
        committed = run.solves > 0
        candidates = [int(run.mixture.argmax())] if committed else range(run.configurations)
        alone = {}
        for k in candidates:
            alone[k] = yield SaddleProblem(run.samples.only(k), run.budget / run.horizon)
        best = max(alone, key=lambda k: alone[k].value)
        mixture = np.arange(run.configurations) == best
        return Plan(mixture, alone[best].price, next_solve(run, self.resolve))
