"""A sweep from start to end. The driver alone writes results, and MLflow follows them."""

import errno
import gc
import os
import re
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from cluster.backlog import Backlog
from cluster.result_writer import ResultWriter
from cluster.runtime.early_start import EarlyStart
from cluster.runtime.session import find_cluster, ray_session
from cluster.sweep_error import SweepError
from cluster.tasks import TaskRunner
from cluster.tracking.process_handle import TrackingProcess, TrackingState
from cluster.tracking.uri import Destination
from policies.helpers import code_cache
from policies.helpers.errors import InputError
from replay.common.atomic import write_bytes
from replay.results.caveats import caveats
from replay.results.folder import ResultsFolder
from replay.results.replacing import keep_replaced
from replay.results.reuse import run_list_for
from replay.sweeps.batch import raise_if_interrupted
from replay.sweeps.sweep import Sweep
from replay.traces.source import Notify, silent

_MOST_WORKERS = 10_000


@dataclass(frozen=True)
class RunOptions:
    """Where a sweep runs and logs. None of it changes a result."""

    out: str | os.PathLike[str] | None = None
    local: bool = False
    address: str | None = None
    workers: int | None = None
    mlflow: Destination | None = None
    chunk_size: int | None = None
    shared_solver: bool = False
    report: bool = True
    debug: bool = False  # needs `local`

    def __post_init__(self) -> None:
        if self.debug and (self.address or self.shared_solver):
            raise InputError("--debug plays in this process. Leave out the flags for Ray.")
        if self.local and self.address:
            raise InputError("--local and --address exclude each other. Give one.")
        if self.local and self.shared_solver:
            raise InputError("--shared-solver is an actor on Ray, so leave out --local.")
        if self.workers is not None and not 1 <= self.workers <= _MOST_WORKERS:
            raise InputError(f"--workers must be from 1 to {_MOST_WORKERS:,}; got {self.workers}.")

    @property
    def embeds_ray(self) -> bool:
        """Whether neither --local nor any address is given."""
        return not (self.local or self.address or os.environ.get("RAY_ADDRESS"))


class Stage(StrEnum):
    STARTING_RAY = "Starting Ray"
    MEASURING = "Computing benchmarks"
    REPORTING = "Writing the report"
    LOGGING = "Logging to MLflow"


class SweepListener:
    """Receives a sweep's progress. This base class ignores it."""

    def planned(self, runs: int, reused: int) -> None: ...

    def stage(self, name: Stage) -> None: ...

    def note(self, news: str) -> None:
        """Something that the user should know at once."""

    def compiling(self, under_way: bool) -> None:
        """Whether this process, or a node of the cluster, is compiling."""

    def progress(self, runs: int, share: float) -> None:
        """`runs` are over, and `share` of the arrivals are played."""

    def played(self, manifest: dict[str, Any], runs: pl.DataFrame, caveats: list[str]) -> None:
        """The runs are over. The report and MLflow come after."""


@dataclass
class Finished:
    folder: Path
    runs: pl.DataFrame
    failed: int
    failures: dict[str, list[str]]  # by reason, the runs that it ended
    tracked: TrackingState | None
    caveats: list[str]
    solves: int  # on Ray, of the runs that were played
    sent: int  # how many of those the shared solver took


@contextmanager
def prepared(
    options: RunOptions, prepare: Callable[..., Sweep], notify: Notify = silent
) -> Iterator[Sweep]:
    """The sweep that `prepare` returns. If that takes long, an embedded Ray starts meanwhile."""
    if not options.embeds_ray:
        yield prepare(notify=notify)
        return
    with EarlyStart(options.workers) as ray:

        def notify_both(news: str) -> None:
            notify(news)
            ray.still_reading()

        sweep = prepare(notify=notify_both)
        ray.wait()
        yield sweep


