"""Working off a backlog on Ray: keeping the actors alive, and every worker busy."""

import os
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cluster.actors.policy_worker import PolicyWorker, solver_name, stream_name
from cluster.actors.saddle_solver import SaddleSolver
from cluster.actors.trace_stream import BLOCK_BYTES, Blocks, TraceStream
from cluster.actors.watchdog import StartupWatchdog
from cluster.backlog import Backlog
from cluster.runtime.session import Session
from cluster.sweep_error import SweepError
from cluster.tasks import Task
from replay.sweeps.sweep import Sweep

_POLL_EVERY = 1.0  # seconds between checks of the cluster and the services
_AHEAD = 64  # workers asked for beyond twice the cluster's CPUs, so that it grows in steps
_PROGRESS_POLLS = 16  # workers that are asked for their progress in each check, in turn
_SHARED = 0.8  # the share of an object store past which Ray spills to disk
# Seconds; well within the minutes after which an upload expires.
_UPLOAD_EVERY = 60.0  # seconds
_FAILED_STARTS = 5  # in a row; workers that were asked for together count once


def _cause(error: RayError) -> str:
    return str(error).strip()[-1500:]


def _is_done(reference: Any) -> bool:
    return bool(ray.wait([reference], timeout=0)[0])


@dataclass(eq=False)
class _Worker:
    actor: Any
    call: Any  # what it is doing, if anything
    failed_before: int  # how many starts in a row had failed when it was asked for
    node: str | None = None  # until it has started
    task: Task | None = None
    asked: Any = None  # a pending call for its progress
    last_polled: float = 0.0  # when it was last asked, or given its task
    played: int = 0
    compiling: bool = False


