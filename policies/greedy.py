"""Algorithm 1 of Shen, Xu, Glynn, Ye and Jaillet (arXiv 2602.07663) with alpha = 0."""

import math
from typing import Annotated

from pydantic import Field

from policies.base import Plan, Planner, Planning, RunView
from policies.helpers.arrays import Floats
from policies.helpers.parameters import SampleLimit, parameters
from policies.helpers.schedules import Resolve, next_solve, round_robin, tried_all
from policies.saddle.problem import SaddleProblem


@parameters
class Greedy(Planner):
    """The paper's algorithm without optimism.

    With room for half of the requests, it admits the 3s and prices the resource like the 1s:

    >>> from spucb import Controller
    >>> gate = Controller("greedy", configurations=1, budget=[50], horizon=100)
    >>> for reward in [3, 1, 1] * 11:
    ...     _ = gate.select(), gate.admit(reward, [1])
    >>> gate.price.round(3).tolist()
    [1.0]
    """

    resolve: Resolve = "doubling"
    epsilon: Annotated[float, Field(ge=0, lt=1)] | None = None
    max_samples: SampleLimit = 2**20
    _horizon = None  # type: int | None

    def start(self, run: RunView) -> None:
        self._calibrate(run)

    def _calibrate(self, run: RunView) -> None:
        """Work out what depends only on the budget and the outlook, which may be estimates."""
        self._horizon = run.horizon
        default = math.sqrt(math.log(run.outlook) / run.outlook)
        epsilon = default if self.epsilon is None else self.epsilon
        self._safe_budget = (1 - epsilon) * run.budget / run.horizon

    def radius(self, run: RunView) -> Floats | None:
        """(K,) the bonus added to each configuration's surplus."""
        return None

    def plan(self, run: RunView) -> Planning:
        """Observe each configuration once, then price the safe budget against the surpluses."""
        if not tried_all(run):
            return round_robin(run, observe_only=True)
        if run.timed or run.horizon != self._horizon:
            self._calibrate(run)
        saddle = yield SaddleProblem(run.samples, self._safe_budget, self.radius(run))
        return Plan(saddle.mixture, saddle.price, next_solve(run, self.resolve))
