"""A sweep from start to end. The driver alone writes results, and MLflow follows them."""

import errno
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

import polars as pl

from cluster import warm_up
from cluster.backlog import Backlog
from cluster.interrupts import interruptible
from cluster.ledger import Ledger
from cluster.local import work_locally
from cluster.runtime.early_start import EarlyStart
from cluster.runtime.session import find_cluster, ray_session, usable_cpus
from cluster.second_drawer import SecondDrawer
from cluster.sweep_error import SweepError
from cluster.tracking.follower import Follower, Tracked
from cluster.tracking.uri import Destination
from policies.helpers import code_cache
from policies.helpers.errors import InputError
from replay.common.atomic import write_bytes
from replay.results.caveats import caveats
from replay.results.folder import ResultsFolder
from replay.results.reuse import plan_for
from replay.sweeps.sweep import Sweep
from replay.traces.source import Tell, silent

_MOST_WORKERS = 10_000
# In a larger sweep, figures take too small a share of the time to be worth a process's memory.
_FEW_RUNS, _FEW_ARRIVALS = 10_000, 10**7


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
    STARTING_RAY = "Starting Ray"
    MEASURING = "Computing benchmarks"
    REPORTING = "Writing the report"
    LOGGING = "Logging to MLflow"


class Watcher:
    """Is told how a sweep goes. This one says nothing."""

    def planned(self, runs: int, reused: int) -> None: ...

    def stage(self, name: Stage) -> None: ...

    def waiting(self, reason: str) -> None: ...

    def compiling(self, under_way: bool) -> None:
        """Whether this process, or a node of the cluster, is compiling."""

    def progress(self, runs: int, share: float) -> None:
        """`runs` are over, and `share` of the arrivals are played."""

    def played(self, runs: pl.DataFrame, caveats: list[str]) -> None:
        """The runs are over. The report and MLflow come after."""


@dataclass
class Finished:
    folder: Path
    runs: pl.DataFrame
    failed: int
    failures: dict[str, list[str]]  # by reason, the runs that it ended
    tracked: Tracked | None
    caveats: list[str]


def _work(sweep: Sweep, where: Where, ledger: Ledger, watcher: Watcher, stack: ExitStack) -> None:
    """Ray stops when `stack` is closed, which nobody should have to wait for to see the table."""
    backlog = Backlog(sweep, ledger.todo, ledger.deliver)
    chunk_size = where.chunk_size or sweep.scenario.chunk_size
    if where.address is None:
        policies, timed = sweep.policies.values(), sweep.scenario.timed
        stack.enter_context(warm_up.beside(policies, timed, for_ray=not where.local))
    if where.local:
        watcher.stage(Stage.MEASURING)
        stack.enter_context(code_cache.telling(watcher.compiling))
        work_locally(sweep, backlog, chunk_size, ledger.tick)
        return
    watcher.stage(Stage.STARTING_RAY)
    from cluster.actors.pool import Pool  # loads Ray, which --local does without

    workers = min(where.workers, backlog.open) if where.workers else None
    session = stack.enter_context(ray_session(where.address, workers))
    stack.enter_context(interruptible())  # again, as Ray takes SIGTERM for itself as it starts
    watcher.stage(Stage.MEASURING)
    pool = Pool(sweep, backlog, chunk_size, workers, session, watcher.waiting)
    pool.work(ledger.tick, watcher.compiling)


@contextmanager
def prepared(where: Where, prepare: Callable[..., Sweep], tell: Tell = silent) -> Iterator[Sweep]:
    """The sweep from `prepare(tell=...)`. If that takes long, an embedded Ray starts meanwhile."""
    if where.local or where.address or os.environ.get("RAY_ADDRESS"):
        yield prepare(tell=tell)
        return
    with EarlyStart(where.workers) as ray:

        def tell_both(news: str) -> None:
            tell(news)
            ray.still_reading()

        sweep = prepare(tell=tell_both)
        ray.wait()
        yield sweep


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


def _needs_a_drawer(plan: pl.DataFrame) -> bool:
    """Not where Matplotlib is loaded: that time is spent, and the caller may have styled it."""
    small = plan.height <= _FEW_RUNS and plan["horizon"].sum() <= _FEW_ARRIVALS
    return small and usable_cpus() > 1 and "matplotlib" not in sys.modules


def _run_locked(
    sweep: Sweep,
    where: Where,
    watcher: Watcher,
    folder: ResultsFolder,
    again: bool,
    stack: ExitStack,
) -> Finished:
    plan = plan_for(sweep, folder, again, watcher.waiting)
    folder.begin(sweep, plan, again)
    missing = plan if again else _missing(plan, folder, sweep.decisions)
    todo = missing.unique("run_id", keep="first", maintain_order=True)
    ledger = Ledger(folder, todo, watcher.progress)
    watcher.planned(todo.height, plan.height - missing.height)
    follower = stack.enter_context(Follower(folder.path, where.mlflow)) if where.mlflow else None
    drawer = stack.enter_context(SecondDrawer(folder.path)) if _needs_a_drawer(plan) else None
    with ExitStack() as workers:
        try:
            with ledger:
                if todo.height:
                    _work(sweep, where, ledger, watcher, workers)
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
        if drawer:
            drawer.start()
        notes = caveats(folder.manifest(), runs)
        watcher.played(runs, notes)

    if runs.height:
        from replay.report.page import write_report  # Matplotlib is slow to load

        write_report(folder, drawer.share if drawer else None)
    watcher.stage(Stage.LOGGING)
    tracked = follower.finish(runs.height) if follower else None
    failed = max(plan.height - runs.height, sum(map(len, ledger.failures.values())))
    return Finished(folder.path, runs, failed, ledger.failures, tracked, notes)