def _blocks(sweep: Sweep) -> Blocks:
    """A block is no longer than a window, so that a short run fetches few needless rows."""
    rows, width, scenario = sweep.rows.rows, max(1, sweep.rows.width), sweep.scenario
    size = min(BLOCK_BYTES // (8 * width), max(2**12, max(scenario.limits) + scenario.history_size))
    here = ray.get_runtime_context().get_node_id()
    stores = (
        n["Resources"].get("object_store_memory", 0) for n in ray.nodes() if n["NodeID"] == here
    )
    return Blocks(rows, width, size, shared=8 * rows * width <= _SHARED * sum(stores))


class _Service:
    """A named actor that is replaced if it dies. A pending call shows its death."""

    def __init__(self, start: Callable[[], Any], probe: Callable[[Any], Any]) -> None:
        self._start = start
        self._probe = probe
        self.actor: Any = None
        self.call: Any = None
        self.answer: Any = None

    def maintain(self) -> None:
        if self.actor is not None:
            if not _is_done(self.call):
                return
            try:
                self.answer = ray.get(self.call)
            except RayTaskError as error:
                raise SweepError(f"An actor of the sweep failed: {_cause(error)}") from None
            except RayError:
                ray.kill(self.actor)
                self.actor = self.answer = None
        with suppress(ValueError):  # the dead one's name may not be free yet
            if self.actor is None:
                self.actor = self._start()
        self.call = None if self.actor is None else self._probe(self.actor)


class Pool:
    def __init__(
        self,
        sweep: Sweep,
        backlog: Backlog,
        chunk_size: int,
        shared_solver: bool,
        most: int | None,
        session: Session,
        say: Callable[[str], None],
    ) -> None:
        self._sweep = sweep
        self._backlog = backlog
        self._chunk_size = chunk_size
        self._shared_solver = shared_solver
        self._most = most
        self._session = session
        self._watchdog = StartupWatchdog(say, session.embedded)
        self._id = uuid.uuid4().hex[:12]
        self._blocks = _blocks(sweep)
        self._workers: list[_Worker] = []
        self._solvers: dict[str, _Service] = {}
        self._stream = _Service(self._start_stream, self._feed_stream) if sweep.rows.rows else None
        self._failed_starts = 0
        self._wanted = 1  # as many workers as the cluster now has CPUs for
        self._environment: dict[str, Any] = {}
        self._environment_until = 0.0

    def _options(self, actor: Any, **options: Any) -> Any:
        if time.monotonic() > self._environment_until:
            self._environment = self._session.runtime_env()
            self._environment_until = time.monotonic() + _UPLOAD_EVERY
        return actor.options(runtime_env=self._environment or None, **options)

    def work(
        self, tick: Callable[[Callable[[], int]], None], compiling: Callable[[bool], None]
    ) -> None:
        try:
            next_poll = 0.0
            while self._backlog.open:
                if time.monotonic() > next_poll:
                    self._maintain()
                    self._ask_for_progress()
                    solvers = (solver.answer for solver in self._solvers.values())
                    compiling(any(solvers) or any(each.compiling for each in self._workers))
                    next_poll = time.monotonic() + _POLL_EVERY
                for worker in self._workers:
                    if worker.call is None:
                        self._assign(worker)
                self._collect_what_is_ready()
                tick(lambda: sum(worker.played for worker in self._workers))
        finally:
            for each in [*self._workers, *self._solvers.values(), self._stream]:
                if each and each.actor:
                    ray.kill(each.actor)

    def _collect_what_is_ready(self) -> None:
        callers = {worker.call: worker for worker in self._workers if worker.call}
        calls, stream = list(callers), self._stream
        if stream and stream.call and (stream.answer or 0) < self._sweep.rows.rows:
            stream.maintain()
            calls += [stream.call] if stream.call else []
        if not calls:
            time.sleep(0.1)
        elif ray.wait(calls, timeout=0.1)[0]:
            for call in ray.wait(calls, num_returns=len(calls), timeout=0)[0]:
                if call in callers:
                    self._collect(callers[call])

    def _start_worker(self) -> None:
        # The second thread answers questions about progress.
        placed = self._options(PolicyWorker, scheduling_strategy="SPREAD", max_concurrency=2)
        home = os.environ.get("HOME") if self._session.embedded else None
        actor = placed.remote(
            self._id,
            self._sweep.scenario,
            self._blocks,
            self._chunk_size,
            self._sweep.decisions,
            self._shared_solver,
            home,
        )
        self._workers.append(_Worker(actor, actor.node.remote(), self._failed_starts))

    def _start_stream(self) -> Any:
        near = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
        placed = self._options(TraceStream, name=stream_name(self._id), scheduling_strategy=near)
        return placed.remote(
            self._blocks, self._sweep.rows.path if self._session.embedded else None
        )

    def _feed_stream(self, stream: Any) -> Any:
        """Ask a new stream how many rows it has, and then send it the next that it lacks."""
        assert self._stream is not None
        rows = self._sweep.rows
        start = rows.rows if self._stream.answer is None else self._stream.answer
        stop = min(rows.rows, start + max(1, BLOCK_BYTES // (8 * rows.width)))
        if start < stop:
            return stream.append.remote(rows.read(start, stop))
        return stream.rows.remote()

    def _solver_on(self, node: str) -> _Service:
        placed = self._options(
            SaddleSolver,
            name=solver_name(self._id, node),
            scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False),
        )
        return _Service(placed.remote, lambda actor: actor.is_compiling.remote())

    def _maintain(self) -> None:
        """Follow the cluster's size, and replace dead services."""
        cpus = {n["NodeID"]: n["Resources"].get("CPU", 0) for n in ray.nodes() if n["Alive"]}
        capacity = sum(map(int, cpus.values()))
        self._wanted = max(1, min(capacity, self._most or capacity))
        self._watchdog.check(capacity, any(worker.node for worker in self._workers))
        # Workers that the cluster has no CPU for are the demand to which an autoscaler responds.
        asked = self._wanted if self._session.embedded else 2 * capacity + _AHEAD
        asked = min(asked, self._most or asked, self._backlog.open)
        while len(self._workers) < asked:
            self._start_worker()
        unplaced = [worker for worker in self._workers if worker.node is None]
        for worker in unplaced[::-1][: len(self._workers) - asked]:
            ray.kill(worker.actor)
            self._workers.remove(worker)

        # With a worker for every CPU, solvers can start beside them instead of after them.
        hosts = {w.node for w in self._workers} | {
            n for n in cpus if len(self._workers) >= capacity or len(cpus) == 1
        }
        self._solvers = {
            node: self._solvers.get(node) or self._solver_on(node)
            for node, count in cpus.items()
            if count >= 1 and (node in hosts or node in self._solvers)
        }
        for service in filter(None, [self._stream, *self._solvers.values()]):
            service.maintain()

    def _ask_for_progress(self) -> None:
        for worker in self._workers:
            if worker.asked and _is_done(worker.asked):
                with suppress(RayError):
                    worker.played, worker.compiling = ray.get(worker.asked)
                worker.asked = None
        busy = [worker for worker in self._workers if worker.task and not worker.asked]
        for worker in sorted(busy, key=lambda worker: worker.last_polled)[:_PROGRESS_POLLS]:
            worker.asked = worker.actor.progress.remote()
            worker.last_polled = time.monotonic()

    def _assign(self, worker: _Worker) -> None:
        if task := self._backlog.next_task(self._wanted):
            worker.task = task
            worker.call = worker.actor.run_task.remote(task)
            worker.last_polled = time.monotonic()

    def _collect(self, worker: _Worker) -> None:
        call, task = worker.call, worker.task
        worker.call = worker.task = worker.asked = None
        worker.played = 0
        worker.compiling = False
        try:
            result = ray.get(call)
        except RayError as error:
            self._remove_dead(worker, task, error)
            return
        if task is None:
            worker.node = result
            self._failed_starts = 0
        else:
            self._backlog.done(task, result, self._wanted)
        self._assign(worker)  # at once, as hundreds more may be waiting to be collected

    def _remove_dead(self, worker: _Worker, task: Task | None, error: RayError) -> None:
        ray.kill(worker.actor)
        self._workers.remove(worker)
        if task:
            self._backlog.lost(task, _cause(error))
            return
        self._failed_starts += worker.failed_before == self._failed_starts
        if self._failed_starts >= _FAILED_STARTS:
            raise SweepError(
                "Workers can't start. Every node needs the dependencies of spucb-replay, in the "
                f"same versions. The last one failed with: {_cause(error)}"
            )
