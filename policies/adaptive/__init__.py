"""Our own policy. The regret theorem of Shen et al. (arXiv 2602.07663) does not cover it.

It keeps their two layers and their saddle problem. `Adaptive._solve` puts the problem together:

1. Forget the samples from before a lasting change (`forgetting`).
2. Forecast the requests to come from those that are left, and from any history (`forecast`).
3. Estimate what each configuration earns: for all requests alike, by class (both in `classes`), or
   from quotes (`quotes`). Take off what is lost where it fails or is barred (`availability`).
4. Price the budget that remains, over the periods that remain, with no slack and no optimism.
5. Explore: choose the mixture with optimism (`optimism`), and probe what has gone bad.

Under capacity, the price of a capacity follows the load instead: see `voting`.
"""

from functools import partial

import numpy as np

from policies.adaptive import availability, classes, quotes
from policies.adaptive.cells import Cells
from policies.adaptive.forecast import Forecast
from policies.adaptive.forgetting import remembered
from policies.adaptive.voting import Voting
from policies.base import Plan, Planner, Planning, Rule, RunView, Until
from policies.helpers.arrays import Floats
from policies.helpers.parameters import SampleLimit, parameters
from policies.helpers.schedules import grown_by_a_tenth, round_robin, tried_all


@parameters
class Adaptive(Planner):
    """The policy we recommend. It needs no tuning and no bounds, and works in any units.

    With room for a third of the requests, it spends nearly all of it on the best third:

    >>> from spucb import Controller
    >>> gate = Controller("adaptive", configurations=1, budget=[100], horizon=300)
    >>> sum(reward for reward in [1, 2, 3] * 100 if gate.decide(gate.open(), reward, [1])) > 290
    True
    """

    max_samples: SampleLimit = 2**15
    _voting = None  # type: Voting | None

    def __getstate__(self) -> dict[str, object]:
        """The forecast follows from the run's setup, and is made again."""
        return {name: value for name, value in vars(self).items() if name != "_demand"}

    def admission_rule(self, run: RunView) -> Rule:
        self._voting = Voting() if run.timed else None
        return self._voting or Rule()

    def plan(self, run: RunView) -> Planning:
        if "_demand" not in vars(self):
            self._demand = Forecast(run, Cells(run), self.max_samples)
        if self._voting:
            return (yield from self._plan_under_capacity(run, self._voting))
        if not self._can_compare(run):
            observe_only = run.horizon > 4 * run.configurations
            return quotes.first_look(run) if run.late else round_robin(run, observe_only)
        budget = run.remaining / (run.horizon - run.period)
        return (yield from self._solve(run, budget, _next_plan_period(run)))

    def _can_compare(self, run: RunView) -> bool:
        """Whether every configuration has a quote, two samples, or a place in the history."""
        return tried_all(run, 1 if run.late else 2) or self._demand.stands_in(run)

    def _plan_under_capacity(self, run: RunView, voting: Voting) -> Planning:
        held, until = run.held, run.period + voting.make_room(run)
        if run.configurations == 1 and run.endless and not run.late:
            return Plan([1.0], run.price, Until(until))
        # Before the first arrival, the capacity for each request is unknown.
        if not (run.period and self._can_compare(run)):
            return round_robin(run, observe_only=False)._replace(price=run.price)
        # Samples are priced on estimates. If those are too long, capacity is scaled up to match.
        offered = run.budget / run.horizon * voting.overestimate()
        budget = np.where(held, offered, run.remaining / (run.horizon - run.period))
        if not run.endless:
            until = min(until, _next_plan_period(run))
        plan = yield from self._solve(run, budget, until)
        return plan._replace(price=np.where(held, run.price, np.asarray(plan.price)))

    def _solve(self, run: RunView, budget: Floats, until: int) -> Planning:
        forecast, cells = self._demand, self._demand.cells
        memory = remembered(run, cells)
        if run.late:
            estimate = quotes.corrected(run, forecast, memory, budget)
        else:
            estimate = yield from classes.estimated(run, forecast, memory, budget)
        samples, budget = estimate.samples, estimate.budget
        lost = availability.losses(run, cells, samples) if run.setbacks else 0.0
        shift = estimate.shift - lost

        solved = partial(availability.solved, run, cells)
        plain = yield from solved(samples, budget, shift)
        mixture, price = plain.mixture, plain.price
        if (bonus := estimate.optimism(plain)) is not None:
            mixture = (yield from solved(samples, budget, shift + bonus)).mixture
        if estimate.counts is not None and (futures := forecast.futures(samples)):
            # A unit is worth the mean of its prices in the futures that may come, which is not its
            # price in the mean future: the randomised LP of Talluri and van Ryzin (1999).
            price = np.zeros(run.resources)
            for future in futures:
                price += (yield from solved(future, budget, shift)).price / len(futures)

        if estimate.counts is None:  # cells are many, and each has few samples
            mixture = mixture.reshape(cells.shape)
            until = min(until, run.period + 1 + min(run.period // 10, run.outlook // 200))
        plan = Plan(
            mixture, price, Until(until, grown_by_a_tenth(run, estimate.counts)), evenly=True
        )
        if run.setbacks or run.late:
            plan = availability.guarded(run, cells, estimate, lost, plan)
        return cells.in_the_runs_order(plan) if run.contexts else plan


def _next_plan_period(run: RunView) -> int:
    """After 5% of the periods left, or 1% of all, whichever is sooner. Fewer plans cost CR."""
    return run.period + max(1, min((run.horizon - run.period) // 20, run.horizon // 100))
