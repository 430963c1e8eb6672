"""The actor that measures benchmarks and plays batches of runs."""

import copy
import os
from contextlib import closing

import ray

from cluster.actors.service import Service
from cluster.actors.solver_client import SolverClient
from cluster.actors.trace_stream import Blocks, StreamClient
from cluster.tasks import Benchmarks, Done, Task, TaskRunner
from policies.helpers.code_cache import is_compiling
from replay.engine.compiling import for_replays
from replay.engine.loop import Kind
from replay.scenarios.scenario import Scenario


def stream_name(sweep: str) -> str:
    return f"spucb-{sweep}-stream"


def solver_name(sweep: str, node: str) -> str:
    return f"spucb-{sweep}-solver-{node}"


@ray.remote(num_cpus=1)
class PolicyWorker:
    def __init__(
        self,
        sweep: str,
        scenario: Scenario,
        blocks: Blocks,
        chunk_size: int,
        decisions: bool,
        shared_solver: bool,
        home: str | None,
    ) -> None:
        if home:  # an embedded Ray has a private HOME, which users' policies shouldn't see
            os.environ["HOME"] = home
        # Ray hands over read-only arrays, for which Numba would compile the loops again.
        scenario = copy.deepcopy(scenario)
        rows = StreamClient(stream_name(sweep), blocks)
        self._runner = TaskRunner(scenario, rows, chunk_size, decisions)
        self._shared_solver = shared_solver
        self._solver = Service(solver_name(sweep, self.node()))

    def node(self) -> str:
        return ray.get_runtime_context().get_node_id()

    def progress(self) -> tuple[int, bool]:
        """The arrivals played by the runs under way, and whether they wait for the compiler."""
        return self._runner.arrivals_played(), is_compiling()

    def run_task(self, task: Task) -> Done | Benchmarks:
        # On a new node, benchmarks wait until the solver is compiled. Meanwhile, do the engine.
        scenario = self._runner.scenario
        for spec in task.policies.values():
            if not (spec.code or scenario.queueing):
                for_replays(spec.name, Kind(scenario.timed, scenario.by_cell))
        with closing(SolverClient(self._solver, self._shared_solver)) as solver:
            result = self._runner.run_task(task, solver)
        if isinstance(result, Done):
            return result._replace(solves=solver.in_place + solver.sent, sent=solver.sent)
        return result
