"""Our own policy. The regret theorem of Shen et al. (arXiv 2602.07663) does not cover it.

It keeps their two layers and their saddle problem, and changes what goes in:

- The budget is what remains, over the periods that remain, with no slack.
- The bonus is that of MOSS, sqrt(2 variance ln(T / (K N)) / N), with the variance taken from the
  surpluses seen. So it needs no bounds, and scales with the rewards.
- Optimism chooses the mixture, but the price is that of the problem without a bonus: exploring is
  brief, and a resource is worth what it will earn afterwards.
- The samples are those that still hold (`forgetting`), blended with any history (`forecast`).
- Under capacity, the saddle problem still chooses the mixture and prices any budget. The price of
  capacity follows the load: see `voting`.
- Classes that clearly differ get a mixture each (`classes`), and quotes are corrected (`quotes`).
"""

import numpy as np

from policies.adaptive.cells import Cells
from policies.adaptive.classes import plan_by_class
from policies.adaptive.forecast import Forecast
from policies.adaptive.forgetting import remembered
from policies.adaptive.optimism import bonuses
from policies.adaptive.quotes import Quotes, first_look
from policies.adaptive.voting import Voting
from policies.base import Plan, Planner, Planning, Rule, RunView, Until
from policies.helpers.arrays import Floats
from policies.helpers.parameters import SampleLimit, parameters
from policies.helpers.schedules import grown_by_a_tenth, round_robin, tried_all
from policies.saddle.problem import SaddleProblem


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
    _forecast = None  # type: Forecast | None
    _cells = None  # type: Cells | None
    _quotes = None  # type: Quotes | None
    _is_prepared = False

    def admission_rule(self, run: RunView) -> Rule:
        if not run.timed:
            return Rule()
        self._voting = Voting()
        return self._voting

    def _prepare(self, run: RunView) -> None:
        """Work out what depends only on the run's setup. A saved Controller does so again."""
        self._is_prepared = True
        has_gaps = run.history is not None and any(np.isnan(each).any() for each in run.history)
        if run.history is not None and not (has_gaps or run.late):
            self._forecast = Forecast(run, run.history, self.max_samples)
        if len(run.contexts) > 1 or has_gaps or run.late:
            self._cells = Cells(run, self.max_samples)
            self._quotes = Quotes(self._cells) if run.late else None

    def _can_compare(self, run: RunView) -> bool:
        """Whether there are enough samples of every configuration for a first plan."""
        if self._cells and not self._forecast:
            return bool((run.counts + self._cells.past_sizes >= (1 if run.late else 2)).all())
        return bool(self._forecast) or tried_all(run, 2)

    def plan(self, run: RunView) -> Planning:
        if not self._is_prepared:
            self._prepare(run)
        if self._voting:
            return (yield from self._plan_under_capacity(run, self._voting))
        if not self._can_compare(run):
            observe_only = run.horizon > 4 * run.configurations
            return first_look(run) if run.late else round_robin(run, observe_only)
        budget = run.remaining / (run.horizon - run.period)
        return (yield from self._solve(run, budget, _next_plan_period(run)))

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
        plan = None
        if self._quotes:
            plan = yield from self._quotes.plan(run, budget)
        elif self._cells:
            may_pool = run.history is None or bool(self._forecast)
            plan = yield from plan_by_class(run, self._cells, budget, may_pool)
        if plan is None:
            return (yield from self._solve_as_one_class(run, budget, until))
        # Cells are many, and each has few samples, so they are planned for more often.
        until = min(until, run.period + 1 + min(run.period // 10, run.outlook // 200))
        return plan._replace(until=Until(until, grown_by_a_tenth(run)), evenly=True)

    def _solve_as_one_class(self, run: RunView, budget: Floats, until: int) -> Planning:
        """The mixture with optimism, and the price without."""
        memory, futures = remembered(run), []
        if self._forecast:
            memory = self._forecast.blended(run, memory)
            futures = self._forecast.futures(memory.samples)
        samples, counts, since = memory
        plain = yield SaddleProblem(samples, budget)
        mixture, price = plain.mixture, plain.price
        bonus = bonuses(samples.values, samples.sizes, counts, mixture, price, run.outlook - since)
        if self._forecast and (leads := self._forecast.in_season(run, samples, price)).any():
            bonus = leads if bonus is None else bonus + leads
        if bonus is not None:
            mixture = (yield SaddleProblem(samples, budget, bonus)).mixture
        if futures:
            # A unit is worth the mean of its prices in the futures that may come, which is not its
            # price in the mean future: the randomised LP of Talluri and van Ryzin (1999).
            price = np.zeros(run.resources)
            for future in futures:
                price += (yield SaddleProblem(future, budget)).price / len(futures)
        return Plan(mixture, price, Until(until, grown_by_a_tenth(run, counts)), evenly=True)


def _next_plan_period(run: RunView) -> int:
    """After 5% of the periods left, or 1% of all, whichever is sooner. Fewer plans cost CR."""
    return run.period + max(1, min((run.horizon - run.period) // 20, run.horizon // 100))
