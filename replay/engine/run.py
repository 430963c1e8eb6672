"""One run: a policy, its accounts, and the steps of a request.

A request is decided in three steps: `pass_time`, `choose` and `decide`. A late outcome adds
`settle`. A replay takes them inside the compiled loop, which stops whenever it needs Python, and a
`LiveRun` one at a time. Methods that may need a solve are generators that yield it, so the same
code serves a local sweep, a Ray worker and a Controller.
"""

import operator
from dataclasses import dataclass, field
from types import GeneratorType
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from policies.base import (
    BasePolicy,
    Bounds,
    History,
    Moment,
    Outcome,
    Planner,
    Policy,
    Request,
    Rule,
    RunView,
)
from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers, read_only
from policies.helpers.compiled import for_arguments
from policies.helpers.departures import Departures, with_room
from policies.helpers.references import reference_to
from policies.saddle.problem import Saddle
from policies.samples import Samples, new_replacements
from policies.scheduler import Scheduler
from replay.engine import active_plan, holdings, loop, queue, sampling, settling
from replay.engine.booking import new_accounts
from replay.engine.curves import new_curves
from replay.engine.decision_log import new_decision_log
from replay.engine.solving import Screener, Solving
from replay.engine.steps import State, new_buffer
from replay.scenarios.accrual import POINTS
from replay.scenarios.arrivals import Arrivals
from replay.scenarios.queueing import Queueing

# The arrays start with this much room, and grow when they are full.
_FIRST_SAMPLES, _FIRST_STAYS = 1000, 64
SEASONS_NEED_A_BUDGET = (
    "Capacity can't be saved up for a better season, so without a budget adaptive ignores seasons."
)
STALE_PLAN = (
    "made a plan whose Until was already past, so it planned again after one request. Until counts "
    "from the start of the run: for 100 more periods, give Until(run.period + 100)."
)


@dataclass(frozen=True)
class RunSetup:
    configurations: int
    limits: Floats  # (d,) each resource's capacity, or its budget for the whole run
    held: NDArray[np.bool_]  # (d,) which resources are given back
    horizon: int
    seed: int
    bounds: Bounds = field(default_factory=Bounds)
    optimum: Saddle | None = None
    schedule: NDArray[np.int16] | None = None
    names: tuple[str, ...] = ()  # of the configurations
    code_digest: str = ""  # of a user's policy
    history: History | None = None
    seasons: int | None = None
    points: int = POINTS  # of the curves
    bulk: tuple[int, int] = (0, 0)  # see `Curves`
    log_rows: int = 0  # the chunk size, if decisions are to be logged
    contexts: tuple[str | None, ...] = ()  # the names of the classes
    history_contexts: Integers | None = None
    delay: int | None = None  # in requests, if outcomes are late; live, any number says that
    correction: Floats | None = None  # of the quotes, which goes with `optimum`
    until: float | None = None  # live, when the budgets end. Then `horizon` is only a first guess.
    queueing: Queueing | None = None
    debug: bool = False  # whether a user's compiled methods are played as plain Python


def _doubled_if_full(departures: Departures, waiting: int) -> Departures:
    room = len(departures.ends)
    is_full = departures.size[0] + waiting >= room
    return with_room(departures, 2 * room) if room and is_full else departures


class _WantingAll(Rule):
    """Stands in front of a scheduler that is played as a policy."""

    @staticmethod
    def select(state: Any, run: Moment) -> int:
        return 0

    @staticmethod
    def admit(state: Any, run: Moment, request: Request) -> bool:
        return True


def _is_told_in_python(policy: BasePolicy) -> bool:
    """Whether it has a `settled` of its own that isn't compiled."""
    method = getattr(type(policy), "settled", None)
    return isinstance(policy, Planner | Policy) and method not in (Planner.settled, Policy.settled)


