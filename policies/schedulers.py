"""The schedulers that clusters run."""

import math
from typing import Any, NamedTuple

import numpy as np

from policies.base import Moment, RunView, Stay
from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined
from policies.helpers.parameters import Positive, parameters
from policies.scheduler import Job, Scheduler, size_of

_WEEK = 7 * 86400.0


@parameters
class Fcfs(Scheduler):
    """First come, first served: by arrival, and no job passes another."""

    backfill = False


@parameters
class Easy(Scheduler):
    """By arrival, with EASY backfilling: a job may pass the first if it won't delay it."""


@parameters
class Sjbf(Scheduler):
    """Like easy, but the job with the shortest estimate is backfilled first."""

    @staticmethod
    def backfill_priority(state: Any, run: Moment, job: Job) -> float:
        return -job.estimate


@parameters
class Saf(Scheduler):
    """Smallest area first: by estimate times size. Large jobs may starve."""

    @staticmethod
    def priority(state: Any, run: Moment, job: Job) -> float:
        return -job.estimate * job.size


@parameters
class Wfp(Scheduler):
    """By (wait / estimate)³ times size, which favours jobs that are old, short or wide."""

    @staticmethod
    def priority(state: Any, run: Moment, job: Job) -> float:
        if job.estimate == 0.0:
            return np.inf
        return ((run.time - job.arrival) / job.estimate) ** 3 * job.size


class Usage(NamedTuple):
    decay: float  # for each unit of time
    # By group.
    running: Floats  # the size of its jobs
    recent: Floats  # that over time, decayed
    since: Floats  # when `recent` was last brought up to date


@parameters
class FairShare(Scheduler):
    """The group with the least recent use goes first. Use is counted while its jobs run.

    `half_life` is in the trace's units. It is a week by default, as if unknown units were seconds.
    """

    half_life: Positive | None = None

    def start(self, run: RunView) -> None:
        assert run.queue is not None
        half_life = self.half_life or _WEEK * (run.queue.second or 1.0)
        running, recent, since = np.zeros((3, run.queue.groups))
        self.state = Usage(math.log(2) / half_life, running, recent, since - np.inf)

    @staticmethod
    def priority(state: Usage, run: Moment, job: Job) -> float:
        _catch_up(state, job.group, run.time)
        return -state.recent[job.group]

    @staticmethod
    def left(state: Usage, run: Moment, job: Job, started: bool) -> None:
        _catch_up(state, job.group, run.time)
        state.running[job.group] += job.size * started

    @staticmethod
    def ended(state: Usage, run: Moment, stay: Stay) -> None:
        _catch_up(state, stay.group, run.time)
        left = state.running[stay.group] - size_of(stay.consumption, run.capacity)
        state.running[stay.group] = left if left > 1e-12 else 0.0  # but for rounding


@inlined
def _catch_up(usage: Usage, group: int, now: float) -> None:
    if now > usage.since[group]:
        faded = -math.expm1(-usage.decay * (now - usage.since[group]))
        usage.recent[group] += faded * (usage.running[group] - usage.recent[group])
        usage.since[group] = now
