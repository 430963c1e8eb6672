"""Many runs side by side: one chunk serves them all, and their solves go out in batches."""

import time
import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from policies.base import Planner
from policies.saddle.problem import Answers, Problems, Saddle, SaddleProblem
from policies.saddle.solve import solve
from replay.engine.curves import choices_between_points
from replay.engine.run import Asking, Run, Terms
from replay.plugins.specs import PolicySpec
from replay.scenarios.optima import Optima, Setting
from replay.scenarios.scenario import Chunks, Scenario

Solver = Callable[[Problems], Answers]


@dataclass(frozen=True)
class Job:
    """A run to be played."""

    run_id: str
    policy: PolicySpec
    setting: Setting


@dataclass(frozen=True)
class Failure:
    run_id: str
    reason: str


class Outcome(NamedTuple):
    records: list[dict[str, Any]]  # finished runs, as the columns of a results part
    failures: list[Failure]
    seconds: float  # that the runs took, apart from their solves


def solve_here(problems: Problems) -> Answers:
    def attempt(problem: SaddleProblem) -> Saddle | ArithmeticError:
        try:
            return solve(problem)
        except ArithmeticError as error:
            return error

    return [attempt(problem) for _, problem in problems]


def raise_if_interrupted(error: BaseException | None) -> None:
    """Compiled code and Ray may wrap a Ctrl-C in an error of their own."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        error = error.__cause__ or error.__context__


class Cohort:
    """Jobs of one horizon. What a policy raises fails its own run alone."""

    def __init__(
        self, scenario: Scenario, jobs: Sequence[Job], benchmarks: dict[Setting, Optima]
    ) -> None:
        self._scenario = scenario
        self._jobs = jobs
        self._benchmarks = benchmarks
        self._runs: dict[int, Run] = {}
        self._failures: list[Failure] = []
        for number, job in enumerate(jobs):
            try:
                run = Run(job.policy.build(), self._terms(job.setting)).start()
            except (Exception, SystemExit) as error:
                self._fail(number, error)
            else:
                self._runs[number] = run

    def _terms(self, setting: Setting) -> Terms:
        scenario, known = self._scenario, self._benchmarks[setting]
        return Terms(
            configurations=len(scenario.configurations),
            limits=scenario.limits_at(setting.rho, setting.horizon),
            held=scenario.held,
            horizon=setting.horizon,
            seed=setting.seed,
            bounds=known.bounds,
            optimum=known.optimum,
            schedule=known.schedule,
            names=scenario.configurations,
        )

    def arrivals_played(self) -> int:
        """Safe to call from another thread."""
        return sum(int(run.totals["period"]) for run in list(self._runs.values()))

    def play(
        self,
        chunks: Chunks,
        chunk_size: int,
        solver: Solver = solve_here,
        tick: Callable[[], None] = lambda: None,
    ) -> Outcome:
        """Play to the horizon, calling `tick` after every round of solves."""
        started = time.perf_counter()
        solving = 0.0
        for by_seed in self._scenario.stream(chunks, self._jobs[0].setting.horizon, chunk_size):
            seeds = {number: self._jobs[number].setting.seed for number in self._runs}
            arrivals = {seed: by_seed(seed) for seed in set(seeds.values())}
            playing = {n: self._runs[n].advance(arrivals[seed]) for n, seed in seeds.items()}
            asked = self._resume(playing, [(number, None) for number in playing])
            while asked:
                solving -= time.perf_counter()
                answers = solver(asked)
                solving += time.perf_counter()
                asked = self._resume(playing, zip(dict(asked), answers, strict=True))
                tick()
            tick()
            if not self._runs:
                break
        records = [self._record(self._jobs[number], run) for number, run in self._runs.items()]
        return Outcome(records, self._failures, time.perf_counter() - started - solving)

    def _resume(
        self, playing: dict[int, Asking], answers: Iterable[tuple[int, Any]]
    ) -> list[tuple[int, SaddleProblem]]:
        asked = []
        for number, answer in answers:
            try:
                if isinstance(answer, ArithmeticError):
                    raise answer
                asked.append((number, playing[number].send(answer)))
            except StopIteration:
                pass
            except (Exception, SystemExit) as error:
                self._fail(number, error)
        return asked

    def _fail(self, number: int, error: BaseException) -> None:
        raise_if_interrupted(error)
        self._runs.pop(number, None)
        reason = "".join(traceback.format_exception(error))
        self._failures.append(Failure(self._jobs[number].run_id, reason))

    def _record(self, job: Job, run: Run) -> dict[str, Any]:
        known, curves = self._benchmarks[job.setting], run.curves
        plans = isinstance(run.policy, Planner)
        mixture = curves.mixture if plans else choices_between_points(curves)
        record = {
            "run_id": job.run_id,
            "v_mix": known.v_mix,
            "v_fixed": known.v_fixed,
            "v_hindsight": known.v_hindsight,
            "accepted": int(run.totals["accepted"]),
            "solves": run.view.solves,
            "budget": self._scenario.limits_at(job.setting.rho, job.setting.horizon),
            "oracle_price": known.optimum.price,
            "oracle_mixture": known.optimum.mixture,
            "step": curves.step,
            "reward": curves.reward,
            "used": curves.used.ravel(),
            "price": curves.price.ravel(),
            "mixture": mixture.ravel(),
        }
        if run.view.timed:
            record |= {
                "blocked": int(run.totals["blocked"]),
                "bound_gap": known.bound_gap,
                "first_come": known.first_come,
                "first_time": float(run.totals["first_time"]),
                "peak": run.accounts.peak,
                "time": curves.time,
                "in_use": curves.in_use.ravel(),
            }
        return record
