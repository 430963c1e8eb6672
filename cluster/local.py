"""Working off a backlog in this process, on one thread."""

from collections.abc import Callable
from functools import partial

from cluster.backlog import Backlog
from cluster.tasks import Performer
from replay.sweeps.sweep import Sweep

# Called often, with the arrivals played by runs that are under way.
Tick = Callable[[Callable[[], int]], None]


def work_locally(sweep: Sweep, backlog: Backlog, chunk_size: int, tick: Tick) -> None:
    performer = Performer(sweep.scenario, sweep.rows, chunk_size, sweep.decisions)
    while task := backlog.take(workers=1):
        result = performer.perform(task, tick=partial(tick, performer.arrivals_played))
        backlog.done(task, result, workers=1)
