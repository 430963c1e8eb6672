"""One run: asks its policy for plans, and has the compiled loop play them.

Its methods are generators that yield a `SaddleProblem` whenever the policy wants one solved, so
the same code serves a local sweep, a Ray worker and a live `Controller`.
"""

import operator
from collections.abc import Generator
from dataclasses import dataclass, field
from types import GeneratorType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policies.base import BasePolicy, Bounds, History, Planner, Policy, Rule, RunView
from policies.helpers.arrays import Floats, read_only
from policies.helpers.handles import Handle, handle_of
from policies.saddle.incremental import Screen, accept, next_try
from policies.saddle.problem import Saddle, SaddleProblem, is_solvable
from policies.saddle.shells import Shells, new_shells, with_capacity
from policies.saddle.solve import solve
from policies.samples import Samples, new_replacements
from replay.engine import holdings, loop, orders
from replay.engine.accounts import new_accounts
from replay.engine.curves import new_curves
from replay.engine.journal import new_journal
from replay.engine.state import AtHand, Kept, Shown, State
from replay.scenarios.arrivals import ESTIMATE, Arrivals

_FIRST_SAMPLES = 1000
ALL = -1  # configurations

Asking = Generator[SaddleProblem, Saddle, None]


def drive(asking: Asking) -> None:
    """Solve whatever a run asks, here and now."""
    try:
        problem = next(asking)
        while True:
            problem = asking.send(solve(problem))
    except StopIteration:
        return


@dataclass(frozen=True)
class Terms:
    """What a run is played under."""

    configurations: int
    limits: Floats  # (d,) each resource's capacity, or its budget for the whole run
    held: NDArray[np.bool_]  # (d,) which resources are given back
    horizon: int
    seed: int
    bounds: Bounds = field(default_factory=Bounds)
    optimum: Saddle | None = None
    schedule: NDArray[np.int16] | None = None
    names: tuple[str, ...] = ()  # of the configurations
    edition: str = ""  # differs whenever a user's rule does, so that it is compiled again
    history: History | None = None
    seasons: int | None = None
    journal: int = 0  # rows of the longest chunk, if a journal is to be kept


