"""Writing finished tasks to the results folder, and tracking the progress."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

import polars as pl

from cluster.tasks import Done, Task
from replay.results.folder import ResultsFolder

_WRITERS = 4  # threads, so that no worker waits for the disk
_UNWRITTEN = 2**28  # bytes in the queue, past which the driver waits for the disk


class ResultWriter:
    """On leaving it as a context, everything that was delivered is on disk."""

    def __init__(
        self, folder: ResultsFolder, todo: pl.DataFrame, show: Callable[[int, float], None]
    ) -> None:
        self.todo = todo
        self.failures: dict[str, list[str]] = {}  # by reason, the runs that it ended
        self.notes: dict[str, None] = {}  # from the runs, each once
        self.solves = self.sent = 0  # summed over the tasks: see `Done`
        self._folder = folder
        self._show = show
        self._shown = 0.0
        self._runs = 0
        self._arrivals = 0.0
        self._total = float(todo["horizon"].sum())
        self._writers = ThreadPoolExecutor(_WRITERS)
        self._writes: deque[tuple[Future[None], int]] = deque()  # each with its size
        self._unwritten = 0

    def deliver(self, task: Task, done: Done) -> None:
        size = len(done.part.data) + sum(map(len, done.decisions.values()))
        self._writes.append(
            (self._writers.submit(self._folder.add, done.part, done.decisions), size)
        )
        self._unwritten += size
        self._settle(_UNWRITTEN)
        for name, reason in done.failed(task):
            self.failures.setdefault(reason, []).append(name)
        self.notes |= dict.fromkeys(done.notes)
        self.solves += done.solves
        self.sent += done.sent
        self._runs += len(task.runs)
        self._arrivals += len(task.runs) * task.horizon

    def _settle(self, unwritten: int) -> None:
        """Wait until no more than so many bytes are left. A write that failed raises here."""
        while self._writes and (self._writes[0][0].done() or self._unwritten > unwritten):
            write, size = self._writes.popleft()
            self._unwritten -= size
            write.result()

    def tick(self, under_way: Callable[[], int]) -> None:
        if time.monotonic() > self._shown + 0.1:
            self._settle(_UNWRITTEN)
            self._show(self._runs, (self._arrivals + under_way()) / self._total)
            self._shown = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._writers.shutdown()
        if kind is None:
            self._settle(0)