@contextmanager
def interruptible() -> Iterator[None]:
    """Make Ctrl-C and SIGTERM end a sweep the same way, as a KeyboardInterrupt."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            theirs = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, theirs or signal.SIG_DFL)
        try:
            yield
        except Exception as error:
            raise_if_interrupted(error)
            raise


def default_folder(sweep: Sweep) -> Path:
    return Path(
        "results", re.sub(r"[^\w.-]+", "-", sweep.experiment.name).strip("-.")[:60] or "sweep"
    )


def run_sweep(
    sweep: Sweep, options: RunOptions, listener: SweepListener, again: bool = False
) -> Finished:
    """Play what the folder lacks, or all `again`; write its tables and report, and log them."""
    if not options.local:
        options = replace(options, address=find_cluster(options.address))
    driver = _Driver(sweep, options, listener)
    try:
        with driver.folder.locked(), interruptible(), ExitStack() as stack:
            return driver.run(again, stack)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS):
            raise
        raise SweepError(
            f"Can't write: {error.strerror}. The runs in {driver.folder.path} are safe. "
            "Make room on the disk, and the same command does the rest."
        ) from None


class _Driver:
    """One command, on a folder that it has locked. Its helpers end when `stack` is closed."""

    def __init__(self, sweep: Sweep, options: RunOptions, listener: SweepListener) -> None:
        self.sweep = sweep
        self.options = options
        self.listener = listener
        self.folder = ResultsFolder(options.out or default_folder(sweep))

    def run(self, again: bool, stack: ExitStack) -> Finished:
        folder, listener = self.folder, self.listener
        stack.enter_context(code_cache.on_compiling(listener.compiling))
        run_list = run_list_for(self.sweep, folder, again, listener.note)
        if replaced := keep_replaced(folder, self.sweep, run_list):
            listener.note(replaced)
        folder.begin(self.sweep, run_list, again)
        missing = run_list if again or self.options.debug else self._missing(run_list)
        todo = missing.unique("run_id", keep="first", maintain_order=True)
        writer = ResultWriter(folder, todo, listener.progress)
        listener.planned(todo.height, run_list.height - missing.height)
        tracking = None
        if self.options.mlflow:
            tracking = stack.enter_context(TrackingProcess(folder.path, self.options.mlflow))
        with ExitStack() as workers:  # Ray stops with this, while the report is drawn
            try:
                with writer:
                    if todo.height:
                        self._play(writer, workers)
            except BaseException:
                with suppress(OSError):
                    folder.publish()
                if tracking:
                    tracking.abandon()
                raise
            listener.stage(Stage.REPORTING)
            runs = folder.publish()
            if writer.failures:
                text = "\n".join("\n".join([*n, reason]) for reason, n in writer.failures.items())
                write_bytes(folder.path / "failures.txt", text.encode(errors="replace"))
            notes = [*writer.notes, *caveats(folder.manifest(), runs, folder.series())]
            listener.played(folder.manifest(), runs, notes)
            if not self.options.local:
                # Or the drawing thread might free a handle while Ray stops, which ends the process.
                gc.collect()
            drawing = stack.enter_context(ThreadPoolExecutor(1)).submit(self._report, runs)
        drawing.result()
        listener.stage(Stage.LOGGING)
        tracked = tracking.finish(runs.height) if tracking else None
        failed = max(run_list.height - runs.height, sum(map(len, writer.failures.values())))
        return Finished(
            folder.path, runs, failed, writer.failures, tracked, notes, writer.solves, writer.sent
        )

    def _report(self, runs: pl.DataFrame) -> None:
        if runs.height and self.options.report:
            from replay.report.page import write_report  # Matplotlib is slow to load

            write_report(self.folder)

    def _missing(self, run_list: pl.DataFrame) -> pl.DataFrame:
        stored = self.folder.finished()
        if self.sweep.decisions:
            stored = stored.filter(pl.col("run_id").is_in(self.folder.with_decisions()))
        return run_list.join(stored, on="run_id", how="anti", maintain_order="left")

    def _play(self, writer: ResultWriter, stack: ExitStack) -> None:
        sweep, options, listener = self.sweep, self.options, self.listener
        backlog = Backlog(sweep, writer.todo, writer.deliver)
        chunk_size = options.chunk_size or sweep.scenario.chunk_size
        if options.local:
            listener.stage(Stage.MEASURING)
            runner = TaskRunner(
                sweep.scenario, sweep.rows, chunk_size, sweep.decisions, options.debug
            )
            tick = partial(writer.tick, runner.arrivals_played)
            while task := backlog.next_task(workers=1):
                backlog.done(task, runner.run_task(task, tick=tick), workers=1)
            return
        listener.stage(Stage.STARTING_RAY)
        from cluster.actors.pool import Pool  # loads Ray, which --local does without

        workers = min(options.workers, backlog.open) if options.workers else None
        session = stack.enter_context(ray_session(options.address, workers))
        stack.enter_context(interruptible())  # again, as Ray takes SIGTERM for itself as it starts
        listener.stage(Stage.MEASURING)
        pool = Pool(
            sweep, backlog, chunk_size, options.shared_solver, workers, session, listener.note
        )
        pool.work(writer.tick, listener.compiling)
