"""The compiled loop. It alone admits requests, and it knows no policy: a `Rule` is compiled in."""

import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from policies.base import Stay
from policies.helpers.arrays import Floats
from policies.helpers.borrowing import borrowed
from policies.helpers.code_cache import PACKAGE
from policies.helpers.compiled import compiled, inlined
from policies.helpers.handles import Handle
from policies.helpers.keyed import tie_breakers
from replay.engine import holdings, steps
from replay.engine.active_plan import draw
from replay.engine.steps import State
from replay.scenarios.arrivals import ARRIVES, DURATION, ESTIMATE, Arrivals

# Why `play` stopped.
OUT_OF_ARRIVALS, PLAN_OVER, OUT_OF_ROOM, NO_SUCH_CONFIGURATION = range(4)

_DRAWN_AHEAD = 512  # periods whose random numbers are drawn in one vectorised loop; any size works
_our_step = cache(inlined)


class Loop(NamedTuple):
    """The steps, with one rule compiled in. Each takes the run's handle and the rule's state."""

    play: Callable[[Handle[State], Any, Handle[Arrivals]], int]  # all the steps, for a whole chunk
    pass_time: Callable[[Handle[State], Any, float], None]
    choose: Callable[[Handle[State], Any, int], int]
    decide: Callable[[Handle[State], Any, int, float, Floats, float, float, int], tuple[bool, bool]]


@compiled
def schedule_release(handle: Handle[State], stay: Stay, start: float, end: float) -> None:
    holdings.add(handle.state.holdings, stay, start, end)


@inlined
def _planned(state: State, position: int) -> int:
    plan, planned = state.plan, np.empty(1, np.int64)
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


def loop_for(rule: Any, timed: bool, code_digest: str = "") -> Loop:
    """A user's rule is compiled again whenever its `code_digest` changes."""
    return _loop_for(rule, timed, "" if _is_ours(rule) else code_digest)


@cache
def _loop_for(rule: Any, timed: bool, code_digest: str) -> Loop:
    """The loop with a subclass of `Rule` in it. For our own rules, it is in Numba's disk cache."""
    select = _step_of_rule(rule.select)
    admit = _step_of_rule(rule.admit)
    learn = _step_of_rule(rule.learn)
    ended = _step_of_rule(rule.ended)

    def play(handle: Handle[State], own: Any, chunk: Handle[Arrivals]) -> int:
        """Decide requests until Python is needed, and return the reason."""
        state, own, arrivals = borrowed((handle.state, own, chunk.state))
        plan, table, timing = state.plan, arrivals.table, arrivals.timing
        totals, control = state.accounts.totals[0], plan.control[0]
        assert state.accounts.timed == timed  # so that the compiler drops the other kind's steps
        stop = min(arrivals.start + len(arrivals.rewards), totals.horizon)
        while totals.period < stop:
            count = max(1, min(stop - totals.period, control.until - totals.period, _DRAWN_AHEAD))
            planned = np.empty(count, np.int64)
            draw(plan.mixture, plan.choice_key, control.evenly, totals.period, planned)
            jitter = tie_breakers(plan.tie_key, totals.period, count)
            for i in range(count):
                # Unsigned, so that Numba doesn't check each index for counting from the end.
                row = np.uint64(totals.period - arrivals.start)
                if timed:
                    steps.pass_time(state, own, ended, table[row, timing[0, ARRIVES]])
                if control.over:
                    return PLAN_OVER
                choice: Any = np.int64(select(own, steps.moment(state, planned[i])))
                if not 0 <= choice < len(plan.mixture):
                    return NO_SUCH_CONFIGURATION
                k = np.uint64(choice)
                for j in range(len(plan.price)):
                    state.request.consumption[j] = table[row, np.uint64(arrivals.columns[k, j])]
                estimate = table[row, timing[k, ESTIMATE]] if timed else 0.0
                duration = table[row, timing[k, DURATION]] if timed else 0.0
                offer = steps.Offer(choice, arrivals.rewards[row, k], estimate, duration)
                methods = admit, learn, ended
                if steps.decide(state, own, methods, offer, planned[i], jitter[i], control.admit)[
                    1
                ]:
                    return OUT_OF_ROOM
        return OUT_OF_ARRIVALS

    def pass_time(handle: Handle[State], own: Any, now: float) -> None:
        steps.pass_time(borrowed(handle.state), own, ended, now)

    def choose(handle: Handle[State], own: Any, position: int) -> int:
        state = borrowed(handle.state)
        return select(own, steps.moment(state, _planned(state, position)))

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
        assert state.accounts.timed == timed
        period = state.accounts.totals[0].period
        for j in range(len(consumption)):
            state.request.consumption[j] = consumption[j]
        offer, methods = steps.Offer(k, reward, estimate, duration), (admit, learn, ended)
        jitter = tie_breakers(state.plan.tie_key, period, 1)[0]
        return steps.decide(state, own, methods, offer, _planned(state, period), jitter, whom)

    def entry(function: Any) -> Any:
        kind = "capacity" if timed else "budget"
        function.__qualname__ = (
            f"{rule.__name__}.{kind}.{function.__name__}"  # names its cache file
        )
        return compiled(function, cached=_is_ours(rule))

    return Loop(entry(play), entry(pass_time), entry(choose), entry(decide))
