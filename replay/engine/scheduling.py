"""A pass over the queue, with one `Scheduler` compiled in, and the events that a pass follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from policies.base import Request
from policies.helpers.compiled import apart, inlined
from policies.helpers.departures import any_ends_by, over_by
from policies.helpers.hints import borrowed
from replay.engine import lines, queue_steps, waiting
from replay.engine import queue as queues
from replay.engine.steps import NONE_CHOSEN, State, moment
from replay.engine.waiting import GONE

METHODS = "priority", "backfill_priority", "backfill_duration", "joined", "left", "ended"
_TIE = 2.0**-46  # priorities that differ by a smaller share differ only by rounding


class Scheduling(NamedTuple):
    """Each takes the run's `State` and the scheduler's own; `next_event` the rule's too."""

    arrive: Callable[[State, Any, Request, bool], None]
    next_event: Callable[[State, Any, Any, float], bool]


@inlined
def _first_with_room(state: State, stop: int) -> int:
    queue = state.queue
    wanted = waiting.Wanted(queue.free, queue.free, np.inf)
    return waiting.first_wanted(queue.waiting, queue.waiting.marks[0].first, stop, wanted)


@inlined
def _to_beat(priority: float) -> float:
    return priority + _TIE * abs(priority) if abs(priority) < np.inf else priority


@inlined
def _first_in_order(state: State, stop: int) -> int:
    queue, slots = state.queue, state.queue.waiting.slots
    best = queue.waiting.marks[0].first
    if queue.has_priority:
        bar = _to_beat(queue.jobs[slots[best]].priority)
        for at in range(best + 1, stop):
            if slots[at] != GONE and queue.jobs[slots[at]].priority > bar:
                best, bar = at, _to_beat(queue.jobs[slots[at]].priority)
    return best


@inlined
def _checked(priority: float) -> float:
    if np.isnan(priority):
        raise ValueError("A scheduler's priority is NaN. Return a number: look for 0 / 0.")
    return priority


def scheduling_for(methods: list[Any], rule_ended: Any) -> Scheduling:
    priority, backfill_priority, backfill_duration, joined, left, ended = methods

    @apart
    def start(state: State, own: Any, slot: int) -> bool:
        is_started = queue_steps.start(state, slot)
        job = queues.as_seen(state.queue, slot)
        left(borrowed(own), moment(state, NONE_CHOSEN), job, is_started)
        return is_started

    @apart
    def a_pass(state: State, own: Any) -> None:
        """If every job that it looks at leaves the queue, it goes on to the next ones."""
        own, queue, marks = borrowed(own), state.queue, state.queue.waiting.marks[0]
        while waiting.length(queue.waiting):
            stop = waiting.stop_of_the_oldest(queue.waiting, queue.terms.depth, queue.places)
            queue_steps.look_at_what_is_free(state)
            if queue.has_priority and not prioritise(state, own, stop):
                return
            while marks.first < stop:
                first = _first_in_order(state, stop)
                if not queue_steps.is_within(state, first, queue.free):
                    if queue.backfills:
                        backfill(state, own, first, stop)
                    return
                start(state, own, queue.waiting.slots[first])

    @inlined
    def prioritise(state: State, own: Any, stop: int) -> bool:
        """Unless no job has room, which is returned."""
        queue, run = state.queue, moment(state, NONE_CHOSEN)
        if _first_with_room(state, stop) == stop:
            return False
        for at in range(queue.waiting.marks[0].first, stop):
            slot = queue.waiting.slots[at]
            if slot != GONE:
                job = queues.as_seen(queue, slot)
                queue.jobs[slot]["priority"] = _checked(priority(own, run, job))
        return True

    @inlined
    def backfill(state: State, own: Any, first: int, stop: int) -> None:
        """Start what won't delay the job at the place `first`."""
        queue, run = state.queue, moment(state, NONE_CHOSEN)
        earliest = _first_with_room(state, stop)
        if earliest == stop:
            return
        reserved = queue_steps.reserve(state, first)
        holder = queues.as_seen(queue, queue.waiting.slots[first])
        longest = np.inf if queue.has_backfill_duration else over_by(reserved, run.time) - run.time
        wanted = waiting.Wanted(queue.free, queue.spare, longest)
        is_ordered = queue.has_priority or queue.has_backfill_priority
        while earliest < stop:
            # Room only shrinks, so the jobs before the earliest that could start never will.
            at, earliest, best, bar, is_in_time = earliest, stop, GONE, 0.0, False
            while is_ordered or best == GONE:
                at = waiting.first_wanted(queue.waiting, at, stop, wanted)
                if at == stop:
                    break
                slot = queue.waiting.slots[at]
                job = queues.as_seen(queue, slot)
                ends_in_time = run.time + backfill_duration(own, run, job, holder) <= reserved
                if ends_in_time or queue_steps.is_within(state, at, queue.spare):
                    rank, earliest = queue.jobs[slot].priority, min(earliest, at)
                    if queue.has_backfill_priority:
                        rank = _checked(backfill_priority(own, run, job))
                    if best == GONE or rank > bar:
                        best, bar, is_in_time = slot, _to_beat(rank), ends_in_time
                at += 1
            if best != GONE and start(state, own, best) and not is_in_time:
                for j in range(len(queue.spare)):
                    queue.spare[j] -= queue.uses[best, j] / run.capacity[j]

    @apart
    def next_event(state: State, own: Any, rules: Any, now: float) -> bool:
        """Take the ends of one instant, or else one expiry, and a pass; if any is due by `now`."""
        holdings, first_time = state.holdings, state.accounts.totals[0].first_time
        end = holdings.ends[0] if holdings.size[0] else np.inf
        instant = min(end, lines.first_time(state.queue.impatient))
        if instant > over_by(now, first_time) or instant == np.inf:
            return False
        together = over_by(instant, first_time)
        if end <= together:
            while any_ends_by(holdings, together):
                stay = queue_steps.end_first(state, now)
                rule_ended(borrowed(rules), moment(state, NONE_CHOSEN), stay)
                ended(borrowed(own), moment(state, NONE_CHOSEN), stay)
        else:
            job = queues.as_seen(state.queue, queue_steps.expire_first(state, min(instant, now)))
            left(borrowed(own), moment(state, NONE_CHOSEN), job, False)
        a_pass(state, own)
        return True

    @inlined
    def arrive(state: State, own: Any, request: Request, wanted: bool) -> None:
        slot = queue_steps.arrive(state, request) if wanted else GONE
        if slot != GONE:
            run, job = moment(state, NONE_CHOSEN), queues.as_seen(state.queue, slot)
            state.queue.jobs[slot]["schedulers_tag"] = joined(borrowed(own), run, job)
        a_pass(state, own)

    return Scheduling(arrive, next_event)
