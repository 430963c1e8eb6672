"""A run whose steps are taken one at a time, as a `Controller` is called."""

import math

from policies.base import Outcome, Stay
from policies.helpers.arrays import Floats, read_only
from replay.common import limits
from replay.engine import holdings, rates, setbacks
from replay.engine.run import Run
from replay.engine.solving import Solving
from replay.engine.steps import NONE_CHOSEN

_REVISED = 0.05  # of the requests to come; a planner's budget for each moves by as much


class LiveRun(Run):
    """Many requests may be open at once, and be decided, settled or released in any order."""

    @property
    def must_plan(self) -> bool:
        return self._plans and self._control["over"]

    def pass_time(self, now: float | None) -> None:
        """Free whatever has ended by `now`. Under budgets alone, time doesn't matter."""
        if self.accounts.timed and now is not None:
            self.loop.pass_time(self.reference, self.rule.state, now)

    def enter_class(self, context: int) -> None:
        """Say which class the current request has."""
        if self.accounts.by_cell:
            self.totals["context"] = context

    def choose(self, position: int) -> int:
        """The configuration of the `position`-th request."""
        if self._is_asked:
            self._ask_to_select()
        if (k := self.loop.choose(self.reference, self.rule.state, position)) == NONE_CHOSEN:
            raise self._no_such_configuration()
        return k

    def decide(self, k: int, reward: float, use: Floats, estimate: float, is_retry: bool) -> bool:
        """Whether the request is admitted. Any capacity is then held until `release`."""
        self._request.offer[0] = k, reward, estimate, math.inf
        self._request.consumption[:] = use
        if self._is_asked:
            self._ask_to_admit()
        admitted, is_full = self.loop.decide(self.reference, self.rule.state)
        setbacks.count_decision(self.accounts, k, admitted and not is_retry)
        is_held_up = self._plans and self.totals["setbacks"] and self._control["over"]
        if is_held_up and setbacks.lend_a_sample(self.accounts, self.view.samples, k):
            is_full = True
        if is_full:
            self.make_room()
        return admitted

    def fail(self, k: int, reward: float, use: Floats, is_retry: bool) -> None:
        """An admitted request wasn't served: take back what it earned and used, and its period."""
        self.count_failure(k, is_retry)
        if not self.accounts.late:
            self.totals["reward"] -= reward
            self.accounts.used[...] = (self.accounts.used - use * ~self.accounts.held).clip(0)
        if not self.accounts.endless:
            self.totals["horizon"] = self.totals["outlook"] = self.view.horizon + 1
            self.make_room()

    def count_failure(self, k: int, is_retry: bool) -> None:
        if setbacks.count_failure(self.accounts, k, is_retry):
            self._end_the_plan()

    def settle(self, outcome: Outcome, of_reward: bool, of_use: bool, is_whole: bool) -> None:
        """Replace the quote of the reward, or of the use, or both, by the truth."""
        use, quote = read_only(outcome.consumption), read_only(outcome.quoted_consumption)
        outcome = outcome._replace(consumption=use, quoted_consumption=quote)
        self.loop.settle(self.reference, self.rule.state, outcome, of_reward, of_use, is_whole)
        if is_whole and self.unsettled.is_told:
            self._tell(outcome)

    def open(
        self, now: float | None, context: int, allowed: setbacks.Mask | None = None
    ) -> Solving[tuple[int, int]]:
        """The number and configuration of a new request, which is pending until `close`."""
        self.enter_class(context)
        self.pass_time(now)
        number = int(self.totals["opened"])
        if self.until is not None and now is not None:
            self._expect(rates.count_arrival(self.totals, now, self.until))
        if setbacks.count_restriction(self.accounts, context, allowed):
            self._end_the_plan()
        if self.must_plan or self._plan_is_used_up(number):
            yield from self.plan_again()
            self._control["made_at"] = number
        k = self.choose(number)
        if allowed is not None and not allowed[k]:
            k = setbacks.instead(self.plan, self.accounts, allowed, number)
        self.accounts.pending[k] += 1
        self.totals["opened"] = number + 1
        return number, k

    def _end_the_plan(self) -> None:
        self._control["over"] |= self._plans

    def _expect(self, to_come: float) -> None:
        """A plan for quite another horizon is over."""
        totals = self.totals
        # The last period would end the run, so there is always one to spare.
        horizon = self.taken + 2 + round(min(to_come, limits.HORIZON))
        totals["horizon"] = totals["outlook"] = horizon
        if abs(horizon - self._control["horizon"]) > _REVISED * (horizon - self.view.period):
            self._control["horizon"] = horizon
            self._end_the_plan()

    @property
    def taken(self) -> int:
        """How many periods are over or open."""
        return self.view.period + sum(self.view.pending.tolist())

    def _plan_is_used_up(self, opened: int) -> bool:
        """A plan for one period, as in a warm-up, serves one request however many are pending."""
        return (
            self._plans
            and self._control["until"] <= self.view.period + 1
            and opened > self._control["made_at"]
            and bool(self.accounts.pending.any())
        )

    def close(self, k: int) -> None:
        """A pending request was decided, or withdrawn."""
        self.accounts.pending[k] -= 1

    @property
    def tag(self) -> int:
        """What the rule attached to the request that was decided last."""
        return self._request.tag.item()

    def release(self, stay: Stay, start: float, now: float) -> None:
        holdings.end_at(self.holdings, stay, start, now, 0)
        self.pass_time(now)
