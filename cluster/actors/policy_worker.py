"""The actor that measures benchmarks and plays cohorts of runs."""

import os

import ray

from cluster.actors.saddle_solver import SolverClient
from cluster.actors.service import Service
from cluster.actors.trace_stream import StreamClient
from replay.benchmarks import Benchmarks, Setting, measure
from replay.cohort import Cohort, Job, Outcome
from replay.scenario import Scenario

_OVERLAP_FROM = 64  # runs; with fewer, a second batch in flight costs more than the wait it fills


def stream_name(sweep: str) -> str:
    return f"spucb-{sweep}-stream"


def solver_name(sweep: str, node: str) -> str:
    return f"spucb-{sweep}-solver-{node}"


@ray.remote(num_cpus=1)
class PolicyWorker:
    """Holds nothing between tasks, so a task can be given to any worker, any number of times."""

    def __init__(self, sweep: str, number: int, scenario: Scenario, home: str | None) -> None:
        if home:  # an embedded Ray has a private one, which users' policies shouldn't meet
            os.environ["HOME"] = home
        self._scenario, self._stream = scenario, StreamClient(stream_name(sweep))
        self._number, self._solver = number, Service(solver_name(sweep, self.node()))
        self._cohort: Cohort | None = None

    def node(self) -> str:
        return ray.get_runtime_context().get_node_id()

    def progress(self) -> int:
        cohort = self._cohort
        return cohort.arrivals_played() if cohort else 0

    def measure(self, settings: list[Setting]) -> dict[Setting, Benchmarks]:
        return {each: measure(self._scenario, self._stream.chunks, each) for each in settings}

    def play(
        self, jobs: list[Job], benchmarks: dict[Setting, Benchmarks], chunk_size: int
    ) -> Outcome:
        self._cohort = Cohort(self._scenario, jobs, benchmarks)
        batches = range(1 if len(jobs) < _OVERLAP_FROM else 2)
        solvers = [SolverClient(self._solver, (self._number, each)) for each in batches]
        try:
            return self._cohort.play(self._stream.chunks, chunk_size, solvers)
        finally:
            self._cohort = None
            self._solver.receive(self._solver.send("forget", self._number))
