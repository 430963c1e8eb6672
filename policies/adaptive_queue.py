"""Our own scheduler: short and narrow jobs first, as their owners' last jobs predict.

It follows Smith's rule, by which a job's priority is what its waiting costs over what its running
does. Waiting costs 1 / duration in slowdown, and is predicted apart from the duration: a job that
sometimes fails at once is worth an early try. Both come from `adaptive`'s predictor, by group.

Nobody starves. A fluid queue serves the same jobs in order of arrival, at the pace at which work
really starts. A job's priority grows as its wait nears a multiple of the longest wait in that
queue, and then it is overdue: it goes first, and no mere prediction may delay it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.base import Moment, RunView, Stay
from policies.helpers import durations
from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined
from policies.helpers.parameters import parameters
from policies.scheduler import Job, Scheduler, size_of

# These were chosen on the logs of `make bench-queues`, also at other loads. A later deadline or
# less ageing shortens the mean wait a little, and lengthens the longest by much.
_MEMORY = durations.Memory(priors=(0.5,) * 4, kept=(0.7,) * 4)
_SHORT = 0.3  # of the usual duration. No job counts as shorter, as in a bounded slowdown.
_OVERDUE = 1.5  # times the fluid queue's longest wait
_AGEING = 6.0  # the logarithm of what a priority has gained when its job is about to be overdue

_ROOM = 2**16  # buckets of a predictor, and jobs that the fluid queue tells apart
_TOTALS = np.dtype(
    [
        *((name, np.int64) for name in ("ended", "waiting", "first", "stop")),
        *((name, np.float64) for name in ("log_durations", "longest_duration", "longest_wait")),
        ("served", np.float64),  # of the work of the fluid queue's first job
    ]
)


class Experience(NamedTuple):
    totals: NDArray[Any]  # one record
    lengths: durations.Predictor  # of duration / estimate
    urgencies: durations.Predictor  # of its inverse
    # The fluid queue: a ring, from `first` to `stop`.
    arrivals: Floats
    work: Floats


@parameters
class AdaptiveQueue(Scheduler):
    """The scheduler we recommend: jobs that are likely to be short go first, and none starves."""

    def start(self, run: RunView) -> None:
        assert run.queue is not None
        lengths, urgencies = (
            durations.new_predictor(run.queue.groups, _MEMORY, _ROOM) for _ in range(2)
        )
        self.state = Experience(np.zeros(1, _TOTALS), lengths, urgencies, *np.zeros((2, _ROOM)))

    @staticmethod
    def priority(state: Experience, run: Moment, job: Job) -> float:
        age = _age(state, run, job)
        if age >= 1.0 or job.estimate * job.size == 0.0:
            return np.inf
        urgency = durations.predicted_ratio(state.urgencies, job.estimate, job.size, job.group)
        cost = job.estimate * _predicted(state, job) * math.sqrt(job.size)
        return math.exp(_AGEING * age) * urgency / cost

    @staticmethod
    def backfill_duration(state: Experience, run: Moment, job: Job, reserved: Job) -> float:
        return job.estimate if _age(state, run, reserved) >= 1.0 else _predicted(state, job)

    @staticmethod
    def joined(state: Experience, run: Moment, job: Job) -> float:
        """Returns its work."""
        totals = state.totals[0]
        work = job.size * min(_predicted(state, job), totals.longest_duration or np.inf)
        totals.waiting += 1
        if totals.stop - totals.first < _ROOM:
            state.arrivals[totals.stop % _ROOM], state.work[totals.stop % _ROOM] = run.time, 0.0
            totals.stop += 1
        state.work[(totals.stop - 1) % _ROOM] += work
        return work

    @staticmethod
    def left(state: Experience, run: Moment, job: Job, started: bool) -> None:
        totals = state.totals[0]
        wait = run.time - state.arrivals[totals.first % _ROOM]
        totals.longest_wait = max(totals.longest_wait, wait)
        totals.waiting -= 1
        totals.served += job.tag
        while totals.first + 1 < totals.stop:
            if totals.served < state.work[totals.first % _ROOM] * (1.0 - 1e-6):
                break
            totals.served -= state.work[totals.first % _ROOM]
            totals.first += 1
        if totals.waiting == 0:  # so that rounding errors don't add up
            totals.first, totals.served = totals.stop, 0.0

    @staticmethod
    def ended(state: Experience, run: Moment, stay: Stay) -> None:
        totals, size = state.totals[0], size_of(stay.consumption, run.capacity)
        if stay.duration <= 0.0 or stay.estimate <= 0.0:
            return
        totals.ended += 1
        totals.log_durations += math.log(stay.duration)
        totals.longest_duration = max(totals.longest_duration, stay.duration)
        bounded = max(stay.duration, _SHORT * math.exp(totals.log_durations / totals.ended))
        known = stay.estimate, size, stay.group
        durations.observe_ratio(state.lengths, *known, stay.duration / stay.estimate)
        durations.observe_ratio(state.urgencies, *known, stay.estimate / bounded)


@inlined
def _predicted(state: Experience, job: Job) -> float:
    ratio = durations.predicted_ratio(state.lengths, job.estimate, job.size, job.group)
    return job.estimate * min(ratio, 1.0)


@inlined
def _age(state: Experience, run: Moment, job: Job) -> float:
    """Its wait, as a share of that at which it is overdue."""
    longest = state.totals[0].longest_wait
    return (run.time - job.arrival) / (_OVERDUE * longest) if longest > 0.0 else 0.0