class Run:
    """A policy against its limits. Call `start`, then feed it `Arrivals` in chunks of any size."""

    def __init__(self, policy: BasePolicy, terms: Terms) -> None:
        count = terms.configurations
        resources = len(terms.limits)
        self.policy = policy
        self._edition = terms.edition
        self.max_samples = max(0, operator.index(policy.max_samples))
        self.accounts = new_accounts(count, terms.limits, terms.held, terms.horizon)
        self.holdings = holdings.new_holdings(resources)
        self.orders = orders.new_orders(count, resources, terms.seed, self.max_samples)
        self.curves = new_curves(count, resources, terms.horizon)
        self.journal = new_journal(terms.journal)
        self.samples = Samples.empty(count, resources, min(self.max_samples, _FIRST_SAMPLES))
        self.samples.periods = np.empty((count, self.samples.values.shape[3]), np.int64)
        self.replacements = new_replacements(resources, 0)
        self.shells: dict[int, Shells] = {}  # by the one configuration that they screen, or ALL
        self.near = np.array([np.nan] * resources)  # the last solve's price, where the next starts
        self.tag = np.zeros(1, np.int64)  # of the latest request
        self.totals = self.accounts.totals[0]
        self.plan = self.orders.terms[0]
        self.plan["over"] = not isinstance(policy, Rule)
        self.view = RunView(
            seed=terms.seed,
            horizon=terms.horizon,
            names=terms.names or tuple(map(str, range(count))),
            bounds=terms.bounds,
            samples=self.samples,
            counts=read_only(self.accounts.counts),
            pending=read_only(self.accounts.pending),
            budget=read_only(self.accounts.budget),
            used=read_only(self.accounts.used),
            capacity=read_only(self.accounts.capacity),
            in_use=read_only(self.accounts.in_use),
            mixture=read_only(self.orders.mixture),
            price=read_only(self.orders.price),
            timed=self.accounts.timed,
            outlook=int(self.totals["outlook"]),
            optimum=terms.optimum if policy.clairvoyant else None,
            schedule=terms.schedule if policy.clairvoyant else None,
            history=terms.history,
            seasons=terms.seasons,
        )

    def start(self) -> "Run":
        self.policy.start(self.view)
        rule = self.policy if isinstance(self.policy, Rule) else Rule()
        if isinstance(self.policy, Planner):
            rule = self.policy.admission_rule(self.view)
            rule.start(self.view)
        self.follow(rule)
        return self

    def follow(self, rule: Rule) -> None:
        """Be ready to play, by a rule that has started."""
        self.rule = rule
        self.loop = loop.loop_for(type(rule), self.view.timed, self._edition)
        self._hand_over()

    def _hand_over(self) -> None:
        """Give the loop the run's arrays, again whenever one is replaced."""
        view, samples = self.view, self.samples
        d = view.resources
        at_hand = AtHand(np.zeros(d), np.zeros(d), self.tag, np.zeros(1 + d))
        shown = Shown(
            budget=view.budget,
            used=view.used,
            capacity=view.capacity,
            in_use=view.in_use,
            counts=view.counts,
            pending=view.pending,
            consumption=read_only(at_hand.consumption),
            priced=read_only(at_hand.priced),
        )
        kept = Kept(samples.values, samples.sizes, samples.periods, self.replacements)
        state = State(
            self.accounts,
            self.holdings,
            self.orders,
            kept,
            self.curves,
            self.journal,
            at_hand,
            shown,
        )
        self.handle = handle_of(state)
        self._screens: dict[int, Handle[Screen]] = {}

    def advance(self, arrivals: Arrivals) -> Asking:
        """Play `arrivals`, which must hold the next period, to their end or the horizon."""
        view, play = self.view, self.loop.play
        per_request = self.policy if isinstance(self.policy, Policy) else None
        chunk = handle_of(arrivals)
        while True:
            view.period, reason = play(self.handle, self.rule.state, chunk)
            if view.timed:
                self.show_the_time()
            if reason == loop.PLAN_OVER and per_request is not None:
                self._ask_about(per_request, arrivals)
            elif reason == loop.PLAN_OVER:
                yield from self.plan_again()
            elif reason == loop.SAMPLES_FULL:
                self._make_room_for_samples()
            elif reason == loop.HOLDINGS_FULL:
                self.make_room_for_holders()
            elif reason == loop.NO_SUCH_CONFIGURATION:
                raise ValueError(f"select() must return one of 0 to {view.configurations - 1}.")
            else:
                return

    def show_the_time(self) -> None:
        self.view.time = float(self.totals["time"])
        self.view.outlook = int(self.totals["outlook"])

    def _make_room_for_samples(self) -> None:
        """More room, or at the limit, the start of the reservoir."""
        samples, room = self.samples, self.samples.values.shape[3]
        if room < self.max_samples:
            samples.grow(min(8 * room, self.max_samples, self.view.horizon))
        else:
            # More replacements than these between two solves pay for screening afresh.
            self.replacements = new_replacements(self.view.resources, 64 + self.max_samples // 16)
        self._hand_over()

    def make_room_for_holders(self) -> None:
        if holdings.is_full(self.holdings):
            self.holdings = holdings.doubled(self.holdings)
            self._hand_over()

    def plan_again(self) -> Asking:
        """Put a `Planner`'s next plan in force."""
        plan = self.policy.plan(self.view)  # type: ignore[attr-defined]
        if isinstance(plan, GeneratorType):
            planning = plan
            saddle = None
            try:
                while True:
                    saddle = yield from self._solve(planning.send(saddle))
                    self.view.solves += 1
                    self.near[...] = saddle.price
            except StopIteration as finished:
                plan = finished.value
        orders.adopt(self.orders, plan)

    def choose(self, position: int) -> int:
        """The configuration of the `position`-th request, under the plan in force."""
        if not isinstance(self.policy, Policy):
            return self._valid(self.loop.choose(self.handle, self.rule.state, position))
        k = self._valid(self.policy.select(self.view))
        self.orders.mixture[:] = 0.0
        self.orders.mixture[k] = 1.0
        return k

    def _valid(self, selected: Any) -> int:
        k = operator.index(selected)
        count = len(self.orders.mixture)
        if not 0 <= k < count:
            raise ValueError(f"select() returned {k}, not one of 0 to {count - 1}.")
        return k

    def _ask_about(self, policy: Policy, arrivals: Arrivals) -> None:
        """Make a plan of one period from a per-request policy's answers."""
        view = self.view
        k = int(self.plan["chosen"])
        if k == orders.NOT_CHOSEN:
            k = self.choose(view.period)
        row = view.period - arrivals.start
        if view.timed:
            view.estimate = arrivals.table.item(row, arrivals.timing[k, ESTIMATE])
        consumption = arrivals.table[row][arrivals.columns[k]]
        wanted = policy.admit(view, k, arrivals.rewards.item(row, k), consumption)
        if wanted is None:
            raise TypeError("admit() returned None. It must return True or False.")
        if policy.price is not None:
            self.orders.price[:] = policy.price
        orders.settle(self.orders.terms, k, bool(wanted))

    def _solve(self, problem: Any) -> Generator[SaddleProblem, Saddle, Saddle]:
        """The run's own samples are screened first. Any others go to the solver whole."""
        if not isinstance(problem, SaddleProblem):
            raise TypeError(f"plan() yielded {problem!r}. It may yield only a SaddleProblem.")
        samples, own = problem.samples, self.samples
        if samples is own:
            which = ALL
        elif samples.part_of and samples.part_of[0] is own:
            which = samples.part_of[1]
        else:
            samples = _checked_samples(samples, len(self.near))
            return (yield SaddleProblem(samples, *self._checked(problem, samples)))
        budget, bonus, near = self._checked(problem, samples)
        screen = self._screens.get(which) or self._new_screen(which)
        while True:
            saddle = yield SaddleProblem(Samples(*next_try(screen)), budget, bonus, near)
            if accept(screen, saddle.price, budget, saddle.certified):
                return saddle

    def _new_screen(self, which: int) -> Handle[Screen]:
        samples = self.samples if which == ALL else self.samples.only(which)
        values, sizes = samples.values, samples.sizes
        shells = self.shells.get(which) or new_shells(len(sizes), len(self.near))
        shells = self.shells[which] = with_capacity(shells, values.shape[3])
        log, budget = self.replacements, self.accounts.budget
        self._screens[which] = handle_of(Screen(shells, values, sizes, log, max(which, 0), budget))
        return self._screens[which]

    def _checked(self, problem: SaddleProblem, samples: Samples) -> tuple[Floats, Floats, Floats]:
        """Compiled code checks no bounds, so a policy's problem must have the right shapes."""
        _, budget, bonus, near = problem
        shape = self.near.shape
        budget = np.array(budget, float)
        bonus = np.zeros(len(samples.sizes)) if bonus is None else np.array(bonus, float)
        near = self.near if near is None else np.array(near, np.float64)
        shaped = budget.shape == near.shape == shape and bonus.shape == samples.sizes.shape
        if not (shaped and is_solvable(budget, bonus)):
            raise ValueError(
                f"A SaddleProblem needs a finite budget >= 0 of shape {shape} and a "
                f"finite bonus of shape {samples.sizes.shape}; got {budget} and {bonus}."
            )
        return budget, bonus, near


def _checked_samples(given: Samples, resources: int) -> Samples:
    values = np.require(given.values, np.float64, ["C", "WRITEABLE", "ENSUREARRAY"])
    samples = Samples(values, np.array(given.sizes, np.int64))
    shaped = values.shape[:3] == (*samples.sizes.shape, 1, resources + 1)
    if not (shaped and len(values) and samples.first_unsound() is None):
        raise ValueError("Samples need finite values and uses >= 0 of the run's resources.")
    return samples
