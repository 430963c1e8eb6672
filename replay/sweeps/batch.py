"""Many runs side by side: one chunk serves them all, and their solves go out in batches."""

import math
import time
import traceback
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from policies.base import History, Planner
from policies.helpers.arrays import Floats, Integers
from policies.saddle.problem import Answers, Problems, Saddle, SaddleProblem
from policies.saddle.solve import solve
from replay.engine import settling
from replay.engine.curves import choices_between_points
from replay.engine.run import STALE_PLAN, Run, RunSetup
from replay.engine.solving import Solving, solve_inline
from replay.plugins.specs import PolicySpec
from replay.scenarios.arrivals import Arrivals
from replay.scenarios.optima import Optima
from replay.scenarios.scenario import Scenario, Setting
from replay.scenarios.windows import Rows
from replay.sweeps.decisions import Details
from replay.sweeps.global_draws import GlobalDraws

_RUNS_PER_MESSAGE = 64  # enough to make a message to the solver cheap, and still fit in cache


class Solver:
    """Where a batch's problems are solved. This one solves each on the spot."""

    # While at least so many runs wait for a solution, they go on together.
    least_together: float = math.inf

    def solve(self, problem: SaddleProblem) -> Saddle:
        return solve(problem)

    def solve_together(self, problems: Problems) -> Answers:
        return [*map(self.solve, problems)]


@dataclass(frozen=True)
class Job:
    """A run to be played."""

    run_id: str
    policy: PolicySpec
    setting: Setting


class BatchResult(NamedTuple):
    records: list[dict[str, Any]]  # finished runs, as the columns of a results part
    failures: dict[str, str]  # by run id, the traceback
    decisions: dict[str, bytes]  # by run id, if they were asked for
    seconds: float  # that the runs took, without the time spent waiting for a solver
    periods: dict[str, int]  # by run id, the one in which it failed
    notes: list[str]


