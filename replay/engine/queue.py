"""The jobs that wait, and those of them that run. A job keeps one slot from arrival to end."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.base import QueueTerms
from policies.helpers.arrays import Floats, Integers, lengthened
from policies.helpers.compiled import inlined
from policies.helpers.hints import frozen
from policies.scheduler import Job, Scheduler
from replay.engine import lines, waiting
from replay.engine.lines import Line
from replay.engine.waiting import Waiting
from replay.scenarios.arrivals import NO_COLUMN, QueueColumns

_FIRST_ROOM = 256
_JOB = np.dtype(
    [
        *((name, np.int64) for name in ("period", "configuration", "context", "group", "tag")),
        *((name, np.float64) for name in ("arrival", "reward", "estimate", "duration", "size")),
        ("deadline", np.float64),  # when its patience ends
        ("start", np.float64),
        ("allowed", np.float64),  # its estimate, doubled each time that it has outlasted it
        ("schedulers_tag", np.float64),
        ("priority", np.float64),  # in the current pass
    ]
)
FATE = np.dtype(
    [
        *((name, np.int64) for name in ("period", "group", "outcome")),
        *((name, np.float64) for name in ("wait", "duration", "size", "earned")),
    ]
)
_TOTALS = np.dtype(
    [
        ("taken", np.int64),  # slots
        ("fates", np.int64),
        ("expired", np.int64),
        ("waited", np.float64),  # by the jobs that have started
        # Of the request that is being decided.
        ("group", np.int64),
        ("patience", np.float64),
    ]
)


class Queue(NamedTuple):
    terms: QueueTerms
    columns: QueueColumns
    # What the scheduler does.
    backfills: bool
    has_priority: bool
    has_backfill_priority: bool
    has_backfill_duration: bool

    totals: NDArray[Any]  # one record
    free_slots: Integers  # a stack, whose top is at `taken`
    # By slot.
    jobs: NDArray[Any]
    uses: Floats  # (room, d)
    truths: Floats  # (room, 1 + d) of late outcomes
    places: Integers  # in `waiting`

    waiting: Waiting
    impatient: Line  # those of them that have a deadline, by that
    running: Line  # by estimated end
    # (d,) shares of each capacity, in the current pass.
    free: Floats
    spare: Floats  # beside the reservation

    # What became of the wanted requests that have left the queue since `take_fates`.
    fates: NDArray[Any]
    fate_uses: Floats
    # For each point of the run's curves.
    lengths: Floats
    mean_waits: Floats


def new_queue(
    terms: QueueTerms, columns: QueueColumns, scheduler: Scheduler, resources: int, points: int
) -> Queue:
    room, kind = _FIRST_ROOM, type(scheduler)
    return Queue(
        terms=terms._replace(short=float(terms.short), second=terms.second or 1.0),
        columns=columns._replace(patience=float(columns.patience)),
        backfills=bool(scheduler.backfill),
        has_priority=kind.priority is not Scheduler.priority,
        has_backfill_priority=kind.backfill_priority is not Scheduler.backfill_priority,
        has_backfill_duration=kind.backfill_duration is not Scheduler.backfill_duration,
        totals=np.zeros(1, _TOTALS),
        free_slots=np.arange(room),
        jobs=np.zeros(room, _JOB),
        uses=np.zeros((room, resources)),
        truths=np.zeros((room, 1 + resources)),
        places=np.zeros(room, np.int64),
        waiting=waiting.new_waiting(resources),
        impatient=lines.new_line(2 * room),
        running=lines.new_line(2 * room),
        free=np.zeros(resources),
        spare=np.zeros(resources),
        fates=np.zeros(room, FATE),
        fate_uses=np.zeros((room, resources)),
        lengths=np.zeros(points),
        mean_waits=np.zeros(points),
    )


@inlined
def is_full(queue: Queue) -> bool:
    """Whether there is no room for one more job."""
    totals = queue.totals[0]
    has_no_slot = totals["taken"] == len(queue.jobs)
    return has_no_slot or waiting.is_full(queue.waiting) or _has_no_room_for_fates(queue)


@inlined
def _has_no_room_for_fates(queue: Queue) -> bool:
    return queue.totals[0]["fates"] + waiting.length(queue.waiting) >= len(queue.fates)


def with_more_room(queue: Queue) -> Queue:
    totals, room = queue.totals[0], len(queue.jobs)
    if queue.waiting.marks["stop"] == len(queue.waiting.slots):
        queue = queue._replace(waiting=waiting.with_more_room(queue.waiting, queue.places))
    if _has_no_room_for_fates(queue):
        fates, uses = (lengthened(each, 4 * len(each)) for each in (queue.fates, queue.fate_uses))
        queue = queue._replace(fates=fates, fate_uses=uses)
    if totals["taken"] < room:
        return queue
    return queue._replace(
        free_slots=np.arange(2 * room),
        jobs=lengthened(queue.jobs, 2 * room),
        uses=lengthened(queue.uses, 2 * room),
        truths=lengthened(queue.truths, 2 * room),
        places=lengthened(queue.places, 2 * room),
        impatient=lines.with_room(queue.impatient, 4 * room),
        running=lines.with_room(queue.running, 4 * room),
    )


def take_fates(queue: Queue) -> tuple[NDArray[Any], Floats]:
    """In the order in which they left, and with their uses. Valid until the run goes on."""
    count, queue.totals["fates"] = queue.totals["fates"].item(), 0
    return queue.fates[:count], queue.fate_uses[:count]


@inlined
def load(queue: Queue, table: Floats, row: Any) -> None:
    """Read what only a queue needs of a request."""
    totals, columns = queue.totals[0], queue.columns
    totals["group"] = 0 if columns.group == NO_COLUMN else int(table[row, columns.group])
    totals["patience"] = columns.patience
    if columns.own_patience != NO_COLUMN:
        totals["patience"] = table[row, columns.own_patience]


@inlined
def take_slot(queue: Queue) -> int:
    totals = queue.totals[0]
    totals["taken"] += 1
    return queue.free_slots[totals["taken"] - 1]


@inlined
def free_slot(queue: Queue, slot: int) -> None:
    totals = queue.totals[0]
    totals["taken"] -= 1
    queue.free_slots[totals["taken"]] = slot


@inlined
def as_seen(queue: Queue, slot: int) -> Job:
    job, use = queue.jobs[slot], frozen(queue.uses[slot])
    k, tag = job.configuration, job.schedulers_tag
    return Job(job.arrival, job.estimate, use, job["size"], job.group, k, job.reward, tag)


@inlined
def join(queue: Queue, slot: int, capacity: Floats) -> None:
    job, use = queue.jobs[slot], queue.uses[slot]
    queue.places[slot] = waiting.append(queue.waiting, slot, job.estimate, use, capacity)
    if job.deadline < np.inf:
        lines.insert(queue.impatient, job.deadline, slot)


@inlined
def leave(queue: Queue, slot: int) -> None:
    waiting.remove(queue.waiting, queue.places[slot])
    if queue.jobs[slot].deadline < np.inf:
        lines.remove(queue.impatient, queue.jobs[slot].deadline, slot)


@inlined
def record_fate(queue: Queue, slot: int, outcome: int, now: float, earned: float) -> None:
    totals, job = queue.totals[0], queue.jobs[slot]
    fate = queue.fates[totals["fates"]]
    fate["period"], fate["group"], fate["outcome"] = job.period, job.group, outcome
    fate["wait"], fate["duration"] = max(now - job.arrival, 0.0), job.duration
    fate["size"], fate["earned"] = job["size"], earned
    for j in range(queue.uses.shape[1]):
        queue.fate_uses[totals["fates"], j] = queue.uses[slot, j]
    totals["fates"] += 1
