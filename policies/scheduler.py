"""What a scheduler is: the order in which a queue's jobs start, and which may pass the first."""

from typing import Any, NamedTuple

from policies.base import BasePolicy, Moment, Stay
from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined


class Job(NamedTuple):
    """A request in the queue. Its true duration is not known until it has ended."""

    arrival: float
    estimate: float
    consumption: Floats  # (d,)
    size: float  # its largest share of a capacity
    group: int  # from 0 to `run.queue.groups` - 1
    configuration: int
    reward: float
    tag: float  # what `joined` returned


class Scheduler(BasePolicy):
    """Orders a queue. As a policy, it wants every request under the first configuration.

    Numba compiles the static methods, which share `state` as those of a `Rule` do. A pass starts
    jobs by priority for as long as they fit. With `backfill`, the first that doesn't fit gets a
    reservation, and others may start ahead of it if they aren't expected to delay it.
    """

    max_samples = 0
    state: Any = None
    backfill = True

    @staticmethod
    def priority(state: Any, run: Moment, job: Job) -> float:
        """The highest goes first, and ties go by arrival. It is asked anew in each pass."""
        return 0.0

    @staticmethod
    def backfill_priority(state: Any, run: Moment, job: Job) -> float:
        """If a scheduler has its own, it orders backfilling in place of `priority`."""
        return 0.0

    @staticmethod
    def backfill_duration(state: Any, run: Moment, job: Job, reserved: Job) -> float:
        """How long `job` is expected to last, if it starts ahead of the one that is `reserved`."""
        return job.estimate

    @staticmethod
    def joined(state: Any, run: Moment, job: Job) -> float:
        """Called when a job joins the queue. What it returns is the job's `tag` from then on."""
        return 0.0

    @staticmethod
    def left(state: Any, run: Moment, job: Job, started: bool) -> None:
        """Called when a job leaves the queue, to run or for good."""

    @staticmethod
    def ended(state: Any, run: Moment, stay: Stay) -> None:
        """Called when a job gives its capacity back."""


@inlined
def size_of(consumption: Floats, capacity: Floats) -> float:
    """The largest share of a capacity."""
    size = 0.0
    for j in range(len(consumption)):
        size = max(size, consumption[j] / capacity[j])
    return size