def raise_if_interrupted(error: BaseException | None) -> None:
    """Compiled code and Ray may wrap a Ctrl-C in an error of their own."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        error = error.__cause__ or error.__context__


def setup_of(scenario: Scenario, setting: Setting, limits: Floats, **more: Any) -> RunSetup:
    return RunSetup(
        configurations=len(scenario.configurations),
        limits=limits,
        held=scenario.held,
        horizon=setting.horizon,
        seed=setting.seed,
        names=scenario.configurations,
        seasons=scenario.seasons,
        contexts=scenario.contexts,
        delay=scenario.delay,
        queueing=scenario.queueing,
        **more,
    )


class RunBatch:
    """Jobs of one horizon. An error in a policy fails only its own run."""

    def __init__(
        self,
        scenario: Scenario,
        rows: Rows,
        jobs: Sequence[Job],
        benchmarks: dict[Setting, Optima],
        chunk_size: int | None = None,
        decisions: bool = False,
        debug: bool = False,
    ) -> None:
        """With `debug`, users' compiled methods are plain Python, and the first error is raised."""
        self._debug = debug
        self._scenario = scenario
        self._rows = rows
        self._jobs = jobs
        self._benchmarks = benchmarks
        self._horizon = jobs[0].setting.horizon
        self._chunk_size = min(chunk_size or scenario.chunk_size, self._horizon)
        self._runs: dict[int, Run] = {}
        self._failures: dict[str, str] = {}
        self._periods: dict[str, int] = {}
        self._draws = {
            number: GlobalDraws(job.setting.seed)
            for number, job in enumerate(jobs)
            if job.policy.code and job.policy.code.may_draw
        }
        self._solving = 0.0  # seconds
        self._logs = decisions or scenario.tags.group is not None
        detailed = range(len(jobs) if self._logs or scenario.queueing else 0)
        self._details = {number: Details(scenario, decisions) for number in detailed}
        history = cache(partial(scenario.history, rows, horizon=self._horizon))
        for number, job in enumerate(jobs):
            setup = self._setup(job.setting, *history(job.setting.seed))
            try:
                with self._draws[number].in_force() if number in self._draws else nullcontext():
                    self._runs[number] = Run(job.policy.build(), setup).start()
            except (Exception, SystemExit) as error:
                self._fail(number, error)

    def _setup(
        self, setting: Setting, history: History | None, its_classes: Integers | None
    ) -> RunSetup:
        known = self._benchmarks[setting]
        return setup_of(
            self._scenario,
            setting,
            known.limits,
            bounds=known.bounds,
            optimum=known.optimum,
            schedule=known.schedule,
            history=history,
            history_contexts=its_classes,
            correction=known.correction,
            bulk=(known.bulk.first, known.bulk.last) if known.bulk else (0, 0),
            log_rows=self._chunk_size if self._logs else 0,
            debug=self._debug,
        )

    def arrivals_played(self) -> int:
        """Safe to call from another thread."""
        return sum(int(run.totals["period"]) for run in list(self._runs.values()))

    def play(
        self, solver: Solver | None = None, tick: Callable[[], None] = lambda: None
    ) -> BatchResult:
        """Play to the horizon."""
        started, solver = time.perf_counter(), solver or Solver()
        together = _RUNS_PER_MESSAGE if len(self._runs) >= solver.least_together else 1
        for by_seed in self._scenario.stream(self._rows, self._horizon, self._chunk_size):
            arrivals_of = lru_cache(1)(by_seed)  # runs of one seed are neighbours
            numbers = list(self._runs)
            for at in range(0, len(numbers), together):
                chunks = {
                    n: arrivals_of(self._jobs[n].setting.seed) for n in numbers[at : at + together]
                }
                self._advance(chunks, solver)
                tick()
            if not self._runs:
                break
        records = [self._record(number, run) for number, run in self._runs.items()]
        decisions = {
            self._jobs[number].run_id: details.decisions.packed()
            for number, details in self._details.items()
            if details.decisions and number in self._runs
        }
        seconds = time.perf_counter() - started - self._solving
        stale = (self._jobs[n].policy for n, run in self._runs.items() if run.has_had_a_stale_plan)
        notes = [f"{each.label} {STALE_PLAN}" for each in stale if each.code]
        return BatchResult(records, self._failures, decisions, seconds, self._periods, notes)

    def _advance(self, chunks: dict[int, Arrivals], solver: Solver) -> None:
        playing = {number: self._runs[number].advance(chunk) for number, chunk in chunks.items()}
        playing |= {n: self._draws[n].during(playing[n]) for n in playing if n in self._draws}
        asked = self._resume(playing, [(number, None) for number in playing])
        while len(asked) >= solver.least_together:
            self._solving -= time.perf_counter()
            answers = solver.solve_together([*asked.values()])
            self._solving += time.perf_counter()
            asked = self._resume(playing, zip(asked, answers, strict=True))
        for number, problem in asked.items():
            try:
                solve_inline(playing[number], solver.solve, problem)
            except (Exception, SystemExit) as error:
                self._fail(number, error)
        for number, chunk in chunks.items():
            if self._details and number in self._runs:
                self._details[number].add(chunk, self._runs[number])

    def _resume(
        self, playing: dict[int, Solving[None]], answers: Iterable[tuple[int, Any]]
    ) -> dict[int, SaddleProblem]:
        asked = {}
        for number, answer in answers:
            try:
                if isinstance(answer, ArithmeticError):
                    raise answer
                asked[number] = playing[number].send(answer)
            except StopIteration:
                pass
            except (Exception, SystemExit) as error:
                self._fail(number, error)
        return asked

    def _fail(self, number: int, error: BaseException) -> None:
        raise_if_interrupted(error)
        job, run = self._jobs[number], self._runs.pop(number, None)
        period = self._periods[job.run_id] = run.view.period if run else 0
        if self._debug:
            error.add_note(f"In {job.policy.label}, seed {job.setting.seed}, period {period}.")
            raise error
        reason = "".join(traceback.format_exception(error))
        scheduler = self._scenario.queueing and self._scenario.queueing.users_scheduler
        if theirs := job.policy.label if job.policy.code else scheduler:
            reason += (
                f"To stop at the line of {theirs} that failed, with print() and breakpoint() "
                "working, give --debug (in Python, debug=True).\n"
            )
        self._failures[job.run_id] = reason

    def _record(self, number: int, run: Run) -> dict[str, Any]:
        job = self._jobs[number]
        known, curves = self._benchmarks[job.setting], run.curves
        plans = isinstance(run.policy, Planner)
        mixture = curves.mixture if plans else choices_between_points(curves)
        record: dict[str, Any] = {
            "run_id": job.run_id,
            "v_mix": known.v_mix,
            "v_fixed": known.v_fixed,
            "v_hindsight": known.v_hindsight,
            "accepted": int(run.totals["accepted"]),
            "solves": run.view.solves,
            "budget": known.limits,
            "oracle_price": known.optimum.price,
            "oracle_mixture": known.optimum.mixture,
            "step": curves.step,
            "accrued": known.accrued,
            "reward": curves.reward,
            "used": curves.used.ravel(),
            "price": curves.price.ravel(),
            "mixture": mixture.ravel(),
        }
        if (start := self._scenario.start_of(job.setting)) is not None:
            record["start"] = start
        if self._details:
            record |= self._details[number].columns()
        if queue := run.queue:
            record |= {"waiting": queue.lengths, "wait_so_far": queue.mean_waits, **known.logged}
            record["expired"] = queue.totals["expired"].item()
        if self._scenario.contexts:
            record |= {"v_no_context": known.v_no_context, **_by_class(run, known)}
        if run.view.late:
            resources = range(run.view.resources)
            record["overspent"] = [
                settling.overspent(run.unsettled, run.accounts, j) for j in resources
            ]
        elif not run.view.timed:
            record["surplus"] = curves.surplus.item()
        if known.bulk:
            at_first, at_last = curves.used_at_its_ends
            in_the_bulk = np.clip(curves.used, at_first, at_last) - at_first
            record |= {
                "used": np.where(run.view.held, in_the_bulk, curves.used).ravel(),
                "blocked": int(run.totals["blocked"]),
                "unrewarded": int(run.totals["unrewarded"]),
                "bound_gap": known.bound_gap,
                "first_come": known.first_come,
                "first_time": known.bulk.start,
                "last_time": known.bulk.end,
                "peak": run.accounts.peak,
                "time": curves.time,
                "in_use": curves.in_use.ravel(),
            }
        return record


def _by_class(run: Run, known: Optima) -> dict[str, Any]:
    """The columns of a record that are about the classes which came."""
    counts, served = run.accounts.class_counts, run.accounts.served
    came = np.flatnonzero(counts)
    oracle = np.broadcast_to(known.optimum.mixture, served.shape)
    return {
        "oracle_mixture": np.average(oracle, axis=0, weights=counts),
        "context": [run.view.contexts[c] for c in came],
        "context_arrivals": counts[came].tolist(),
        "context_admitted": served[came].ravel().tolist(),
        "context_oracle": oracle[came].ravel().tolist(),
    }
