"""A policy in a live system: the engine of a replay, fed one request at a time."""

import copy
import math
import threading
import warnings
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from policies.adaptive import Adaptive
from policies.base import Outcome, Stay
from policies.helpers.arrays import Floats
from policies.helpers.errors import InputError
from replay.common import checks, limits
from replay.engine import compiling, setbacks, settling
from replay.engine.live_run import LiveRun
from replay.engine.rates import FIRST_GUESS
from replay.engine.run import SEASONS_NEED_A_BUDGET, STALE_PLAN, RunSetup
from replay.engine.solving import solve_inline
from replay.engine.tickets import OrderError, Pending, Ticket, TicketBook
from replay.plugins.specs import Spec, parse_spec
from replay.saving import files, snapshots

_ENDLESS = 2**40  # the horizon of a Controller that needs none
_SEASONS_NEED_CLASSES = (
    "Once the classes differ, adaptive can follow seasons only if the history has classes too. "
    "Give them as its third item."
)


def _numbered(names: Iterable[str | None]) -> dict[str, int]:
    return {str(name): number for number, name in enumerate(names)}


class Controller:
    """Decides requests as a replay of the same arrivals and seed does.

    `capacity` is given back, and `budget` has to last for `horizon` requests; if both are given,
    the budget's resources come last. Threads may share it. A call that is refused changes nothing.
    `until`, in place of `horizon`, is the time that the budget has to last to.

    `contexts` names the classes of requests. With `late`, `decide` takes quotes, and `settle` the
    truth. `history` is earlier requests' rewards (N, K) and consumptions (N, K, d), with NaN where
    not known, and perhaps their classes (N,). `seasons` says that it is so many stretches in a
    row, each like the horizon.

    >>> gate = Controller("first-come", configurations=1, capacity=[4])
    >>> first, second = gate.open(time=0.0), gate.open(time=1.0)
    >>> [gate.decide(each, 1.0, [3], duration=10.0) for each in (first, second)]
    [True, False]
    >>> gate.release(first, time=12.0)
    >>> gate.in_use.tolist()
    [0.0]

    >>> gate = Controller("first-come", 1, budget=[5.0], horizon=10, contexts=["code"], late=True)
    >>> ticket = gate.open(context="code")
    >>> gate.decide(ticket, 1.0, [2.0]), gate.remaining.tolist()
    (True, [3.0])
    >>> gate.settle(ticket, reward=0.9, consumption=[0.5])
    >>> gate.remaining.tolist()
    [4.5]
    """

    def __init__(
        self,
        policy: Spec,
        configurations: int,
        budget: ArrayLike | None = None,
        horizon: int | None = None,
        seed: int = 0,
        *,
        capacity: ArrayLike | None = None,
        history: Sequence[ArrayLike] | None = None,
        seasons: int | None = None,
        contexts: Iterable[str | int] | None = None,
        late: bool = False,
        until: float | None = None,
    ) -> None:
        spec = parse_spec(policy)
        if spec.is_a_scheduler:
            raise InputError(
                f"{spec.name} is a scheduler, and a Controller has no queue: it admits or rejects "
                "at once. Give it adaptive, or replay a queue with spucb.run."
            )
        if budget is None and capacity is None:
            raise InputError("Give a capacity, which is given back, or a budget, or both.")
        held = checks.amounts("capacity", capacity)
        spent = checks.amounts("budget", budget)
        if until is not None:
            if budget is None or horizon is not None:
                raise InputError(
                    "until says how long a budget lasts. Give budget=, and no horizon=."
                )
            horizon, until = FIRST_GUESS, checks.number("until", until)
        elif horizon is None and budget is None:
            horizon = _ENDLESS
        else:
            horizon = checks.whole("horizon", horizon, 1, limits.HORIZON)
        configurations = checks.whole("configurations", configurations, 1, limits.CONFIGURATIONS)
        if late not in (True, False):
            raise InputError(f"late must be True or False; got {late!r:.80}.")
        names = checks.contexts(contexts, configurations)
        resources = len(held) + len(spent)
        past, past_classes = checks.history(history, configurations, resources, _numbered(names))
        if seasons is not None:
            if past is None:
                raise InputError("seasons says how the history divides. Give history= too.")
            seasons = checks.whole("seasons", seasons, 1, len(past.rewards))
        setup = RunSetup(
            configurations=configurations,
            history=past,
            seasons=seasons,
            limits=np.concatenate([held, spent]),
            held=np.arange(resources) < len(held),
            horizon=horizon,
            code_digest=spec.digest,
            seed=checks.whole("seed", seed, 0, limits.SEED),
            points=0,
            contexts=names,
            history_contexts=past_classes,
            delay=0 if late else None,
            until=until,
        )
        # `spec` holds a copy of a user's class, which pickle couldn't name. So use the original.
        if isinstance(policy, str):
            built = spec.build()
        else:
            built = policy() if isinstance(policy, type) else copy.deepcopy(policy)
        if built.clairvoyant:
            raise InputError(f"{spec.name} needs to know the future. Live, use adaptive.")
        if seasons and isinstance(built, Adaptive):
            if budget is None:
                warnings.warn(SEASONS_NEED_A_BUDGET, stacklevel=2)
            elif len(names) > 1 and past_classes is None and not late:
                warnings.warn(_SEASONS_NEED_CLASSES, stacklevel=2)
        self._begin(LiveRun(built, setup).start(), None if spec.code else spec.label, TicketBook())

    def _begin(self, run: LiveRun, label: str | None, book: TicketBook) -> None:
        self._run = run
        self._label = label
        self._book = book
        self._lock = threading.RLock()
        self._capacities = int(run.view.held.sum())
        self._classes = _numbered(run.view.contexts)
        compiling.for_live_use(run)

    def _copy(self, array: Floats) -> Floats:
        with self._lock:
            return array.copy()

    @property
    def price(self) -> Floats:
        """(d,) the price in force; of a capacity, for each unit of time."""
        return self._copy(self._run.view.price)

    @property
    def mixture(self) -> Floats:
        """(K,) of the plan in force; with contexts (C, K), a row for each class."""
        with self._lock:
            plan = self._run.plan
            mixture = plan.mixtures if plan.control["by_class"][0] else plan.mixture
            shape = plan.mixtures.shape if self._classes else plan.mixture.shape
            return np.resize(mixture, shape)

    @property
    def in_use(self) -> Floats:
        """What is held of each capacity."""
        return self._copy(self._run.view.in_use[: self._capacities])

    @property
    def remaining(self) -> Floats:
        """What is left of each budget, after any reservations. Below 0, it is overspent."""
        with self._lock:
            return (self._run.view.budget - self._run.view.used)[self._capacities :]

    @property
    def period(self) -> int:
        """How many requests are decided."""
        return self._run.view.period

    @property
    def tickets(self) -> list[Ticket]:
        """Those that await `decide`, `settle` or `release`, oldest first."""
        with self._lock:
            return [pending.ticket for pending in self._book.open.values()]

    def open(
        self,
        time: float | None = None,
        context: str | int | None = None,
        allowed: Iterable[int] | None = None,
    ) -> Ticket:
        """A ticket for a request that has arrived. Under capacity or `until`, `time` says when.

        `allowed` lists the only configurations that may serve it, from 0.
        """
        with self._lock:
            run, now = self._run, self._checked_time(time)
            number = checks.class_of(context, self._classes)
            mask = checks.allowed(allowed, run.view.configurations)
            if run.until is None:
                if run.taken == run.view.horizon:
                    raise OrderError(
                        f"All {run.taken:,} periods are over or open. Start a new Controller."
                    )
            elif now is None:
                raise InputError("With until=, give the time, by the same clock.")
            elif now > run.until:
                raise OrderError(
                    f"time = {now!r} is past until = {run.until!r}. Start a new Controller."
                )
            had_one = run.has_had_a_stale_plan
            ticket = self._book.issue(*solve_inline(run.open(now, number, mask)), now, number)
            if mask is not None:
                self._book.find(ticket).is_retry = setbacks.count_retry(run.accounts, mask)
            if run.has_had_a_stale_plan and not had_one and self._label is None:
                warnings.warn(f"{type(run.policy).__name__} {STALE_PLAN}", stacklevel=2)
            return ticket

    def decide(
        self, ticket: Ticket, reward: float, consumption: ArrayLike, duration: float | None = None
    ) -> bool:
        """Whether to admit the request. Under capacity, `duration` is an estimate of its stay.

        With `late`, the reward and each budget's consumption are quotes. The latter is reserved.
        """
        with self._lock:
            run, pending = self._run, self._book.find(ticket)
            if pending.is_admitted:
                step = "Settle" if pending.outcome else "Release"
                raise OrderError(f"Ticket {ticket.number} is admitted already. {step} it next.")
            k, reward = ticket.configuration, checks.number("reward", reward)
            use = checks.consumption(consumption, run.view.resources)
            estimate = self._checked_duration(duration)
            run.enter_class(pending.context)
            if run.must_plan:
                solve_inline(run.plan_again())
            admitted = run.decide(k, reward, use, estimate, pending.is_retry)
            run.close(k)
            if admitted and self._capacities:
                pending.stay = Stay(k, reward, use, estimate, math.nan, run.tag, pending.context)
                pending.start = run.view.time
            elif admitted and not run.view.late:
                self._book.remember(pending, reward, use.tolist())
            if admitted and run.view.late:
                period = run.view.period - 1
                pending.outcome = Outcome(pending.context, k, math.nan, use, reward, use, period)
                pending.awaits_reward = pending.awaits_use = True
                if run.view.endless:  # no use is late
                    self._settle(pending, None, use)
            self._book.close_if_done(pending)
            return admitted

    def settle(
        self, ticket: Ticket, reward: float | None = None, consumption: ArrayLike | None = None
    ) -> None:
        """Tell what an admitted request earned, or used of the budgets, or both: each only once.

        A `reward` of NaN says that none will come. With a bill of 0 too, it counts as a failure.
        """
        with self._lock:
            view = self._run.view
            if not view.late:
                raise OrderError("settle() is for quotes. Give the Controller late=True.")
            pending = self._book.find(ticket)
            if not pending.is_admitted:
                raise OrderError(f"Ticket {ticket.number} is not decided yet. Call decide() first.")
            if reward is None and consumption is None:
                raise InputError("Give settle() the reward, the consumption, or both.")
            use = None if consumption is None else checks.true_use(consumption, view.held)
            if view.endless and reward is not None:
                use = None
            for name, given, awaited in [
                ("reward", reward, pending.awaits_reward),
                ("consumption", use, pending.awaits_use),
            ]:
                if given is not None and not awaited:
                    raise OrderError(f"The {name} of ticket {ticket.number} is settled already.")
            outcome = self._settle(
                pending, None if reward is None else checks.true_reward(reward), use
            )
            is_lost = not pending.outcome and math.isnan(outcome.reward)
            if is_lost and settling.is_unbilled(self._run.accounts, outcome):
                self._run.count_failure(ticket.configuration, pending.is_retry)

    def _settle(self, pending: Pending, reward: float | None, use: Floats | None) -> Outcome:
        outcome = pending.outcome
        assert outcome is not None
        if reward is not None:
            outcome, pending.awaits_reward = outcome._replace(reward=reward), False
        if use is not None:
            use = np.where(self._run.view.held, outcome.quoted_consumption, use)
            outcome, pending.awaits_use = outcome._replace(consumption=use), False
        is_whole = not (pending.awaits_reward or pending.awaits_use)
        pending.outcome = None if is_whole else outcome
        self._book.close_if_done(pending)
        self._run.settle(outcome, reward is not None, use is not None, is_whole)
        return outcome

    def fail(self, ticket: Ticket) -> None:
        """An admitted request wasn't served. Closes its ticket, and returns all that it held.

        That includes its place in the `horizon`, so to try elsewhere, open another with `allowed`.
        A bill that is settled already stays.
        """
        with self._lock:
            run = self._run
            if served := self._book.take_back(ticket):
                run.fail(ticket.configuration, served.reward, np.array(served.use), served.is_retry)
                return
            pending = self._book.find(ticket)
            if not (admitted := pending.stay or pending.outcome):
                raise OrderError(
                    f"Ticket {ticket.number} is not admitted. Call decide() first, or withdraw it "
                    "with release()."
                )
            run.fail(ticket.configuration, admitted.reward, admitted.consumption, pending.is_retry)
            stay, pending.stay = pending.stay, None
            if stay:  # a stay of no length teaches nothing about durations
                run.release(stay, run.view.time, run.view.time)
            if outcome := pending.outcome:
                pending.outcome = outcome._replace(reward=math.nan)
                nothing = np.zeros(run.view.resources) if pending.awaits_use else None
                self._settle(pending, math.nan if pending.awaits_reward else None, nothing)
            else:
                self._book.close_if_done(pending)

    def release(self, ticket: Ticket, time: float | None = None) -> None:
        """Give back what an admitted request holds, or withdraw one that was never decided."""
        with self._lock:
            run, pending = self._run, self._book.find(ticket)
            if pending.stay:
                now = self._checked_time(time)
                assert now is not None and pending.start is not None
                run.release(pending.stay, pending.start, now)
                pending.stay = None
            elif pending.outcome:
                raise OrderError(
                    f"Ticket {ticket.number} holds no capacity, and is still to be settled. If it "
                    "wasn't served, call fail()."
                )
            else:
                if time is not None:
                    run.pass_time(self._checked_time(time))
                run.close(ticket.configuration)
            self._book.close_if_done(pending)

    def select(self, context: str | int | None = None) -> int:
        """Under a budget, one request at a time: the next one's configuration, from 0."""
        with self._lock:
            if self._capacities:
                raise OrderError("Under capacity, use open(), decide() and release().")
            if self._run.view.late or self._run.until is not None:
                raise OrderError("With late= or until=, use open(), decide() and any settle().")
            if self._book.selected is not None:
                raise OrderError("select() was called twice. Call admit() for the first request.")
            ticket = self.open(context=context)
            self._book.selected = ticket.number
            return ticket.configuration

    def admit(self, reward: float, consumption: ArrayLike) -> bool:
        """Whether to admit that request. If so, its `consumption` (d,) is taken from the budget."""
        with self._lock:
            if self._book.selected is None:
                raise OrderError("admit() was called before select(). Call select() first.")
            return self.decide(self._book.open[self._book.selected].ticket, reward, consumption)

    def _checked_time(self, time: Any) -> float | None:
        if not self._capacities:
            return None if time is None else checks.number("time", time)
        if time is None:
            raise InputError("Under capacity, give the time, in the units of your durations.")
        now = checks.number("time", time)
        latest = self._run.view.time
        if self._run.totals["opened"] and now < latest:
            raise OrderError(
                f"time = {now!r} runs backward from {latest!r}. Give times in order, by one clock."
            )
        return now

    def _checked_duration(self, duration: Any) -> float:
        if not self._capacities:
            if duration is not None:
                raise InputError("A budget is not given back. For a duration, give capacity=.")
            return 0.0
        if duration is None:
            raise InputError("Under capacity, give duration=, an estimate of the request's stay.")
        if (estimate := checks.number("duration", duration)) < 0:
            raise InputError(f"duration must be >= 0; got {estimate:g}.")
        return estimate

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole state, at any moment, to a file that holds numbers and no code."""
        if self._label is None:
            raise InputError("save() is for built-in policies. Pass yours as a class, and pickle.")
        with self._lock:
            files.write(path, self.__getstate__())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """A controller that goes on exactly where the saved one stood, open tickets and all."""
        gate = cls.__new__(cls)
        with files.reading(path) as snapshot:
            gate.__setstate__(snapshot)
        return gate

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return snapshots.take(self._run, self._label, self._book)

    def __setstate__(self, snapshot: dict[str, Any]) -> None:
        self._begin(*snapshots.restore(snapshot))
