"""A policy in a live system: the engine of a replay, fed one request at a time."""

import copy
import math
import threading
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from policies.base import Stay
from policies.helpers.arrays import Floats
from policies.helpers.errors import InputError
from replay.common import checks, limits
from replay.engine import compiling
from replay.engine.run import Run, RunSetup
from replay.engine.solving import solve_inline
from replay.engine.tickets import OrderError, Ticket, TicketBook
from replay.plugins.specs import Spec, parse_spec
from replay.saving import files, snapshots

_ENDLESS = 2**40  # the horizon of a Controller that needs none


class Controller:
    """Decides requests as a replay of the same arrivals and seed does.

    `capacity` is given back, and `budget` has to last for `horizon` requests; if both are given,
    the budget's resources come last. Threads may share it. A call that is refused changes nothing.
    `history` is earlier requests' rewards (N, K) and consumptions (N, K, d), and `seasons` says
    that it is so many stretches in a row, each like the horizon.

    >>> gate = Controller("first-come", configurations=1, capacity=[4])
    >>> first, second = gate.open(time=0.0), gate.open(time=1.0)
    >>> [gate.decide(each, 1.0, [3], duration=10.0) for each in (first, second)]
    [True, False]
    >>> gate.release(first, time=12.0)
    >>> gate.in_use.tolist()
    [0.0]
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
        history: tuple[ArrayLike, ArrayLike] | None = None,
        seasons: int | None = None,
    ) -> None:
        spec = parse_spec(policy)
        if budget is None and capacity is None:
            raise InputError("Give a capacity, which is given back, or a budget, or both.")
        held = checks.amounts("capacity", capacity)
        spent = checks.amounts("budget", budget)
        if horizon is None and budget is None:
            horizon = _ENDLESS
        else:
            horizon = checks.whole("horizon", horizon, 1, limits.HORIZON)
        configurations = checks.whole("configurations", configurations, 1, limits.CONFIGURATIONS)
        past = checks.history(history, configurations, len(held) + len(spent))
        if seasons is not None:
            if past is None:
                raise InputError("seasons says how the history divides. Give history= too.")
            seasons = checks.whole("seasons", seasons, 1, len(past.rewards))
        setup = RunSetup(
            configurations=configurations,
            history=past,
            seasons=seasons,
            limits=np.concatenate([held, spent]),
            held=np.arange(len(held) + len(spent)) < len(held),
            horizon=horizon,
            code_digest=spec.digest,
            seed=checks.whole("seed", seed, 0, limits.SEED),
            points=0,
        )
        # `spec` holds a copy of a user's class, which pickle couldn't name. So use the original.
        if isinstance(policy, str):
            built = spec.build()
        else:
            built = policy() if isinstance(policy, type) else copy.deepcopy(policy)
        if built.clairvoyant:
            raise InputError(f"{spec.name} needs to know the future. Live, use adaptive.")
        self._begin(Run(built, setup).start(), None if spec.code else spec.label, TicketBook())

    def _begin(self, run: Run, label: str | None, book: TicketBook) -> None:
        self._run = run
        self._label = label
        self._book = book
        self._lock = threading.RLock()
        self._capacities = int(run.view.held.sum())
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
        return self._copy(self._run.view.mixture)

    @property
    def in_use(self) -> Floats:
        """What is held of each capacity."""
        return self._copy(self._run.view.in_use[: self._capacities])

    @property
    def remaining(self) -> Floats:
        """What is left of each budget."""
        with self._lock:
            return self._run.view.remaining[self._capacities :]

    @property
    def period(self) -> int:
        """How many requests are decided."""
        return self._run.view.period

    @property
    def tickets(self) -> list[Ticket]:
        """Those that await `decide` or `release`, oldest first."""
        with self._lock:
            return list(self._book.tickets.values())

    def open(self, time: float | None = None) -> Ticket:
        """A ticket for a request that has arrived. Under capacity, `time` says when."""
        with self._lock:
            view, now = self._run.view, self._checked_time(time)
            if view.period + sum(view.pending.tolist()) == view.horizon:
                raise OrderError(
                    f"All {view.horizon:,} periods are over or open. Start a new Controller."
                )
            return self._book.issue(*solve_inline(self._run.open(now)), now)

    def decide(
        self, ticket: Ticket, reward: float, consumption: ArrayLike, duration: float | None = None
    ) -> bool:
        """Whether to admit the request. Under capacity, `duration` is an estimate of its stay."""
        with self._lock:
            run, book = self._run, self._book
            book.check(ticket)
            if ticket.number in book.stays:
                raise OrderError(f"Ticket {ticket.number} is admitted already. Release it next.")
            k, reward = ticket.configuration, checks.number("reward", reward)
            use = checks.consumption(consumption, run.view.resources)
            estimate = self._checked_duration(duration)
            if run.must_plan:
                solve_inline(run.plan_again())
            admitted = run.decide(k, reward, use, estimate, duration=math.inf)
            run.close(k)
            if admitted and self._capacities:
                book.stays[ticket.number] = Stay(k, reward, use, estimate, math.nan, run.tag)
            else:
                book.close(ticket)
            return admitted

    def release(self, ticket: Ticket, time: float | None = None) -> None:
        """Give back what an admitted request holds, or withdraw one that was never decided."""
        with self._lock:
            run, book = self._run, self._book
            book.check(ticket)
            if stay := book.stays.get(ticket.number):
                now = self._checked_time(time)
                assert now is not None and ticket.time is not None
                run.release(stay, ticket.time, now)
            else:
                if time is not None:
                    run.pass_time(self._checked_time(time))
                run.close(ticket.configuration)
            book.close(ticket)

    def select(self) -> int:
        """Under a budget, one request at a time: the next one's configuration, from 0."""
        with self._lock:
            if self._capacities:
                raise OrderError("Under capacity, use open(), decide() and release().")
            if self._book.selected is not None:
                raise OrderError("select() was called twice. Call admit() for the first request.")
            ticket = self.open()
            self._book.selected = ticket.number
            return ticket.configuration

    def admit(self, reward: float, consumption: ArrayLike) -> bool:
        """Whether to admit that request. If so, its `consumption` (d,) is taken from the budget."""
        with self._lock:
            if self._book.selected is None:
                raise OrderError("admit() was called before select(). Call select() first.")
            return self.decide(self._book.tickets[self._book.selected], reward, consumption)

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
