"""The compiled loop. It alone admits requests, and it knows no policy: a `Rule` is compiled in."""

import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from policies.helpers.arrays import Floats
from policies.helpers.borrowing import borrowed
from policies.helpers.code_cache import PACKAGE
from policies.helpers.compiled import compiled, inlined
from policies.helpers.handles import Handle
from policies.helpers.keyed import tie_breakers
from replay.engine import steps
from replay.engine.accounts import follow_the_pace, note_the_quote, spend
from replay.engine.curves import next_point, record
from replay.engine.holdings import Holder, expect_back, is_full
from replay.engine.journal import enter
from replay.engine.orders import ALL_THAT_FIT, AS_THE_RULE_SAYS, NOT_CHOSEN, draw
from replay.engine.state import State
from replay.scenarios.arrivals import ARRIVES, DURATION, Arrivals

# Why the loop stopped.
OUT_OF_ARRIVALS, PLAN_OVER, SAMPLES_FULL, HOLDINGS_FULL, NO_SUCH_CONFIGURATION = range(5)

_DRAWN_AHEAD = 512  # periods whose random numbers are drawn in one vectorised loop


class Loop(NamedTuple):
    """Each takes the run's handle and the rule's state first."""

    play: Callable[[Handle[State], Any, Handle[Arrivals]], tuple[int, int]]
    # For a live Controller, which takes these steps apart.
    pass_time: Callable[[Handle[State], Any, float], None]
    choose: Callable[[Handle[State], Any, int], int]
    release: Callable[[Handle[State], Any, Holder, Floats, float], None]


def _step_of_rule(method: Any) -> Any:
    if _is_ours(method):
        return _our_step(method)
    # A copy, as Numba keeps what it compiled for a function, with the globals of that time.
    theirs = getattr(method, "py_func", method)
    copy = FunctionType(theirs.__code__, theirs.__globals__, closure=theirs.__closure__)
    return inlined(copy, boundscheck=True)  # so that a slip is an error, and not a crash


_our_step = cache(inlined)


@cache
def _is_ours(thing: Any) -> bool:
    file = getattr(sys.modules.get(thing.__module__), "__file__", None)
    return file is not None and Path(file).is_relative_to(PACKAGE)


def loop_for(rule: Any, timed: bool, edition: str = "") -> Loop:
    return _loop_for(rule, timed, "" if _is_ours(rule) else edition)


@cache
def _loop_for(rule: Any, timed: bool, edition: str) -> Loop:
    """The loop with a subclass of `Rule` in it. For our own rules, it is in Numba's disk cache."""
    select = _step_of_rule(rule.select)
    admit = _step_of_rule(rule.admit)
    learn = _step_of_rule(rule.learn)
    ended = _step_of_rule(rule.ended)

    def play(handle: Handle[State], own: Any, chunk: Handle[Arrivals]) -> tuple[int, int]:
        """Play until the arrivals or the plan are over. Returns the period, and the reason."""
        state, own, arrivals = borrowed((handle.state, own, chunk.state))
        accounts, orders = state.accounts, state.orders
        totals, terms = accounts.totals[0], orders.terms[0]
        assert accounts.timed == timed  # so that the compiler drops the other kind's steps
        stop = min(arrivals.start + len(arrivals.rewards), accounts.horizon)
        point = next_point(state.curves, totals.period)
        reason = OUT_OF_ARRIVALS
        while totals.period < stop and reason == OUT_OF_ARRIVALS:
            count = max(1, min(stop - totals.period, terms.until - totals.period, _DRAWN_AHEAD))
            planned = np.empty(count, np.int64)
            draw(orders.mixture, orders.choice_key, terms.evenly, totals.period, planned)
            jitter = tie_breakers(orders.tie_key, totals.period, count)
            for i in range(count):
                # Unsigned, so that Numba doesn't check each index for counting from the end.
                row = np.uint64(totals.period - arrivals.start)
                if timed:
                    now = arrivals.table[row, arrivals.timing[0, ARRIVES]]
                    steps.pass_time(state, own, ended, now)
                    if is_full(state.holdings):
                        reason = HOLDINGS_FULL
                        break
                if terms.over:
                    reason = PLAN_OVER
                    break

                choice = terms.chosen
                if choice == NOT_CHOSEN:
                    choice = select(own, steps.moment(state, planned[i]))
                if not 0 <= choice < len(orders.mixture):
                    reason = NO_SUCH_CONFIGURATION
                    break
                k = np.uint64(choice)
                if steps.samples_are_full(state, k):
                    terms.chosen = choice  # the rule is asked only once
                    reason = SAMPLES_FULL
                    break
                terms.chosen = NOT_CHOSEN

                request = steps.request_at(state, arrivals, row, k, jitter[i])
                wanted = terms.admit == ALL_THAT_FIT
                if terms.admit == AS_THE_RULE_SAYS:
                    wanted = bool(admit(own, steps.moment(state, planned[i]), request))
                if request.fits:
                    reward = arrivals.rewards[row, k]
                    spend(accounts, reward, request.consumption, wanted)
                    if timed and wanted:
                        duration = arrivals.table[row, arrivals.timing[k, DURATION]]
                        if duration > 0.0:
                            steps.hold(state, request, reward, duration)
                        else:
                            stay = steps.no_stay(state, request, reward)
                            ended(own, steps.moment(state, planned[i]), stay)
                else:
                    totals.blocked += wanted
                if len(state.journal.outcome):
                    enter(state.journal, int(row), orders, request, wanted)

                steps.keep_sample(state, request)
                totals.period += 1
                if timed:
                    note_the_quote(accounts, request.priced, orders.price)
                    follow_the_pace(accounts, request.estimate)
                if totals.period == state.curves.step[point]:
                    record(state.curves, point, accounts, orders)
                    point += 1
                if totals.period < accounts.horizon:
                    learn(own, steps.moment(state, planned[i]), request, wanted)
                if totals.period >= terms.until or accounts.counts[k] >= orders.until_counts[k]:
                    terms.over = True
        return totals.period, reason

    def pass_time(handle: Handle[State], own: Any, now: float) -> None:
        steps.pass_time(handle.state, own, ended, now)

    def choose(handle: Handle[State], own: Any, position: int) -> int:
        """The configuration of the request that is the `position`-th to be opened."""
        orders = handle.state.orders
        planned = np.empty(1, np.int64)
        draw(orders.mixture, orders.choice_key, orders.terms[0].evenly, position, planned)
        return select(own, steps.moment(handle.state, planned[0]))

    def release(
        handle: Handle[State], own: Any, holder: Holder, consumption: Floats, now: float
    ) -> None:
        expect_back(handle.state.holdings, holder, consumption, now)
        steps.pass_time(handle.state, own, ended, now)

    def entry(function: Any) -> Any:
        kind = "capacity" if timed else "budget"
        function.__qualname__ = f"{rule.__name__}.{kind}.{function.__name__}"  # its cache file
        return compiled(function, cached=_is_ours(rule))

    return Loop(entry(play), entry(pass_time), entry(choose), entry(release))
