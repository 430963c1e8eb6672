"""Those steps of a job in a queue that are the same under every scheduler."""

import numpy as np

from policies.accounts import Accounts
from policies.base import Request, Stay
from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined
from policies.helpers.departures import TOLERANCE, over_by
from policies.scheduler import size_of
from replay.engine import booking, holdings, lines, steps, waiting
from replay.engine import queue as queues
from replay.engine.active_plan import NEVER
from replay.engine.decision_log import ADMITTED, EXPIRED, NO_ROOM
from replay.engine.steps import State


@inlined
def as_in_a_queue(state: State, request: Request) -> Request:
    """It `fits` only if it would start at once, whatever the scheduler."""
    k, reward, use, estimate, priced, cost, fits, quoted = request
    fits = fits and waiting.length(state.queue.waiting) == 0
    return Request(k, reward, use, estimate, priced, cost, fits, quoted)


@inlined
def _is_affordable(accounts: Accounts, use: Floats) -> bool:
    affordable = True
    for j in range(len(use)):
        affordable &= accounts.held[j] or booking.has_room(accounts, j, use[j])
    return affordable


@inlined
def _refuse(state: State, slot: int) -> None:
    totals = state.accounts.totals[0]
    totals.blocked += 1
    queues.record_fate(state.queue, slot, NO_ROOM, totals.time, 0.0)
    queues.free_slot(state.queue, slot)


@inlined
def arrive(state: State, request: Request) -> int:
    """A wanted request joins the queue, unless it could never start. Returns its slot, or GONE."""
    accounts, queue, buffer = state.accounts, state.queue, state.request
    totals, slot = accounts.totals[0], queues.take_slot(queue)
    job, offer = queue.jobs[slot], buffer.offer[0]
    job["period"], job["configuration"] = totals.period, request.configuration
    job["context"], job["group"] = totals.context, queue.totals[0]["group"]
    job["tag"], job["reward"] = buffer.tag[0], offer.reward
    job["estimate"], job["duration"] = request.estimate, offer.duration
    job["arrival"], job["deadline"] = totals.time, totals.time + queue.totals[0]["patience"]
    job["size"], job["schedulers_tag"] = size_of(request.consumption, accounts.capacity), 0.0
    could_fit = _is_affordable(accounts, request.consumption)
    for j in range(len(request.consumption)):
        queue.uses[slot, j] = request.consumption[j]
        could_fit &= request.consumption[j] <= accounts.capacity[j] * (1.0 + TOLERANCE)
    for j in range(len(buffer.truth) if booking.is_late(accounts) else 0):
        queue.truths[slot, j] = buffer.truth[j]
    if not could_fit:
        _refuse(state, slot)
        return waiting.GONE
    queues.join(queue, slot, accounts.capacity)
    return slot


@inlined
def look_at_what_is_free(state: State) -> None:
    """A budget's capacity is infinite, so every job has a share of 0 in it."""
    accounts = state.accounts
    for j in range(len(accounts.held)):
        state.queue.free[j] = 1.0 + TOLERANCE - accounts.in_use[j] / accounts.capacity[j]


@inlined
def is_within(state: State, at: int, shares: Floats) -> bool:
    """Whether the job at that place in the queue is."""
    fits = True
    for j in range(len(shares)):
        fits &= state.queue.waiting.shares[at, j] <= shares[j]
    return fits


@inlined
def start(state: State, slot: int) -> bool:
    """Take a job from the queue and start it, unless a budget can no longer pay for it."""
    accounts, queue = state.accounts, state.queue
    queues.leave(queue, slot)
    job, use, now = queue.jobs[slot], queue.uses[slot], accounts.totals[0].time
    if not _is_affordable(accounts, use):
        _refuse(state, slot)
        return False
    k, earned = job.configuration, job.reward
    booking.spend(accounts, job.reward, use, True)
    if accounts.by_cell:
        steps.serve(state, job.context, k, job.reward, use, queue.truths[slot])
    if booking.is_late(accounts):
        earned = queue.truths[slot, 0] if state.unsettled.overspent_at[0] == NEVER else 0.0
    stay = Stay(k, job.reward, use, job.estimate, 0.0, job.tag, job.context, job.group)
    holdings.hold(state.holdings, accounts, stay, job.duration, slot)
    look_at_what_is_free(state)
    job["start"], job["allowed"] = now, job.estimate
    lines.insert(queue.running, now + job.estimate, slot)
    queues.record_fate(queue, slot, ADMITTED, now, earned)
    queue.totals[0]["waited"] += max(now - job.arrival, 0.0)
    return True


