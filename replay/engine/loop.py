"""The steps of a request in their order, with one `Rule` compiled in. They alone admit requests.

Each takes a reference to the run's `State`, and the rule's own state.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from policies.base import Outcome
from policies.helpers.compiled import compiled, inlined
from policies.helpers.hints import borrowed
from replay.engine import booking, holdings, settling, steps
from replay.engine.active_plan import ALL_THAT_FIT, ASK, BY_THE_RULE
from replay.engine.rule_code import compiled_methods
from replay.engine.steps import NONE_CHOSEN, State, moment
from replay.scenarios.arrivals import ARRIVES, NO_CONTEXT, Arrivals

# Why `play` stopped. The last two are for a policy that is written in Python.
OUT_OF_ARRIVALS, PLAN_OVER, OUT_OF_ROOM, NO_SUCH_CONFIGURATION, ASKING, TELLING = range(6)


class Kind(NamedTuple):
    """Each kind of run has its own loop, without the steps that it never takes."""

    timed: bool  # whether it holds capacity
    by_cell: bool  # whether it has classes or late outcomes


class Loop(NamedTuple):
    """A replay calls only `play`, and a Controller the others. Each compiles on its first call."""

    play: Callable[[State, Any, Arrivals], int]
    pass_time: Callable[[State, Any, float], None]
    choose: Callable[[State, Any, int], int]
    decide: Callable[[State, Any], tuple[bool, bool]]
    settle: Callable[[State, Any, Outcome, bool, bool, bool], None]


@cache
def loop_for(rule: type, kind: Kind, code_digest: str = "") -> Loop:
    """A new `code_digest` says that what a user's class reads may have changed."""
    (select, admit, learn, ended, settled), key = compiled_methods(rule)
    timed, by_cell = kind

    def play(state: State, own: Any, arrivals: Arrivals) -> int:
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
                    pass_time(state, own, arrivals.table[row, arrivals.timing[0, ARRIVES]])
                if control.over:
                    return PLAN_OVER
                k = choose(state, own, planned)
                if k == NONE_CHOSEN:
                    return NO_SUCH_CONFIGURATION
                steps.load(state, arrivals, row, k)
                if control.admit == ASK:
                    return ASKING
            _, is_full = decide(state, own, planned, jitter[np.uint64(at)])
            at += 1
            if is_full:
                return OUT_OF_ROOM

    @inlined
    def pass_time(state: State, own: Any, now: float) -> None:
        """Free whatever has ended by `now`, and tell the rule."""
        own = borrowed(own)
        while steps.any_has_ended(state, now):
            stay = steps.end_first_stay(state, now)
            ended(own, moment(state, NONE_CHOSEN), stay)
        booking.move_clock(state.accounts, now)

    @inlined
    def choose(state: State, own: Any, planned: int) -> int:
        """The current request's configuration, unless the rule names none."""
        if by_cell:
            planned = steps.planned_for_class(state, planned, False)
        k: Any = np.int64(select(borrowed(own), moment(state, planned)))
        if not 0 <= k < len(state.plan.mixture):
            return NONE_CHOSEN
        if by_cell:
            state.accounts.class_counts[state.accounts.totals[0].context] += 1
        return k

    @inlined
    def decide(state: State, own: Any, planned: int, jitter: float) -> tuple[bool, bool]:
        """Whether the offer is admitted, and whether an array must grow before the next."""
        own, accounts, mode = borrowed(own), state.accounts, state.plan.control[0].admit
        totals, offer = accounts.totals[0], state.request.offer[0]
        request = quoted = steps.priced(state, jitter)
        if by_cell:
            planned = steps.planned_for_class(state, planned, True)
            request = steps.corrected(state, quoted, jitter)
        wanted = mode == ALL_THAT_FIT
        if mode == BY_THE_RULE:
            wanted = bool(admit(own, moment(state, planned), request))
        admitted = steps.book(state, request, wanted)
        if by_cell and admitted:
            steps.serve(state)
        if timed and admitted:
            stay = steps.stay_of(state, request)
            if offer.duration > 0.0:
                holdings.hold(state.holdings, accounts, stay, offer.duration)
            else:
                ended(own, moment(state, planned), stay)
        steps.end_period(state, request, quoted, wanted)
        if totals.period < totals.horizon:
            learn(own, moment(state, planned), request, wanted)
        return admitted, steps.is_full(state, request.configuration)

    @inlined
    def settle(
        state: State, own: Any, outcome: Outcome, of_reward: bool, of_use: bool, is_whole: bool
    ) -> None:
        """Book the true reward or use or both. The rule is told once the outcome is whole."""
        if of_reward:
            settling.settle_reward(state.accounts, outcome)
        if of_use:
            settling.settle_use(state.accounts, outcome)
        if is_whole:
            settled(borrowed(own), moment(state, NONE_CHOSEN), outcome)

    def choose_one(state: State, own: Any, position: int) -> int:
        steps.draw_ahead(state, position, 1)
        return choose(state, own, state.request.drawn[0])

    def decide_one(state: State, own: Any) -> tuple[bool, bool]:
        steps.draw_ahead(state, state.accounts.totals[0].period, 1)
        return decide(state, own, state.request.drawn[0], state.request.jitter[0])

    def entry(step: Any) -> Any:
        # Machine code is linked by name, so two rules must never share one.
        step.__qualname__ = f"{step.__name__}_{timed:d}{by_cell:d}_{(key or '')[:12]}"
        return compiled(step, key)

    return Loop(*map(entry, (play, pass_time, choose_one, decide_one, settle)))
