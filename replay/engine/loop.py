"""The compiled loop. It alone admits requests, and it knows no policy: a `Rule` is compiled in."""

import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from policies.accounts import Accounts
from policies.base import Outcome, Rule, Stay
from policies.helpers.arrays import Floats
from policies.helpers.borrowing import borrowed
from policies.helpers.code_cache import PACKAGE
from policies.helpers.compiled import compiled, inlined
from policies.helpers.handles import Handle
from policies.helpers.keyed import tie_breakers
from replay.engine import booking, holdings, settling, steps
from replay.engine.active_plan import ActivePlan, draw
from replay.engine.steps import State
from replay.scenarios.arrivals import ARRIVES, DURATION, ESTIMATE, NO_CONTEXT, Arrivals

# Why `play` stopped.
OUT_OF_ARRIVALS, PLAN_OVER, OUT_OF_ROOM, NO_SUCH_CONFIGURATION = range(4)

WHOLE = True, True, True  # the `parts` of an outcome that is settled all at once

_DRAWN_AHEAD = 512  # periods whose random numbers are drawn in one vectorised loop; any size works
_our_step = cache(inlined)

# Each kind of run has its own loop, from which the compiler drops the steps that it never takes.
BUDGET, CAPACITY, BY_CELL = "budget", "capacity", "cells"


class Loop(NamedTuple):
    """The steps, with one rule compiled in. Each takes the run's handle and the rule's state."""

    play: Callable[[Handle[State], Any, Handle[Arrivals]], int]  # all the steps, for a whole chunk
    pass_time: Callable[[Handle[State], Any, float], None]
    choose: Callable[[Handle[State], Any, int], int]
    decide: Callable[[Handle[State], Any, int, float, Floats, float, float, int], tuple[bool, bool]]
    settle: Callable[[Handle[State], Any, Outcome, tuple[bool, bool, bool]], None]


@compiled
def schedule_release(handle: Handle[State], stay: Stay, start: float, end: float) -> None:
    holdings.add(handle.state.holdings, stay, start, end)


@compiled
def next_due(handle: Handle[State]) -> Outcome | None:
    """Take a replay's next outcome out of the queue, if it is due."""
    state = handle.state
    is_due = settling.any_is_due(state.unsettled, state.accounts)
    return settling.remove_first(state.unsettled) if is_due else None


@inlined
def _load(
    accounts: Accounts, buffer: steps.RequestBuffer, arrivals: Arrivals, row: Any, k: Any
) -> steps.Offer:
    """Put a request's use in the buffer. With late outcomes that is its quote, beside the truth."""
    table, reward = arrivals.table, arrivals.rewards[row, k]
    for j in range(len(buffer.consumption)):
        buffer.consumption[j] = table[row, np.uint64(arrivals.columns[k, j])]
    if booking.is_late(accounts):
        buffer.truth[0], reward = reward, table[row, arrivals.quotes[k, 0]]
        for j in range(len(buffer.consumption)):
            buffer.truth[j + 1] = buffer.consumption[j]
            buffer.consumption[j] = table[row, arrivals.quotes[k, j + 1]]
    estimate = table[row, arrivals.timing[k, ESTIMATE]] if accounts.timed else 0.0
    duration = table[row, arrivals.timing[k, DURATION]] if accounts.timed else 0.0
    return steps.Offer(np.int64(k), reward, estimate, duration)  # type: ignore[arg-type]


@inlined
def _planned(plan: ActivePlan, position: int) -> int:
    planned = np.empty(1, np.int64)
    draw(plan.mixture, plan.choice_key, plan.control[0].evenly, position, planned)
    return planned[0]


def _step_of_rule(method: Any) -> Any:
    if _is_ours(method):
        return _our_step(method)
    # Numba remembers what it compiled for a function. A copy makes it read the globals afresh.
    theirs = getattr(method, "py_func", method)
    copy = FunctionType(theirs.__code__, theirs.__globals__, closure=theirs.__closure__)
    return inlined(copy, boundscheck=True)  # so that a wrong index raises, and never crashes


@cache
def _is_ours(thing: Any) -> bool:
    file = getattr(sys.modules.get(thing.__module__), "__file__", None)
    return file is not None and Path(file).is_relative_to(PACKAGE)


def kind_of(timed: bool, by_cell: bool) -> str:
    return BY_CELL if by_cell else CAPACITY if timed else BUDGET


def loop_for(rule: Any, kind: str, code_digest: str = "") -> Loop:
    """A user's rule is compiled again whenever its `code_digest` changes."""
    return _loop_for(rule, kind, "" if _is_ours(rule) else code_digest)