@inlined
def end_first(state: State, now: float) -> Stay:
    queue, slot = state.queue, holdings.job_of_first(state.holdings)
    lines.remove(queue.running, queue.jobs[slot].start + queue.jobs[slot].allowed, slot)
    queues.free_slot(queue, slot)
    return steps.end_first_stay(state, now)


@inlined
def expire_first(state: State, now: float) -> int:
    """Returns the job's slot, which is free but as it was."""
    queue, accounts = state.queue, state.accounts
    slot = queue.impatient.slots[queue.impatient.first[0]]
    booking.move_clock(accounts, max(now, accounts.totals[0].time))
    queues.leave(queue, slot)
    queues.record_fate(queue, slot, EXPIRED, now, 0.0)
    queues.free_slot(queue, slot)
    queue.totals[0]["expired"] += 1
    return slot


@inlined
def _renew_estimates(state: State) -> None:
    """Double the estimate of each job that has outlasted it."""
    queue, totals = state.queue, state.accounts.totals[0]
    now = over_by(totals.time, totals.first_time)
    while lines.first_time(queue.running) <= now:
        slot = queue.running.slots[queue.running.first[0]]
        job = queue.jobs[slot]
        lines.remove(queue.running, job.start + job.allowed, slot)
        while job.start + job.allowed <= now:
            job["allowed"] = 2.0 * job.allowed if job.allowed > 0.0 else queue.terms.short
        lines.insert(queue.running, job.start + job.allowed, slot)


@inlined
def reserve(state: State, at: int) -> float:
    """The earliest estimated end at which the job at that place would fit. Fills in `spare`."""
    accounts, queue, running = state.accounts, state.queue, state.queue.running
    _renew_estimates(state)
    for j in range(len(queue.spare)):
        queue.spare[j] = queue.free[j] - queue.waiting.shares[at, j]
    reserved, fits = np.inf, False
    for place in range(running.first[0], running.stop[0]):
        if running.times[place] > reserved:
            break
        had_room, fits = fits, True
        for j in range(len(queue.spare)):
            queue.spare[j] += queue.uses[running.slots[place], j] / accounts.capacity[j]
            fits &= queue.spare[j] >= 0.0
        if fits and not had_room:
            reserved = over_by(running.times[place], accounts.totals[0].first_time)
    return reserved


@inlined
def record(state: State) -> None:
    """Call after each period, to add the queue to any point that the curves have just got."""
    point = state.curves.recorded[0] - 1
    if point >= 0 and state.curves.step[point] == state.accounts.totals[0].period:
        state.queue.lengths[point] = waiting.length(state.queue.waiting)
        state.queue.mean_waits[point] = _mean_wait(state)


@inlined
def _mean_wait(state: State) -> float:
    started = state.accounts.totals[0].accepted
    return state.queue.totals[0]["waited"] / started if started else np.nan


@inlined
def record_the_drained(state: State) -> None:
    """The last point also counts the jobs that started after the last arrival."""
    accounts, curves, last = state.accounts, state.curves, state.curves.recorded[0] - 1
    if last < 0:
        return
    curves.reward[last], state.queue.mean_waits[last] = accounts.totals[0].reward, _mean_wait(state)
    for j in range(len(accounts.held)):
        if not accounts.held[j]:
            is_late = booking.is_late(accounts)
            curves.used[last, j] = state.unsettled.billed[j] if is_late else accounts.used[j]


@inlined
def is_full(state: State) -> bool:
    """All that wait may start at one end, so there must be room for them wherever they go."""
    most, bills = waiting.length(state.queue.waiting) + 1, state.unsettled.queue
    return (
        queues.is_full(state.queue)
        or state.holdings.size[0] + most > len(state.holdings.ends)
        or (booking.is_late(state.accounts) and bills.size[0] + most > len(bills.ends))
    )
