"""The work that is left, handed out in tasks: first a setting's benchmarks, then its runs."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import polars as pl

from replay.scenarios.optima import Optima, Setting
from replay.sweeps.cohort import Failure, Job, Outcome
from replay.sweeps.sweep import Sweep

MOST_RUNS = 256  # side by side: enough to make a call to the solver cheap beside their work
_MEMORY = 2**27  # bytes of samples and arrivals in a worker
_SECONDS = 3.0  # that a task of users' policies should take; results are saved as tasks end
# How often a run may be alone on a worker that dies. Ours don't crash, so theirs is bad luck.
_DEATHS = {"user's": 3, "built-in": 8}


@dataclass(frozen=True)
class Task:
    """Jobs of one horizon. Without `benchmarks`, the task is to measure them."""

    jobs: list[Job]
    benchmarks: dict[Setting, Optima] | None = None
    deaths: int = 0

    @property
    def settings(self) -> list[Setting]:
        return list(dict.fromkeys(job.setting for job in self.jobs))

    @property
    def needs_schedule(self) -> bool:
        return any(job.policy.clairvoyant for job in self.jobs)

    def part(self, jobs: list[Job]) -> "Task":
        if self.benchmarks is None:
            return Task(jobs)
        return Task(jobs, {job.setting: self.benchmarks[job.setting] for job in jobs})

    def split(self, pieces: int) -> list["Task"]:
        size = math.ceil(len(self.jobs) / pieces)
        return [self.part(self.jobs[at : at + size]) for at in range(0, len(self.jobs), size)]


class Backlog:
    """Jobs are made from the plan's rows only when a worker is ready for them."""

    def __init__(
        self, sweep: Sweep, todo: pl.DataFrame, deliver: Callable[[Outcome], None]
    ) -> None:
        self._sweep = sweep
        self._todo = todo
        self._deliver = deliver
        self._tasks: deque[Task] = deque()
        self._paced = any(spec.code for spec in sweep.policies.values())
        self._pace = 4 if self._paced else MOST_RUNS
        self._runs_by_horizon = dict(todo["horizon"].value_counts().iter_rows())
        self.open = todo.height  # runs that are neither finished nor failed

    def take(self, workers: int) -> Task | None:
        if self._tasks:
            return self._tasks.popleft()
        if self._todo.is_empty():
            return None
        jobs: list[Job] = []
        size = self._size(self._todo["horizon"][0], workers)
        coming = self._todo.head(size + len(self._sweep.policies))
        for run_id, _, label, seed, rho, horizon in coming.rows():
            setting = Setting(seed, rho, horizon)
            last = jobs[-1].setting if jobs else setting
            if setting.horizon != last.horizon or (setting != last and len(jobs) >= size):
                break
            jobs.append(Job(run_id, self._sweep.policies[label], setting))
        self._todo = self._todo.slice(len(jobs))
        return Task(jobs)

    def _most(self, horizon: int) -> int:
        """How many runs fit in a worker's memory."""
        scenario = self._sweep.scenario
        specs = self._sweep.policies.values()
        kept = sum(min(horizon, spec.max_samples) for spec in specs)
        row = 8 * len(scenario.configurations) * (len(scenario.resources) + 1)
        return max(1, _MEMORY * len(specs) // (row * (kept + min(horizon, scenario.chunk_size))))

    def _size(self, horizon: int, workers: int) -> int:
        """As large as allowed, but so that all workers get the same number of tasks."""
        runs = self._runs_by_horizon[horizon]
        most = min(self._pace, self._most(horizon))
        return math.ceil(runs / (workers * math.ceil(runs / (workers * most))))

    def done(self, task: Task, result: Outcome | dict[Setting, Optima], workers: int) -> None:
        if isinstance(result, Outcome):
            if self._paced:
                fitting = len(task.jobs) * min(4.0, _SECONDS / max(result.seconds, 1e-3))
                self._pace = max(1, min(MOST_RUNS, int(fitting)))
            self._finish(result)
            return
        horizon = task.jobs[0].setting.horizon
        runs = len(task.jobs)
        pieces = max(
            math.ceil(runs / self._most(horizon)), round(runs / self._size(horizon, workers))
        )
        self._tasks.extendleft(reversed(Task(task.jobs, result).split(pieces)))

    def lost(self, task: Task, cause: str) -> None:
        """Retry a task whose worker died, in smaller parts until a run to blame stands alone."""
        by_policy: dict[str, list[Job]] = {}
        for job in task.jobs:
            by_policy.setdefault(job.policy.label, []).append(job)
        theirs = task.benchmarks is not None and any(job.policy.code for job in task.jobs)
        if task.benchmarks is None or len(task.jobs) == 1 or not (theirs or task.deaths):
            parts = [replace(task, deaths=task.deaths + 1)]
        elif len(by_policy) > 1:
            parts = [task.part(jobs) for jobs in by_policy.values()]
        else:
            parts = task.split(len(task.jobs) if theirs else 4)
        if (deaths := parts[0].deaths) < _DEATHS["user's" if theirs else "built-in"]:
            self._tasks.extend(parts)
            return
        reason = f"Its worker died or failed {deaths} times with this run, last with: {cause}\n"
        self._finish(Outcome([], [Failure(job.run_id, reason) for job in task.jobs], 0.0))

    def _finish(self, outcome: Outcome) -> None:
        self._deliver(outcome)
        self.open -= len(outcome.records) + len(outcome.failures)
