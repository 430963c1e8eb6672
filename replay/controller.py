"""A policy in a live system: the engine of a replay, fed one request at a time."""

import copy
import json
import math
import threading
import zipfile
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from policies.base import Planner
from policies.catalogue import POLICIES
from policies.helpers.arrays import Floats, read_only
from policies.helpers.errors import InputError
from replay.common import checks, limits
from replay.common.atomic import replacing
from replay.engine import compiling, format_1, format_2, snapshots
from replay.engine.holdings import Holder
from replay.engine.run import Run, Terms, drive
from replay.engine.tickets import Held, OrderError, Ticket, TicketBook
from replay.plugins.specs import Spec, parse_spec
from replay.scenarios.arrivals import Arrivals

_FORMAT = 3
_ENDLESS = 2**40  # the horizon of a Controller that needs none


class Controller:
    """Decides requests as a replay of the same arrivals and seed does.

    `capacity` is given back, and `budget` has to last for `horizon` requests; beside each other,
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
        terms = Terms(
            configurations=configurations,
            history=past,
            seasons=seasons,
            limits=np.concatenate([held, spent]),
            held=np.arange(len(held) + len(spent)) < len(held),
            horizon=horizon,
            edition=spec.digest,
            seed=checks.whole("seed", seed, 0, limits.SEED),
        )
        # Of the user's own class, not of a copy, so that pickle can name it.
        if isinstance(policy, str):
            built = spec.build()
        else:
            built = policy() if isinstance(policy, type) else copy.deepcopy(policy)
        if built.clairvoyant:
            raise InputError(f"{spec.name} needs to know the future. Live, use adaptive.")
        self._begin(Run(built, terms).start(), None if spec.code else spec.label, TicketBook())

    def _begin(self, run: Run, label: str | None, book: TicketBook) -> None:
        self._run = run
        self._label = label
        self._book = book
        self._lock = threading.RLock()
        self._capacities = int(np.isfinite(run.view.capacity).sum())
        # A request is a table of one row: its consumption, then its time, duration and estimate.
        count, resources = run.view.configurations, run.view.resources
        self._columns = np.tile(np.arange(resources), (count, 1))
        self._timing = np.tile(resources + np.arange(3), (count, 1))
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
            run, book = self._run, self._book
            now = self._checked_time(time)
            if self.period + len(book.tickets) - len(book.held) == run.view.horizon:
                raise OrderError(
                    f"All {run.view.horizon:,} periods are over or open. Start a new Controller."
                )
            self._pass_time(now)
            if isinstance(run.policy, Planner) and self._needs_a_plan():
                drive(run.plan_again())
                book.planned_at = book.opened
            k = run.choose(book.opened)
            run.accounts.pending[k] += 1
            return book.issue(k, now)

    def _needs_a_plan(self) -> bool:
        """A plan for one period, as in a warm-up, serves one ticket however many are open."""
        plan, book = self._run.plan, self._book
        for_one = plan["until"] <= self.period + 1
        handed_out = book.opened > book.planned_at and len(book.tickets) > len(book.held)
        return bool(plan["over"] or (for_one and handed_out))

    def decide(
        self, ticket: Ticket, reward: float, consumption: ArrayLike, duration: float | None = None
    ) -> bool:
        """Whether to admit the request. Under capacity, `duration` is an estimate of its stay."""
        with self._lock:
            run, book = self._run, self._book
            book.check(ticket)
            if ticket.number in book.held:
                raise OrderError(f"Ticket {ticket.number} is admitted already. Release it next.")
            earned = checks.number("reward", reward)
            use = checks.consumption(consumption, run.view.resources)
            estimate = self._checked_duration(duration)
            table = np.concatenate([use, [run.view.time, math.inf, estimate]])[None]
            rewards = np.full((1, run.view.configurations), earned)
            arrivals = Arrivals(self.period, rewards, read_only(table), self._columns, self._timing)

            before = int(run.totals["accepted"])
            run.plan["chosen"] = ticket.configuration
            drive(run.advance(arrivals))
            run.accounts.pending[ticket.configuration] -= 1
            admitted = int(run.totals["accepted"]) > before
            if admitted and self._capacities:
                book.held[ticket.number] = Held(earned, estimate, use.tolist(), int(run.tag[0]))
            else:
                book.close(ticket)
            return admitted

    def release(self, ticket: Ticket, time: float | None = None) -> None:
        """Give back what an admitted request holds, or withdraw one that was never decided."""
        with self._lock:
            run, book = self._run, self._book
            book.check(ticket)
            if held := book.held.get(ticket.number):
                now = self._checked_time(time)
                assert now is not None and ticket.time is not None
                holder = Holder(
                    ticket.configuration, held.reward, held.estimate, ticket.time, held.tag
                )
                run.make_room_for_holders()
                run.loop.release(
                    run.handle, run.rule.state, holder, np.array(held.consumption), now
                )
                run.show_the_time()
            else:
                if time is not None:
                    self._pass_time(self._checked_time(time))
                run.accounts.pending[ticket.configuration] -= 1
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
        if self._book.opened and now < latest:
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

    def _pass_time(self, now: float | None) -> None:
        if self._capacities and now is not None:
            self._run.loop.pass_time(self._run.handle, self._run.rule.state, now)
            self._run.show_the_time()

    def _facts(self) -> dict[str, Any]:
        return {"format": _FORMAT, "policy": self._label, "tickets": self._book.as_facts()}

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole state, at any moment, to a file that holds numbers and no code."""
        if self._label is None:
            raise InputError("save() is for built-in policies. Pass yours as a class, and pickle.")
        with self._lock, replacing(Path(path)) as file:
            arrays = snapshots.take(self._run) | snapshots.of_rule(self._run.rule)
            np.savez(file, facts=json.dumps(self._facts()), **arrays)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """A controller that goes on exactly where the saved one stood, open tickets and all."""
        try:
            with np.load(path) as saved:
                return cls._restored(json.loads(str(saved["facts"])), dict(saved))
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} is not a whole file from Controller.save(): {error}"
            ) from None

    @classmethod
    def _restored(cls, facts: dict[str, Any], saved: dict[str, Any]) -> Self:
        _check_format(facts)
        if facts["policy"].partition(":")[0].strip().lower() not in POLICIES:
            raise ValueError("it names no built-in policy.")
        policy = parse_spec(facts["policy"]).build()
        if facts["format"] == 1:
            saved = format_1.snapshot(saved, facts["seed"], facts["solves"], facts["due"])
            run = snapshots.restore(saved, policy)
            book = format_1.tickets(run, facts["selected"])
        else:
            saved = format_2.upgraded(saved) if facts["format"] == 2 else saved
            run = snapshots.restore(saved, policy)
            book = TicketBook.of_facts(facts["tickets"])
        gate = cls.__new__(cls)
        gate._begin(run, facts["policy"], book)
        return gate

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            run = self._run
            state = {"policy": run.policy, "view": run.view, "rule": run.rule}
            # Pickle reads it after the lock is gone, so it gets a copy.
            return copy.deepcopy(state | {"facts": self._facts(), "arrays": snapshots.take(run)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "facts" not in state:
            run = format_1.unpickled(state["_run"])
            self._begin(run, state["_label"], format_1.tickets(run, state["_selected"]))
            return
        _check_format(facts := state["facts"])
        saved, rule = state["arrays"], state["rule"]
        saved = format_2.unpickled(saved, rule) if facts["format"] == 2 else saved
        run = snapshots.restore_pickled(saved, state["policy"], state["view"], rule)
        self._begin(run, facts["policy"], TicketBook.of_facts(facts["tickets"]))


def _check_format(facts: dict[str, Any]) -> None:
    if facts["format"] > _FORMAT:
        raise InputError("a later release wrote it. Upgrade spucb-replay.")
