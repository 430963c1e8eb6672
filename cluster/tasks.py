"""A task, and how it is done, whether in this process or on a worker."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from replay.plugins.specs import PolicySpec
from replay.results import parts, presentation
from replay.scenarios.optima import Optima
from replay.scenarios.scenario import Scenario, Setting
from replay.scenarios.windows import Rows
from replay.sweeps.batch import Job, RunBatch, Solver
from replay.sweeps.measuring import measure_all

# A row of the run list: run id, label, seed, rho and horizon. Plain tuples are quick to pickle.
RunRow = tuple[str, str, int, float, int]
Benchmarks = dict[Setting, Optima]


@dataclass(frozen=True)
class Task:
    """Runs of one horizon. Whoever plays them first measures the `benchmarks` that aren't given."""

    runs: list[RunRow]
    policies: dict[str, PolicySpec]  # by label
    benchmarks: Benchmarks | None = None
    only_measure: bool = False  # if the runs are to be split among workers afterwards
    deaths: int = 0

    @property
    def horizon(self) -> int:
        return self.runs[0][-1]

    def jobs(self) -> list[Job]:
        return [
            Job(run_id, self.policies[label], Setting(seed, rho, horizon))
            for run_id, label, seed, rho, horizon in self.runs
        ]

    def part(self, runs: list[RunRow]) -> "Task":
        policies = {label: self.policies[label] for _, label, *_ in runs}
        if self.benchmarks is None:
            return Task(runs, policies)
        settings = (Setting(seed, rho, horizon) for _, _, seed, rho, horizon in runs)
        return Task(runs, policies, {each: self.benchmarks[each] for each in settings})

    def split(self, pieces: int) -> list["Task"]:
        size = math.ceil(len(self.runs) / pieces)
        return [self.part(self.runs[at : at + size]) for at in range(0, len(self.runs), size)]


class Done(NamedTuple):
    """A task's results, ready to be written."""

    part: parts.Part
    decisions: dict[str, bytes]
    failures: dict[str, str]
    seconds: float
    solves: int = 0  # on Ray: the problems that its policies asked for, with each retry
    sent: int = 0  # those that the shared solver took
    periods: Mapping[str, int] = {}  # by run id, the one in which it failed
    notes: Sequence[str] = ()

    def failed(self, task: Task) -> Iterator[tuple[str, str]]:
        """The name of each run that failed, and the reason."""
        for run_id, label, seed, rho, horizon in task.runs if self.failures else []:
            if run_id in self.failures:
                name = f"{label[:180]} | seed {seed} | {presentation.setting(rho, horizon)}"
                when = f" | period {self.periods[run_id]}" if run_id in self.periods else ""
                yield name + when, self.failures[run_id]


@dataclass
class TaskRunner:
    """Holds nothing between tasks, so a task can be given to any, any number of times."""

    scenario: Scenario
    rows: Rows
    chunk_size: int
    decisions: bool
    debug: bool = False
    _batch: RunBatch | None = field(default=None, init=False)

    def arrivals_played(self) -> int:
        """By the runs under way. Safe to call from another thread."""
        batch = self._batch
        return batch.arrivals_played() if batch else 0

    def run_task(
        self, task: Task, solver: Solver | None = None, tick: Callable[[], None] = lambda: None
    ) -> Done | Benchmarks:
        jobs, known = task.jobs(), task.benchmarks
        if known is None:
            settings = dict.fromkeys(job.setting for job in jobs)
            schedule = any(policy.clairvoyant for policy in task.policies.values())
            known = measure_all(self.scenario, self.rows, settings, schedule)
        if task.only_measure:
            return known
        self._batch = RunBatch(
            self.scenario, self.rows, jobs, known, self.chunk_size, self.decisions, self.debug
        )
        try:
            records, failures, decisions, seconds, periods, notes = self._batch.play(solver, tick)
        finally:
            self._batch = None
        return Done(
            parts.packed(records), decisions, failures, seconds, periods=periods, notes=notes
        )
