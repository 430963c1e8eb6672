"""The work that is left, handed out in tasks. A setting is measured once, for all its runs."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import polars as pl

from cluster.tasks import Benchmarks, Done, RunRow, Task
from replay.results.parts import packed
from replay.sweeps.sweep import Sweep

MOST_RUNS = 256  # in a task: enough to make its own cost small beside theirs
_MEMORY = 2**27  # bytes of samples and arrivals in a worker
_DECISION = 160  # bytes, in its table and in its file
_SECONDS = 3.0  # that a task of users' policies should take; results are saved as tasks end
# How often a lone run's worker may die before the run fails. Built-in policies don't crash, so they
# get more tries.
_DEATHS = {"user's": 3, "built-in": 8}


def _runs_that_fit(sweep: Sweep, horizon: int) -> int:
    """How many runs fit in a worker's memory."""
    scenario, specs = sweep.scenario, sweep.policies.values()
    kept = sum(min(horizon, spec.max_samples) for spec in specs)
    seeds_own = min(horizon, scenario.chunk_size) + scenario.history_size
    row = 8 * len(scenario.configurations) * (len(scenario.resources) + 1)
    told = _DECISION * horizon * len(specs) if sweep.decisions else 0
    return max(1, _MEMORY * len(specs) // (row * (kept + seeds_own) + told))


def _slowest_first(task: Task) -> list[RunRow]:
    """So that no long run is left to the end. Solves take the time, and users' code may too."""

    def periods_for_a_solve(run: RunRow) -> float:
        spec = task.policies[run[1]]
        every = 0 if spec.code else spec.parameters.get("resolve")
        return every if isinstance(every, int) else math.inf

    return sorted(task.runs, key=periods_for_a_solve)


class Backlog:
    """A task is made from the run list only when a worker is ready for it."""

    def __init__(
        self, sweep: Sweep, todo: pl.DataFrame, deliver: Callable[[Task, Done], None]
    ) -> None:
        self._sweep = sweep
        self._todo = todo.drop("policy").rechunk()
        self._deliver = deliver
        self._tasks: deque[Task] = deque()
        self._paced = any(spec.code for spec in sweep.policies.values())
        self._pace = 4 if self._paced else MOST_RUNS
        self._runs_by_horizon = dict(todo["horizon"].value_counts().iter_rows())
        self._most = {horizon: _runs_that_fit(sweep, horizon) for horizon in self._runs_by_horizon}
        self.open = todo.height  # runs that are neither finished nor failed

    def next_task(self, workers: int) -> Task | None:
        if self._tasks:
            return self._tasks.popleft()
        if self._todo.is_empty():
            return None
        horizon = self._todo["horizon"][0]
        size = self._size(horizon, workers)
        coming = self._todo.head(size + len(self._sweep.policies)).rows()
        runs: list[RunRow] = []
        for run in coming:  # a setting's runs stay together
            if run[-1] != horizon or (len(runs) >= size and run[2:] != runs[-1][2:]):
                break
            runs.append(run)
        self._todo = self._todo.slice(len(runs))
        task = Task(runs, self._sweep.policies).part(runs)
        return replace(task, only_measure=self._pieces(task, workers) > 1)

    def _pieces(self, task: Task, workers: int) -> int:
        runs, horizon = len(task.runs), task.horizon
        return max(
            math.ceil(runs / self._most[horizon]), round(runs / self._size(horizon, workers))
        )

    def _size(self, horizon: int, workers: int) -> int:
        """As large as allowed, but so that all workers get the same number of tasks."""
        runs = self._runs_by_horizon[horizon]
        most = min(self._pace, self._most[horizon])
        return math.ceil(runs / (workers * math.ceil(runs / (workers * most))))

    def done(self, task: Task, result: Done | Benchmarks, workers: int) -> None:
        if not isinstance(result, Done):
            measured = Task(_slowest_first(task), task.policies, result)
            self._tasks.extendleft(reversed(measured.split(self._pieces(task, workers))))
            return
        if self._paced:
            fitting = len(task.runs) * min(4.0, _SECONDS / max(result.seconds, 1e-3))
            self._pace = max(1, min(MOST_RUNS, int(fitting)))
        self._finish(task, result)

    def lost(self, task: Task, cause: str) -> None:
        """Retry a task whose worker died, in ever smaller parts, to find the run at fault."""
        by_policy: dict[str, list[RunRow]] = {}
        for run in task.runs:
            by_policy.setdefault(run[1], []).append(run)
        theirs = not task.only_measure and any(spec.code for spec in task.policies.values())
        if task.only_measure or len(task.runs) == 1 or not (theirs or task.deaths):
            parts = [replace(task, deaths=task.deaths + 1)]
        elif len(by_policy) > 1:
            parts = [task.part(runs) for runs in by_policy.values()]
        else:
            parts = task.split(len(task.runs) if theirs else 4)
        if (deaths := parts[0].deaths) < _DEATHS["user's" if theirs else "built-in"]:
            self._tasks.extend(parts)
            return
        reason = f"Its worker died or failed {deaths} times with this run, last with: {cause}\n"
        failures = {run_id: reason for run_id, *_ in task.runs}
        self._finish(task, Done(packed([]), {}, failures, 0.0))

    def _finish(self, task: Task, done: Done) -> None:
        self._deliver(task, done)
        self.open -= len(task.runs)
