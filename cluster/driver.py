"""A sweep from start to end. The driver alone writes results, and MLflow follows them."""

import errno
import os
import re
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

import polars as pl

from cluster import warm_up
from cluster.backlog import Backlog
from cluster.interrupts import interruptible
from cluster.ledger import Ledger
from cluster.local import work_locally
from cluster.runtime.session import find_cluster, ray_session
from cluster.sweep_error import SweepError
from cluster.tracking.follower import Follower, Tracked
from cluster.tracking.uri import Destination
from policies.helpers.errors import InputError
from replay.common.atomic import write_bytes
from replay.results.caveats import caveats
from replay.results.folder import ResultsFolder
from replay.sweeps.sweep import Sweep

_MOST_WORKERS = 10_000


@dataclass(frozen=True)
class Where:
    """Where a sweep runs and logs. None of it changes a result."""

    out: str | os.PathLike[str] | None = None
    local: bool = False
    address: str | None = None
    workers: int | None = None
    mlflow: Destination | None = None
    chunk_size: int | None = None

    def __post_init__(self) -> None:
        if self.local and self.address:
            raise InputError("--local and --address exclude each other. Give one.")
        if self.workers is not None and not 1 <= self.workers <= _MOST_WORKERS:
            raise InputError(f"--workers must be from 1 to {_MOST_WORKERS:,}; got {self.workers}.")


class Stage(StrEnum):
    COMPILING = "Compiling, this once"
    STARTING_RAY = "Starting Ray"
    MEASURING = "Computing benchmarks"
    REPORTING = "Writing the report"
    LOGGING = "Logging to MLflow"


class Watcher:
    """Is told how a sweep goes. This one says nothing."""

    def planned(self, runs: int, reused: int) -> None: ...

    def stage(self, name: Stage) -> None: ...

    def waiting(self, reason: str) -> None: ...

    def progress(self, runs: int, share: float) -> None:
        """`runs` are over, and `share` of the arrivals are played."""


@dataclass
class Finished:
    folder: Path
    runs: pl.DataFrame
    failed: int
    failures: dict[str, list[str]]  # by reason, the runs that it ended
    tracked: Tracked | None
    caveats: list[str]


def _work(sweep: Sweep, where: Where, ledger: Ledger, watcher: Watcher) -> None:
    backlog = Backlog(sweep, ledger.todo, ledger.deliver)
    chunk_size = where.chunk_size or sweep.scenario.chunk_size
    if warm_up.is_needed(sweep.scenario.timed):
        watcher.stage(Stage.COMPILING)
        warm_up.compile_now(sweep.scenario.timed)
    if where.local:
        watcher.stage(Stage.MEASURING)
        work_locally(sweep, backlog, chunk_size, ledger.tick)
        return
    watcher.stage(Stage.STARTING_RAY)
    from cluster.actors.pool import Pool  # loads Ray, which --local does without

    workers = min(where.workers, backlog.open) if where.workers else None
    # Interruptible again, because Ray takes SIGTERM for itself as it starts.
    with ray_session(where.address, workers) as session, interruptible():
        watcher.stage(Stage.MEASURING)
        Pool(sweep, backlog, chunk_size, workers, session, watcher.waiting).work(ledger.tick)


def default_folder(sweep: Sweep) -> Path:
    return Path(
        "results", re.sub(r"[^\w.-]+", "-", sweep.experiment.name).strip("-.")[:60] or "sweep"
    )


def run_sweep(sweep: Sweep, where: Where, watcher: Watcher, again: bool = False) -> Finished:
    """Play what the folder lacks, or all `again`; write its tables and report, and log them."""
    if not where.local:
        where = replace(where, address=find_cluster(where.address))
    folder = ResultsFolder(where.out or default_folder(sweep))
    try:
        with folder.locked(), interruptible(), ExitStack() as stack:
            return _run_locked(sweep, where, watcher, folder, again, stack)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS):
            raise
        raise SweepError(
            f"Can't write: {error.strerror}. The runs that are in {folder.path} are safe. "
            "Make room on the disk, and the same command does the rest."
        ) from None


def _missing(plan: pl.DataFrame, folder: ResultsFolder, decisions: bool) -> pl.DataFrame:
    stored = folder.finished()
    if decisions:
        stored = stored.filter(pl.col("run_id").is_in(folder.with_decisions()))
    return plan.join(stored, on="run_id", how="anti", maintain_order="left")


def _run_locked(
    sweep: Sweep,
    where: Where,
    watcher: Watcher,
    folder: ResultsFolder,
    again: bool,
    stack: ExitStack,
) -> Finished:
    plan = sweep.plan()
    folder.begin(sweep, plan, again)
    missing = plan if again else _missing(plan, folder, sweep.decisions)
    todo = missing.unique("run_id", keep="first", maintain_order=True)
    ledger = Ledger(folder, todo, watcher.progress)
    watcher.planned(todo.height, plan.height - missing.height)
    follower = stack.enter_context(Follower(folder.path, where.mlflow)) if where.mlflow else None
    try:
        with ledger:
            if todo.height:
                _work(sweep, where, ledger, watcher)
    except BaseException:
        with suppress(OSError):
            folder.publish()
        if follower:
            follower.abandon()
        raise

    watcher.stage(Stage.REPORTING)
    runs = folder.publish()
    if ledger.failures:
        entries = ("\n".join([*names, reason]) for reason, names in ledger.failures.items())
        write_bytes(folder.path / "failures.txt", "\n".join(entries).encode(errors="replace"))
    if runs.height:
        from replay.report.page import report  # Matplotlib is slow to load

        report(folder.path)
    watcher.stage(Stage.LOGGING)
    tracked = follower.finish(runs.height) if follower else None
    failed = max(plan.height - runs.height, sum(map(len, ledger.failures.values())))
    notes = caveats(folder.manifest(), runs)
    return Finished(folder.path, runs, failed, ledger.failures, tracked, notes)