@cache
def _loop_for(rule: Any, kind: str, code_digest: str) -> Loop:
    """The loop with a subclass of `Rule` in it. For our own rules, it is in Numba's disk cache."""
    select = _step_of_rule(rule.select)
    admit = _step_of_rule(rule.admit)
    learn = _step_of_rule(rule.learn)
    by_cell, timed, may_hold = kind == BY_CELL, kind == CAPACITY, kind != BUDGET
    ended = _step_of_rule(rule.ended) if may_hold else None
    settled = _step_of_rule((rule if by_cell else Rule).settled)

    def play(handle: Handle[State], own: Any, chunk: Handle[Arrivals]) -> int:
        """Decide requests until Python is needed, and return the reason."""
        state, own, arrivals = borrowed((handle.state, own, chunk.state))
        accounts, plan, table = state.accounts, state.plan, arrivals.table
        totals, control = accounts.totals[0], plan.control[0]
        assert accounts.by_cell == by_cell and (by_cell or accounts.timed == timed)
        unsettled = state.unsettled if by_cell else None
        stop = min(arrivals.start + len(arrivals.rewards), totals.horizon)
        while totals.period < stop:
            count = max(1, min(stop - totals.period, control.until - totals.period, _DRAWN_AHEAD))
            drawn = np.empty(count, np.int64)
            draw(plan.mixture, plan.choice_key, control.evenly, totals.period, drawn)
            jitter = tie_breakers(plan.tie_key, totals.period, count)
            for i in range(count):
                # Unsigned, so that Numba doesn't check each index for counting from the end.
                row = np.uint64(totals.period - arrivals.start)
                if by_cell and arrivals.context != NO_CONTEXT:
                    totals.context = int(table[row, arrivals.context])
                if may_hold and accounts.timed:
                    steps.pass_time(state, own, ended, table[row, arrivals.timing[0, ARRIVES]])
                if control.over:
                    return PLAN_OVER
                planned = steps.planned_for_class(state, drawn[i], 0) if by_cell else drawn[i]
                choice: Any = np.int64(select(own, steps.moment(state, planned)))
                if not 0 <= choice < len(plan.mixture):
                    return NO_SUCH_CONFIGURATION
                if by_cell:
                    accounts.class_counts[totals.context] += 1
                offer = _load(accounts, state.request, arrivals, row, np.uint64(choice))
                _, is_full = steps.decide(
                    state,
                    own,
                    (admit, learn),
                    ended,
                    unsettled,
                    offer,
                    planned,
                    jitter[i],
                    control.admit,
                )
                while by_cell and settling.any_is_due(state.unsettled, accounts):
                    steps.settle(state, own, settled, settling.remove_first(state.unsettled), WHOLE)
                if is_full:
                    return OUT_OF_ROOM
        return OUT_OF_ARRIVALS

    def pass_time(handle: Handle[State], own: Any, now: float) -> None:
        steps.pass_time(borrowed(handle.state), own, ended, now)

    def choose(handle: Handle[State], own: Any, position: int) -> int:
        state = borrowed(handle.state)
        planned = _planned(state.plan, position)
        planned = steps.planned_for_class(state, planned, 0) if by_cell else planned
        return select(own, steps.moment(state, planned))

    def decide(
        handle: Handle[State],
        own: Any,
        k: int,
        reward: float,
        consumption: Floats,
        estimate: float,
        duration: float,
        whom: int,
    ) -> tuple[bool, bool]:
        state, own = borrowed((handle.state, own))
        assert state.accounts.by_cell == by_cell and (by_cell or state.accounts.timed == timed)
        period = state.accounts.totals[0].period
        for j in range(len(consumption)):
            state.request.consumption[j] = consumption[j]
        offer = steps.Offer(k, reward, estimate, duration)
        unsettled = state.unsettled if by_cell else None
        jitter = tie_breakers(state.plan.tie_key, period, 1)[0]
        planned = _planned(state.plan, period)
        planned = steps.planned_for_class(state, planned, 1) if by_cell else planned
        return steps.decide(
            state, own, (admit, learn), ended, unsettled, offer, planned, jitter, whom
        )

    def settle(handle: Handle[State], own: Any, outcome: Outcome, parts: Any) -> None:
        steps.settle(borrowed(handle.state), own, settled, outcome, parts)

    def entry(function: Any) -> Any:
        # This names its file in the cache.
        function.__qualname__ = f"{rule.__name__}.{kind}.{function.__name__}"
        return compiled(function, cached=_is_ours(rule))

    return Loop(entry(play), entry(pass_time), entry(choose), entry(decide), entry(settle))
