"""The actor that measures benchmarks and plays cohorts of runs."""

import copy
import os
from contextlib import closing

import ray

from cluster.actors.saddle_solver import SolverClient
from cluster.actors.service import Service
from cluster.actors.trace_stream import StreamClient
from replay.scenarios.optima import Optima, Setting
from replay.scenarios.scenario import Scenario
from replay.sweeps.cohort import Cohort, Job, Outcome
from replay.sweeps.measuring import measure_all


def stream_name(sweep: str) -> str:
    return f"spucb-{sweep}-stream"


def solver_name(sweep: str, node: str) -> str:
    return f"spucb-{sweep}-solver-{node}"


@ray.remote(num_cpus=1)
class PolicyWorker:
    """Holds nothing between tasks, so a task can be given to any worker, any number of times."""

    def __init__(self, sweep: str, scenario: Scenario, home: str | None) -> None:
        if home:  # an embedded Ray has a private one, which users' policies shouldn't meet
            os.environ["HOME"] = home
        # Ray hands over read-only arrays, for which Numba would compile the loops again.
        self._scenario = copy.deepcopy(scenario)
        self._stream = StreamClient(stream_name(sweep))
        self._solver = Service(solver_name(sweep, self.node()))
        self._cohort: Cohort | None = None

    def node(self) -> str:
        return ray.get_runtime_context().get_node_id()

    def progress(self) -> int:
        cohort = self._cohort
        return cohort.arrivals_played() if cohort else 0

    def measure(self, settings: list[Setting], schedule: bool) -> dict[Setting, Optima]:
        return measure_all(self._scenario, self._stream.chunks, settings, schedule)

    def play(self, jobs: list[Job], benchmarks: dict[Setting, Optima], chunk_size: int) -> Outcome:
        self._cohort = Cohort(self._scenario, jobs, benchmarks)
        try:
            with closing(SolverClient(self._solver)) as solver:
                return self._cohort.play(self._stream.chunks, chunk_size, solver.solve)
        finally:
            self._cohort = None
