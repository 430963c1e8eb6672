"""The steps of a request in their order, with one `Rule` compiled in. They alone admit requests.

Each takes a reference to the run's `State` and the rule's own state, and some the scheduler's.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from policies.base import Outcome, Request
from policies.helpers import keyed
from policies.helpers.compiled import compiled, inlined
from policies.helpers.hints import borrowed
from replay.engine import booking, holdings, queue_steps, scheduling, settling, steps, waiting
from replay.engine import queue as queues
from replay.engine.active_plan import ALL_THAT_FIT, ASK, BY_THE_RULE
from replay.engine.rule_code import compiled_methods
from replay.engine.steps import NONE_CHOSEN, State, moment
from replay.scenarios.arrivals import ARRIVES, NO_CONTEXT, Arrivals

# Why `play` stopped, with 0 for having finished. The last two are for a policy in Python.
OUT_OF_ARRIVALS, PLAN_OVER, OUT_OF_ROOM, NO_SUCH_CONFIGURATION, ASKING, TELLING = range(6)
_METHODS = "select", "admit", "learn", "ended", "settled"


class Kind(NamedTuple):
    """Each kind of run has its own loop, without the steps that it never takes."""

    timed: bool  # whether it holds capacity
    by_cell: bool  # whether it has classes or late outcomes


class Loop(NamedTuple):
    """A replay calls only `play`, and a Controller the others. Each compiles on its first call."""

    play: Callable[[State, Any, Any, Arrivals], int]
    pass_time: Callable[[State, Any, float], None]
    choose: Callable[[State, Any, int], int]
    decide: Callable[[State, Any], tuple[bool, bool]]
    settle: Callable[[State, Any, Outcome, bool, bool, bool], None]


_NO_SCHEDULING: Any = None, None  # Numba drops the branches that would call these


@cache
def loop_for(
    rule: type,
    kind: Kind,
    code_digest: str = "",
    scheduler: type | None = None,
    debug: bool = False,
) -> Loop:
    """A new `code_digest` says that what a user's class reads may have changed."""
    (timed, by_cell), queued = kind, scheduler is not None
    theirs = [getattr(rule, name) for name in _METHODS]
    theirs += [getattr(scheduler, name) for name in scheduling.METHODS if queued]
    (select, admit, learn, ended, settled, *others), key, reseed = compiled_methods(theirs, debug)
    draws = reseed is not None
    arrive, next_event = scheduling.scheduling_for(others, ended) if queued else _NO_SCHEDULING

    def play(state: State, own: Any, schedulers: Any, arrivals: Arrivals) -> int:
        """Decide requests until Python is needed, and return why. The next call goes on there."""
        own, accounts, offer = borrowed(own), state.accounts, state.request.offer[0]
        totals, control = accounts.totals[0], state.plan.control[0]
        assert accounts.timed == timed and accounts.by_cell == by_cell
        stop = min(arrivals.start + len(arrivals.rewards), totals.horizon)
        drawn, jitter = state.request.drawn, state.request.jitter
        at = count = 0
        while True:
            if by_cell:
                while settling.any_is_due(state.unsettled, accounts):
                    settle(state, own, settling.remove_first(state.unsettled), True, True, True)
                    if state.unsettled.is_told:
                        return TELLING
            if totals.period >= stop:
                if queued and totals.period == totals.horizon and drain(state, own, schedulers):
                    continue
                return OUT_OF_ARRIVALS
            if at == count:
                pauses = control.admit == ASK or state.unsettled.is_told
                ahead = 1 if pauses else steps.DRAWN_AHEAD
                count = max(1, min(min(stop, control.until) - totals.period, ahead))
                steps.draw_ahead(state, totals.period, count)
                at = 0
            planned = drawn[np.uint64(at)]
            if offer.configuration == NONE_CHOSEN:
                # Unsigned, so that Numba doesn't check each index for counting from the end.
                row = np.uint64(totals.period - arrivals.start)
                if by_cell and arrivals.context != NO_CONTEXT:
                    totals.context = int(arrivals.table[row, arrivals.context])
                if timed:
                    now = arrivals.table[row, arrivals.timing[0, ARRIVES]]
                    pass_time(state, own, schedulers, now)
                if control.over:
                    return PLAN_OVER
                k = choose(state, own, planned)
                if k == NONE_CHOSEN:
                    return NO_SUCH_CONFIGURATION
                steps.load(state, arrivals, row, k)
                if queued:
                    queues.load(state.queue, arrivals.table, row)
                if control.admit == ASK:
                    return ASKING
            _, is_full = decide(state, own, schedulers, planned, jitter[np.uint64(at)])
            at += 1
            if is_full:
                return OUT_OF_ROOM

    @inlined
    def seed_step(state: State, period: int, step: int) -> None:
        """Runs take turns, so a rule that draws from `np.random` has it seeded for each step."""
        if draws:
            reseed(int(keyed.uniform(state.plan.tie_key + 1, 4 * period + step) * 2**32))

    @inlined
    def pass_time(state: State, own: Any, schedulers: Any, now: float) -> None:
        """Free whatever has ended by `now`, and tell the rule."""
        own = borrowed(own)
        seed_step(state, state.accounts.totals[0].period, 0)
        steps.start_clock(state, now)
        if queued:
            while next_event(state, schedulers, own, now):
                pass
        else:
            while steps.any_has_ended(state, now):
                stay = steps.end_first_stay(state, now)
                ended(own, moment(state, NONE_CHOSEN), stay)
        booking.move_clock(state.accounts, now)

    @inlined
    def drain(state: State, own: Any, schedulers: Any) -> bool:
        """Go on after the last arrival until no job waits. Returns whether any did."""
        any_waited = False
        seed_step(state, state.accounts.totals[0].period, 0)
        while waiting.length(state.queue.waiting) and next_event(state, schedulers, own, np.inf):
            any_waited = True
        queue_steps.record_the_drained(state)
        return any_waited

    @inlined
    def choose(state: State, own: Any, planned: int) -> int:
        """The current request's configuration, unless the rule names none."""
        seed_step(state, max(state.accounts.totals[0].period, state.accounts.totals[0].opened), 1)
        if by_cell:
            planned = steps.planned_for_class(state, planned, False)
        k: Any = np.int64(select(borrowed(own), moment(state, planned)))
        if not 0 <= k < len(state.plan.mixture):
            return NONE_CHOSEN
        if by_cell:
            state.accounts.class_counts[state.accounts.totals[0].context] += 1
        return k

    @inlined
    def decide(
        state: State, own: Any, schedulers: Any, planned: int, jitter: float
    ) -> tuple[bool, bool]:
        """Whether the offer is admitted at once, and whether an array must grow before the next."""
        own, totals, mode = borrowed(own), state.accounts.totals[0], state.plan.control[0].admit
        seed_step(state, totals.period, 2)
        request = quoted = steps.priced(state, jitter)
        if queued:
            request = quoted = queue_steps.as_in_a_queue(state, quoted)
        if by_cell:
            planned = steps.planned_for_class(state, planned, True)
            request = steps.corrected(state, quoted, jitter)
        wanted = mode == ALL_THAT_FIT
        if mode == BY_THE_RULE:
            wanted = bool(admit(own, moment(state, planned), request))
        if queued:
            arrive(state, schedulers, request, wanted)
        else:
            start_if_it_fits(state, own, planned, request, wanted)
        steps.end_period(state, request, quoted, wanted)
        if totals.period < totals.horizon:
            learn(own, moment(state, planned), request, wanted)
        is_full = steps.is_full(state, request.configuration)
        if queued:
            queue_steps.record(state)
            is_full |= queue_steps.is_full(state)
        return wanted & request.fits, is_full

    @inlined
    def start_if_it_fits(
        state: State, own: Any, planned: int, request: Request, wanted: bool
    ) -> None:
        accounts, buffer, offer = state.accounts, state.request, state.request.offer[0]
        admitted = steps.book(state, request, wanted)
        if by_cell and admitted:
            c, k = accounts.totals[0].context, offer.configuration
            steps.serve(state, c, k, offer.reward, buffer.consumption, buffer.truth)
        if timed and admitted:
            stay = steps.stay_of(state, request)
            if offer.duration > 0.0:
                holdings.hold(state.holdings, accounts, stay, offer.duration, 0)
            else:
                ended(own, moment(state, planned), stay)

    @inlined
    def settle(
        state: State, own: Any, outcome: Outcome, of_reward: bool, of_use: bool, is_whole: bool
    ) -> None:
        """Book the true reward or use or both. The rule is told once the outcome is whole."""
        if of_reward:
            settling.settle_reward(state.accounts, outcome)
        if of_use:
            settling.settle_use(state.accounts, outcome)
        # A bill of nothing says what a configuration costs only if it did serve the request.
        served = is_whole and not np.isnan(outcome.reward)
        if served if settling.is_unbilled(state.accounts, outcome) else of_use:
            settling.learn_use(state.accounts, outcome)
        if is_whole:
            seed_step(state, outcome.period, 3)
            settled(borrowed(own), moment(state, NONE_CHOSEN), outcome)

    def pass_time_live(state: State, own: Any, now: float) -> None:
        pass_time(state, own, None, now)

    def choose_one(state: State, own: Any, position: int) -> int:
        steps.draw_ahead(state, position, 1)
        return choose(state, own, state.request.drawn[0])

    def decide_one(state: State, own: Any) -> tuple[bool, bool]:
        steps.draw_ahead(state, state.accounts.totals[0].period, 1)
        return decide(state, own, None, state.request.drawn[0], state.request.jitter[0])

    def entry(step: Any) -> Any:
        # Machine code is linked by name, so two rules must never share one.
        step.__qualname__ = f"{step.__name__}_{timed:d}{by_cell:d}_{(key or '')[:12]}"
        return compiled(step, key)

    return Loop(*map(entry, (play, pass_time_live, choose_one, decide_one, settle)))
