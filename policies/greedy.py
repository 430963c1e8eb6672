"""Algorithm 1 of Shen, Xu, Glynn, Ye and Jaillet (arXiv 2602.07663) with alpha = 0."""

import math
from typing import Annotated

from pydantic import Field

from policies.arrays import Floats
from policies.base import Plan, Planner, Planning, RunView
from policies.parameters import SampleLimit, parameters
from policies.saddle.problem import SaddleProblem
from policies.schedules import Resolve, next_solve, round_robin


@parameters
class Greedy(Planner):
    """The paper's algorithm without optimism.

    >>> Greedy(resolve="10").resolve
    10
    """

    resolve: Resolve = "doubling"
    epsilon: Annotated[float, Field(ge=0, lt=1)] | None = None
    max_samples: SampleLimit = 2**20

    def start(self, run: RunView) -> None:
        default = math.sqrt(math.log(run.horizon) / run.horizon)
        epsilon = default if self.epsilon is None else self.epsilon
        self._safe_budget = (1 - epsilon) * run.budget / run.horizon

    def radius(self, run: RunView) -> Floats | None:
        """(K,) the bonus added to each configuration's surplus."""
        return None

    def plan(self, run: RunView) -> Planning:
        """Observe each configuration once, then price the safe budget against the surpluses."""
        if run.period < run.configurations:
            return round_robin(run, observe_only=True)
        saddle = yield SaddleProblem(run.samples, self._safe_budget, self.radius(run))
        return Plan(saddle.mixture, saddle.price, next_solve(run, self.resolve))
