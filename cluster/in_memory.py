"""A sweep's runs, played in this process and kept nowhere."""

from typing import NamedTuple

import polars as pl

from cluster.backlog import Backlog
from cluster.tasks import Done, Task, TaskRunner
from replay.results import parts, tables
from replay.results.caveats import caveats
from replay.results.folder import described
from replay.sweeps.sweep import Sweep


class Evaluated(NamedTuple):
    runs: pl.DataFrame
    failures: dict[str, list[str]]  # by reason, the runs that it ended
    notes: list[str]


def evaluated(sweep: Sweep, debug: bool) -> Evaluated:
    run_list, finished = sweep.run_list(), list[tuple[Task, Done]]()
    todo = run_list.unique("run_id", keep="first", maintain_order=True)
    backlog = Backlog(sweep, todo, lambda task, done: finished.append((task, done)))
    runner = TaskRunner(sweep.scenario, sweep.rows, sweep.scenario.chunk_size, False, debug)
    while task := backlog.next_task(workers=1):
        backlog.done(task, runner.run_task(task), workers=1)

    failures: dict[str, list[str]] = {}
    for task, done in finished:
        for name, reason in done.failed(task):
            failures.setdefault(reason, []).append(name)
    stored = [pl.read_parquet(done.part.data) for _, done in finished if done.part.run_ids]
    records = pl.concat(stored or [pl.DataFrame(schema=parts.COLUMNS)], how="diagonal")
    manifest = described(sweep)
    found = tables.unfold(run_list.join(records, on="run_id", maintain_order="left"), manifest)
    runs = tables.with_later_columns(found.runs, manifest)
    notes = dict.fromkeys(note for _, done in finished for note in done.notes)
    return Evaluated(runs, failures, [*notes, *caveats(manifest, runs, found.series.lazy())])
