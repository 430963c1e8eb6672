"""One run: asks its policy for plans, and has the compiled loop play them.

Its methods are generators that yield a `SaddleProblem` whenever the policy wants one solved, so
the same code serves a local sweep, a Ray worker and a live `Controller`.
"""

import operator
from collections.abc import Generator
from types import GeneratorType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policies import dual_descent, keyed
from policies.arrays import Floats, read_only
from policies.base import BasePolicy, Bounds, Plan, Planner, Policy, RunView
from policies.saddle.problem import Saddle, SaddleProblem, is_solvable
from policies.samples import Samples
from replay import loop
from replay.arrivals import Arrivals

POINTS = 50  # on each curve
_NEVER = 2**62
_FIRST_CAPACITY = 1000

Asking = Generator[SaddleProblem, Saddle, None]


class Run:
    """A policy against a budget. Feed it `Arrivals` in order, in chunks of any size."""

    def __init__(
        self,
        policy: BasePolicy,
        configurations: int,
        budget: Floats,
        horizon: int,
        seed: int,
        bounds: Bounds,
        optimum: Saddle | None = None,
    ) -> None:
        resources, limit = len(budget), max(0, operator.index(policy.max_samples))
        self.policy, self.solves, self.due, self.choice = policy, 0, True, 0
        self.clock = np.zeros(loop.KEEP_KEY + 1, np.int64)
        self.clock[[loop.HORIZON, loop.UNTIL, loop.MAX_SAMPLES]] = horizon, _NEVER, limit
        self.clock[loop.CHOICE_KEY :] = [keyed.key(seed, use) for use in ("choice", "tie", "keep")]
        self.tallies = np.array([[0], [_NEVER]]).repeat(configurations, axis=1)
        self.accounts = np.zeros((loop.REQUEST + 1, resources))
        self.accounts[loop.BUDGET] = budget
        self.mixture, self.price = np.full(configurations, 1 / configurations), np.zeros(resources)
        self.near = np.full(resources, np.nan)
        self.curve = np.zeros((min(POINTS, horizon), 1 + 2 * resources + 2 * configurations))
        self.samples = Samples.empty(configurations, resources, min(limit, _FIRST_CAPACITY))
        self._limit, self._counting = limit, True
        self.view = RunView(
            seed=seed,
            horizon=horizon,
            bounds=bounds,
            samples=self.samples,
            optimum=optimum if policy.clairvoyant else None,
            **self._views(),
        )
        policy.start(self.view)
        self.descent = np.zeros((0, 0))
        if isinstance(policy, dual_descent.DualDescent):
            self.descent, self.due = policy.initial_state(self.view), False
            self.clock[loop.RULE] = loop.DESCENT

    def _views(self) -> dict[str, Any]:
        arrays = {
            "budget": self.accounts[loop.BUDGET],
            "used": self.accounts[loop.USED],
            "counts": self.tallies[loop.COUNTS],
            "mixture": self.mixture,
            "price": self.price,
        }
        return {name: read_only(array) for name, array in arrays.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickling turns views into copies; tie them to the accounts again."""
        vars(self).update(state)
        vars(self.view).update(self._views())

    def advance(self, arrivals: Arrivals) -> Asking:
        """Play `arrivals`, which must hold the next period, to their end or the horizon."""
        view, samples, per_request = self.view, self.samples, isinstance(self.policy, Policy)
        stop, period = min(arrivals.stop, view.horizon), int(self.clock[loop.PERIOD])
        plan = self.mixture, self.price, self.descent
        state = (*arrivals, self.clock, self.tallies, self.accounts, *plan)
        while period < stop:
            if self.due:
                yield from self.prepare()
            if per_request:
                self._ask_about(arrivals, period)
            while True:
                period, reason = loop.play(
                    *state, samples.values, samples.sizes, samples.rewritten, self.curve
                )
                if reason != loop.SAMPLES_FULL:
                    break
                self._make_room()
            view.period, self.due = period, reason == loop.PLAN_OVER

    def _make_room(self) -> None:
        """More room for samples, or at the limit, the start of the reservoir."""
        samples, capacity = self.samples, self.samples.values.shape[3]
        if capacity < self._limit:
            samples.grow(min(8 * capacity, self._limit, self.view.horizon))
        else:
            samples.rewritten = np.zeros((len(samples.sizes), capacity), np.bool_)

    def prepare(self) -> Asking:
        """Have the policy decide how the next period's configuration is chosen."""
        if isinstance(self.policy, Planner):
            plan = self.policy.plan(self.view)
            if isinstance(plan, GeneratorType):
                planning, saddle = plan, None
                try:
                    while True:
                        saddle = yield self._checked(planning.send(saddle))
                        self.solves += 1
                        self.near[:] = saddle.price
                except StopIteration as finished:
                    plan = finished.value
            self._adopt(plan)
        elif isinstance(self.policy, Policy):
            k = self.choice = operator.index(self.policy.select(self.view))
            if not 0 <= k < len(self.mixture):
                raise ValueError(f"select() returned {k}, not one of 0 to {len(self.mixture) - 1}.")
            self.mixture[:], self.mixture[k] = 0.0, 1.0
            self.clock[loop.UNTIL] = 0
        self.due = False

    def next_configuration(self) -> int:
        """What the loop will choose in the next period, once `prepare` is done."""
        period = self.view.period
        if self.clock[loop.RULE] == loop.DESCENT:
            return dual_descent.select(self.descent, self.tallies[loop.COUNTS], self.price, period)
        return loop.draw(self.mixture, self.clock, period, 1)[0]

    def _ask_about(self, arrivals: Arrivals, period: int) -> None:
        assert isinstance(self.policy, Policy)
        k, row = self.choice, period - arrivals.start
        reward, use = arrivals.rewards.item(row, k), arrivals.table[row][arrivals.columns[k]]
        wanted = self.policy.admit(self.view, k, reward, use)
        if wanted is None:
            raise TypeError("admit() returned None. It must return True or False.")
        self.clock[loop.RULE] = loop.ALL_THAT_FIT if wanted else loop.NONE
        if self.policy.price is not None:
            self.price[:] = self.policy.price

    def _checked(self, problem: SaddleProblem) -> SaddleProblem:
        """Compiled code checks no bounds, so a policy's problem must have the right shapes."""
        if not isinstance(problem, SaddleProblem):
            raise TypeError(f"plan() yielded {problem!r}. It may yield only a SaddleProblem.")
        samples, budget, bonus, near = problem
        if samples is not self.samples:
            values = np.array(samples.values, np.float64, order="C")
            samples = Samples(values, np.array(samples.sizes, np.int64))
            shaped = values.shape[:3] == (*samples.sizes.shape, 1, len(self.price) + 1)
            if not (shaped and len(values) and samples.first_unsound() is None):
                raise ValueError("Samples need finite values and uses >= 0 of the run's resources.")
        budget = np.array(budget, np.float64)
        bonus = np.zeros(len(samples.sizes)) if bonus is None else np.array(bonus, np.float64)
        near = self.near if near is None else np.array(near, np.float64)
        shaped = (
            budget.shape == near.shape == self.price.shape and bonus.shape == samples.sizes.shape
        )
        if not (shaped and is_solvable(budget, bonus)):
            raise ValueError(
                f"A SaddleProblem needs a finite budget >= 0 of shape {self.price.shape} and a "
                f"finite bonus of shape {samples.sizes.shape}; got {budget} and {bonus}."
            )
        return SaddleProblem(samples, budget, bonus, near)

    def _adopt(self, plan: object) -> None:
        if not isinstance(plan, Plan):
            raise TypeError(f"plan() returned {plan!r}. It must return a Plan.")
        mixture, price, (period, counts), observe_only, evenly = plan
        self.mixture[:], self.price[:] = mixture, 0.0 if price is None else price
        if not loop.is_playable(self.mixture, self.price):
            raise ValueError(
                "A plan needs a mixture of weights >= 0 that sum to 1, and finite prices >= 0; "
                f"got {self.mixture} and {self.price}."
            )
        rule = loop.ALL_THAT_FIT if price is None else loop.BY_PRICE
        self.clock[loop.RULE] = loop.NONE if observe_only else rule
        self.clock[loop.EVENLY] = evenly
        self.clock[loop.UNTIL] = _NEVER if period is None else min(period, _NEVER)
        if counts is not None or self._counting:
            self.tallies[loop.UNTIL_COUNTS] = _NEVER if counts is None else counts
            self._counting = counts is not None

    def curves(self) -> dict[str, NDArray[Any]]:
        """`step` and `reward` (points,), `used` and `price` (points, d), and `mixture` (points, K).

        A policy that makes no plans has as its mixture its choices since the point before.
        """
        edges = np.cumsum([1, len(self.price), len(self.price), len(self.mixture)])
        reward, used, price, mixture, counts = np.split(self.curve, edges, axis=1)
        if not isinstance(self.policy, Planner):
            chosen = np.diff(counts, axis=0, prepend=0.0)
            mixture = chosen / chosen.sum(axis=1, keepdims=True)
        points = len(self.curve)
        steps = np.array([loop.point_period(n, points, self.view.horizon) for n in range(points)])
        return {
            "step": steps,
            "reward": reward[:, 0],
            "used": used,
            "price": price,
            "mixture": mixture,
        }