class Run:
    """Call `start`. Then feed `advance` chunks of any size, or take the steps of each request."""

    def __init__(self, policy: BasePolicy, setup: RunSetup) -> None:
        count, resources = setup.configurations, len(setup.limits)
        self.policy = policy
        self.until = setup.until
        self.has_had_a_stale_plan = False  # one whose `Until` was past when it was made
        self._debug = setup.debug
        self._code_digest = setup.code_digest
        self._max_samples = max(0, operator.index(policy.max_samples))
        classes, late = len(setup.contexts), setup.delay is not None
        self.accounts = new_accounts(count, setup.limits, setup.held, setup.horizon, classes, late)
        self.kind = loop.Kind(self.accounts.timed, self.accounts.by_cell)
        self.holdings = holdings.new_holdings(resources, _FIRST_STAYS * self.accounts.timed)
        self.unsettled = settling.new_unsettled(
            resources, setup.delay or 0, _FIRST_STAYS * late, _is_told_in_python(policy)
        )
        self.plan = active_plan.new_plan(self.accounts, setup.seed, setup.contexts)
        best_price = setup.optimum.price if setup.optimum else np.zeros(resources)
        self.curves = new_curves(count, setup.horizon, setup.points, best_price, setup.bulk)
        self.log = new_decision_log(setup.log_rows)
        self.scheduler: Scheduler | None = None
        self.queue: Any = None
        if queueing := setup.queueing:
            is_one = isinstance(policy, Scheduler)
            self.scheduler = cast(Scheduler, policy if is_one else queueing.scheduler())
            self._code_digest += queueing.scheduler_digest
        self._queueing = queueing
        self.replacements = new_replacements(resources, 0)
        self.screener = Screener(self.accounts.budget)
        self._request = new_buffer(resources)
        self.totals = self.accounts.totals[0]
        self._control = self.plan.control[0]
        self._control["over"] = not isinstance(policy, Rule | Scheduler)
        self._plans, self._is_asked = isinstance(policy, Planner), isinstance(policy, Policy)
        if self._is_asked:
            self._admit, self._over = self.plan.control["admit"], self.plan.control["over"]
            self._control["until"] = 0
        samples = Samples.empty(count, resources, min(self._max_samples, _FIRST_SAMPLES))
        samples.periods = np.empty((count, samples.values.shape[3]), np.int64)
        if classes:
            samples.contexts = np.empty_like(samples.periods)
        self.view = RunView(
            self.accounts,
            seed=setup.seed,
            names=setup.names or tuple(map(str, range(count))),
            bounds=setup.bounds,
            samples=samples,
            mixture=read_only(self.plan.mixture),
            price=read_only(self.plan.price),
            optimum=setup.optimum if policy.clairvoyant else None,
            schedule=setup.schedule if policy.clairvoyant else None,
            history=setup.history,
            seasons=setup.seasons,
            contexts=setup.contexts,
            history_contexts=setup.history_contexts,
            correction=setup.correction if policy.clairvoyant else None,
            queue=queueing.terms if queueing else None,
        )

    def start(self) -> Self:
        self.policy.start(self.view)
        rule = self.policy if isinstance(self.policy, Rule) else Rule()
        if isinstance(self.policy, Planner):
            rule = self.policy.admission_rule(self.view)
            rule.start(self.view)
        if self.scheduler and self._queueing:
            if self.scheduler is self.policy:
                rule = _WantingAll()
            else:
                self.scheduler.start(self.view)
            terms, columns = self._queueing.terms, self._queueing.columns
            sizes = self.view.resources, len(self.curves.step)
            self.queue = queue.new_queue(terms, columns, self.scheduler, *sizes)
        self.use_rule(rule)
        return self

    def use_rule(self, rule: Rule) -> None:
        """Get ready to decide requests, by a rule that has been started."""
        self.rule = rule
        scheduler: Any = self.scheduler and type(self.scheduler)
        self.loop = loop.loop_for(
            cast(type, type(rule)), self.kind, self._code_digest, scheduler, self._debug
        )
        self._renew_reference()

    def _renew_reference(self) -> None:
        """Give the compiled steps the run's arrays. Needed again whenever one is replaced."""
        samples = self.view.samples
        arrays = sampling.SampleArrays(
            values=samples.values,
            sizes=samples.sizes,
            periods=samples.periods,
            contexts=samples.contexts,
            replacements=self.replacements,
            limit=self._max_samples,
            key=keyed.key(self.view.seed, "keep"),
            newest=np.zeros(samples.values.shape[2]),
        )
        self._state = State(
            self.accounts,
            self.holdings,
            self.unsettled,
            self.plan,
            arrays,
            self.curves,
            self.log,
            self._request,
            self.queue,
        )
        self.reference = reference_to(self._state)
        self.screener.follow(samples, self.replacements)

    def make_room(self) -> None:
        """Grow whatever is full. Samples that are at their limit start a reservoir instead."""
        view, limit = self.view, self._max_samples
        if view.period == view.horizon:
            return
        waiting = 0
        if self.queue:
            self.queue = queue.with_more_room(self.queue)
            waiting = self.queue.waiting.marks["count"].item()
        self.holdings = _doubled_if_full(self.holdings, waiting)
        bills = _doubled_if_full(self.unsettled.queue, waiting)
        self.unsettled = self.unsettled._replace(queue=bills)
        if sampling.is_full(self._state.samples, view.counts.max()):
            if (room := view.samples.values.shape[3]) < limit:
                view.samples.grow(min(8 * room, limit, view.horizon))
            else:
                # With more replacements than this between two solves, screening afresh is quicker.
                self.replacements = new_replacements(view.resources, 64 + limit // 16)
        self._renew_reference()

    def advance(self, arrivals: Arrivals) -> Solving[None]:
        """Replay `arrivals`, which must hold the next period, to their end or the horizon."""
        play, chunk = self.loop.play, reference_to(arrivals)
        schedulers = self.scheduler and self.scheduler.state
        if self._is_asked:  # called twice a period, so its code is looked up once
            play = for_arguments(play, self.reference, self.rule.state, schedulers, chunk)
        while reason := play(self.reference, self.rule.state, schedulers, chunk):
            if reason == loop.PLAN_OVER and self._plans:
                yield from self.plan_again()
            else:
                self.attend_to(reason)

    def play_until_asked(self, arrivals: Arrivals) -> int:
        """For a `Policy` that answers from outside: what to `attend_to`, or 0 at the end."""
        schedulers, chunk = self.scheduler and self.scheduler.state, reference_to(arrivals)
        while (
            reason := self.loop.play(self.reference, self.rule.state, schedulers, chunk)
        ) == loop.OUT_OF_ROOM:
            self.make_room()
        return reason

    def attend_to(self, reason: int) -> None:
        """Do what the compiled loop has stopped for, unless that is a `Planner`'s plan."""
        if reason == loop.PLAN_OVER:
            self._ask_to_select()
        elif reason == loop.ASKING:
            self._ask_to_admit()
        elif reason == loop.TELLING:
            self._tell(settling.last_removed(self.unsettled))
        elif reason == loop.OUT_OF_ROOM:
            self.make_room()
        else:
            raise self._no_such_configuration()

    def _no_such_configuration(self) -> ValueError:
        return ValueError(f"select() must return one of 0 to {len(self.plan.mixture) - 1}.")

    def plan_again(self) -> Solving[None]:
        """Put a `Planner`'s next plan in force."""
        plan = self.policy.plan(self.view)  # type: ignore[attr-defined]
        if isinstance(plan, GeneratorType):
            planning = plan
            saddle = None
            try:
                while True:
                    saddle = yield from self.screener.solve(planning.send(saddle))
                    self.view.solves += 1
                    self.screener.near[...] = saddle.price
            except StopIteration as finished:
                plan = finished.value
        self.has_had_a_stale_plan |= active_plan.adopt(self.plan, plan, self.accounts)

    # The methods of a policy in Python.

    def _ask_to_select(self) -> None:
        """What it selects is its plan, which is over after one period."""
        k = operator.index(self.policy.select(self.view))  # type: ignore[attr-defined]
        if not 0 <= k < (count := len(self.plan.mixture)):
            raise ValueError(f"select() returned {k}, not one of 0 to {count - 1}.")
        self.plan.mixture.fill(0.0)
        self.plan.mixture[k] = 1.0
        self._admit[0], self._over[0] = active_plan.ASK, False

    @property
    def offer(self) -> tuple[int, float, Floats, float]:
        """The configuration, reward, use and estimate of the request that is being decided."""
        k, reward, estimate, _ = self._request.offer.item()
        return k, reward, self._request.consumption.copy(), estimate

    def _ask_to_admit(self) -> None:
        policy = cast(Policy, self.policy)
        k, reward, use, self.view.estimate = self.offer
        wanted = policy.admit(self.view, k, reward, use)
        if wanted is None:
            raise TypeError("admit() returned None. It must return True or False.")
        if policy.price is not None:
            self.plan.price[:] = policy.price
        self._admit[0] = active_plan.ALL_THAT_FIT if wanted else active_plan.NONE

    def _tell(self, outcome: Outcome) -> None:
        own = (np.array(each) if np.ndim(each) else np.asarray(each).item() for each in outcome)
        self.policy.settled(self.view, Outcome._make(own))  # type: ignore[attr-defined]
