"""Working off a backlog in this process, on one thread."""

from collections.abc import Callable
from functools import partial

from cluster.backlog import Backlog
from replay.sweeps.cohort import Cohort
from replay.sweeps.measuring import measure_all
from replay.sweeps.sweep import Sweep

# Called often, with the arrivals played by runs that are under way.
Tick = Callable[[Callable[[], int]], None]


def work_locally(sweep: Sweep, backlog: Backlog, chunk_size: int, tick: Tick) -> None:
    scenario, chunks = sweep.scenario, sweep.rows.chunks
    while task := backlog.take(workers=1):
        if task.benchmarks is None:
            backlog.done(task, measure_all(scenario, chunks, task.settings, task.needs_schedule), 1)
        else:
            cohort = Cohort(scenario, task.jobs, task.benchmarks)
            outcome = cohort.play(chunks, chunk_size, tick=partial(tick, cohort.arrivals_played))
            backlog.done(task, outcome, 1)
