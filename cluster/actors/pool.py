"""Working off a backlog on Ray: keeping the actors alive, and every worker busy."""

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
from cluster.actors.trace_stream import TraceStream
from cluster.backlog import Backlog, Task
from cluster.local import Tick
from cluster.runtime import internals
from cluster.sweep_error import SweepError
from policies.helpers.errors import InputError
from replay.sweeps.sweep import Sweep

_BEAT = 1.0  # seconds between looks at the cluster and the services
_FIRST_CPU = 8.0  # seconds to wait for a free CPU at the start
_NO_WORKER = 300.0  # seconds that a sweep under way waits for nodes to come back
_FAILED_STARTS = 5  # in a row, for each worker


def _cause(error: RayError) -> str:
    return str(error).strip()[-1500:]


def _is_done(reference: Any) -> bool:
    return bool(ray.wait([reference], timeout=0)[0])


@dataclass(eq=False)
class _Worker:
    actor: Any
    call: Any  # what it is doing, if anything
    node: str | None = None  # until it has started
    task: Task | None = None
    asked: Any = None  # a question about its progress
    played: int = 0


class _Service:
    """A named actor that always has a call pending or just answered, by which its death shows."""

    def __init__(self, start: Callable[[], Any], probe: Callable[[Any], Any]) -> None:
        self._start = start
        self._probe = probe
        self.actor: Any = None
        self.call: Any = None
        self.answer: Any = None

    def tend(self) -> None:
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
        self, sweep: Sweep, backlog: Backlog, chunk_size: int, most: int | None, home: str | None
    ) -> None:
        self._sweep = sweep
        self._backlog = backlog
        self._chunk_size = chunk_size
        self._most = most
        self._home = home
        self._id = uuid.uuid4().hex[:12]
        self._workers: list[_Worker] = []
        self._solvers: dict[str, _Service] = {}
        self._stream = _Service(self._start_stream, self._feed_stream) if sweep.rows.rows else None
        self._failed_starts = 0
        self._worked = False
        self._last_worker = time.monotonic()
        self._wanted = 1

    def work(self, tick: Tick) -> None:
        try:
            beat = 0.0
            while self._backlog.open:
                if time.monotonic() > beat:
                    self._tend()
                    beat = time.monotonic() + _BEAT
                self._assign()
                calls = [worker.call for worker in self._workers if worker.call]
                stream = self._stream
                if stream and stream.call and (stream.answer or 0) < self._sweep.rows.rows:
                    stream.tend()
                    calls += [stream.call] if stream.call else []
                ready = ray.wait(calls, timeout=0.1)[0] if calls else []
                time.sleep(0 if calls else 0.1)
                for worker in [each for each in self._workers if each.call in ready]:
                    self._collect(worker)
                tick(lambda: sum(worker.played for worker in self._workers))
        finally:
            for each in [*self._workers, *self._solvers.values(), self._stream]:
                if each and each.actor:
                    ray.kill(each.actor)

    def _start_worker(self) -> None:
        worker: Any = PolicyWorker
        placed = worker.options(scheduling_strategy="SPREAD", max_concurrency=2)  # one for progress
        actor = placed.remote(self._id, self._sweep.scenario, self._home)
        self._workers.append(_Worker(actor, actor.node.remote()))

    def _start_stream(self) -> Any:
        near = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
        stream: Any = TraceStream
        return stream.options(name=stream_name(self._id), scheduling_strategy=near).remote(
            self._sweep.rows.width
        )

    def _feed_stream(self, stream: Any) -> Any:
        """Send the next rows that it lacks. Its answer is how many it has."""
        assert self._stream is not None
        rows = self._sweep.rows
        start = self._stream.answer or 0
        stop = min(rows.rows, start + max(1, 2**20 // rows.width))
        return (
            stream.append.remote(rows.read(start, stop)) if start < stop else stream.rows.remote()
        )

    def _solver_on(self, node: str) -> _Service:
        solver: Any = SaddleSolver
        placed = solver.options(
            name=solver_name(self._id, node),
            scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False),
        )
        return _Service(placed.remote, lambda actor: actor.address.remote())

    def _tend(self) -> None:
        """Follow the cluster's size, replace dead services, and ask workers how far they are."""
        cpus = {n["NodeID"]: n["Resources"].get("CPU", 0) for n in ray.nodes() if n["Alive"]}
        capacity = sum(map(int, cpus.values()))
        self._wanted = max(1, min(capacity, self._most or capacity))
        while len(self._workers) < min(self._wanted, self._backlog.open):
            self._start_worker()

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
            service.tend()
        for worker in self._workers:
            if worker.asked and _is_done(worker.asked):
                with suppress(RayError):
                    worker.played = ray.get(worker.asked)
                worker.asked = None
            if worker.task and worker.task.benchmarks and not worker.asked:
                worker.asked = worker.actor.progress.remote()
        self._check_for_cpus(capacity)

    def _check_for_cpus(self, capacity: int) -> None:
        if any(worker.node for worker in self._workers):
            self._last_worker = time.monotonic()
        waited = time.monotonic() - self._last_worker
        if not self._worked and waited > _FIRST_CPU and not self._any_worker_placed(capacity):
            raise InputError(
                f"The Ray cluster has no free CPU for a worker ({capacity} in all). "
                "Add a node, wait for its other jobs, or run with --local."
            )
        if waited > _NO_WORKER:
            raise SweepError(f"The Ray cluster has had no worker for {_NO_WORKER:.0f} s.")

    def _any_worker_placed(self, capacity: int) -> bool:
        """Whether a worker is merely slow to start."""
        if not capacity:
            return False
        if ray.available_resources().get("CPU", 0) >= 1:
            return True
        return any(internals.has_a_node(worker.actor) for worker in self._workers)

    def _assign(self) -> None:
        for worker in self._workers:
            if worker.call is None and (task := self._backlog.take(self._wanted)):
                worker.task = task
                if task.benchmarks is None:
                    worker.call = worker.actor.measure.remote(task.settings, task.needs_schedule)
                else:
                    worker.call = worker.actor.play.remote(
                        task.jobs, task.benchmarks, self._chunk_size
                    )

    def _collect(self, worker: _Worker) -> None:
        call, task = worker.call, worker.task
        worker.call = None
        worker.task = None
        worker.asked = None
        worker.played = 0
        try:
            result = ray.get(call)
        except RayError as error:
            self._bury(worker, task, error)
            return
        if task is None:
            worker.node = result
            self._failed_starts = 0
            self._worked = True
        else:
            self._backlog.done(task, result, self._wanted)

    def _bury(self, worker: _Worker, task: Task | None, error: RayError) -> None:
        ray.kill(worker.actor)
        self._workers.remove(worker)
        if task:
            self._backlog.lost(task, _cause(error))
            return
        self._failed_starts += 1
        if self._failed_starts >= _FAILED_STARTS * self._wanted:
            raise SweepError(
                "Workers can't start. Every node needs the dependencies of spucb-replay, in the "
                f"same versions. The last one failed with: {_cause(error)}"
            )
