"""Compiling ahead of need, by running the code on made-up requests. No user's code is run."""

from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any

import numba
import numpy as np

from policies.base import History, Outcome, Planner, Rule, Stay
from policies.catalogue import BY_NAME, POLICIES, SCHEDULERS, built_in_bases
from policies.first_come import FirstCome
from policies.helpers import keyed
from policies.helpers.arrays import read_only
from policies.random import Random
from policies.saddle.interior import interior
from policies.saddle.problem import Saddle, SaddleProblem
from policies.saddle.program import solve_with
from policies.saddle.solve import solve
from policies.samples import Samples
from replay.engine import holdings
from replay.engine.live_run import LiveRun
from replay.engine.loop import Kind
from replay.engine.run import RunSetup
from replay.engine.solving import solve_inline
from replay.scenarios.arrivals import Arrivals
from replay.scenarios.queueing import Queueing

_REQUESTS = 400
_RISING = np.arange(1.0, _REQUESTS + 1)  # rewards and times, so that `adaptive` finds a trend
_ONE = np.ones(1)
_PAST = History(read_only(np.ones((1, 1))), read_only(np.ones((1, 1, 2))))


def _any_solution(problem: SaddleProblem) -> Saddle:
    mixture = problem.samples.mixture_of(np.ones(len(problem.samples.sizes)))
    return Saddle(mixture, np.zeros(2), 0.0, 0.0)


def _runs(name: str, kind: Kind, has_history: bool = False) -> list[LiveRun]:
    """Of one configuration, a budget and another limit. Between them they have all that one can."""
    plain = RunSetup(
        configurations=1,
        limits=np.full(2, _REQUESTS / 2),
        held=np.array([kind.timed, False]),
        horizon=_REQUESTS,
        seed=0,
        optimum=Saddle(_ONE, np.zeros(2), 0.0, 0.0),
        schedule=np.zeros(_REQUESTS, np.int16),
        queueing=Queueing() if name in SCHEDULERS else None,
    )
    setups = [plain]
    if kind.by_cell:  # late outcomes, and classes
        setups = [replace(plain, delay=0), replace(plain, contexts=("a", "b"))]
        setups.append(replace(plain, delay=0, history=_PAST))
    if kind.by_cell or has_history:
        setups.append(replace(plain, history=_PAST, contexts=("a",) * kind.by_cell))
    return [LiveRun(BY_NAME[name](), each).start() for each in setups]


@cache
def for_replays(name: str, kind: Kind) -> None:
    """All that a built-in policy's replays need, except the solver."""
    table = read_only(np.column_stack([np.ones(_REQUESTS), _RISING]))
    columns, timing, quotes = np.array([[0, 0]]), np.array([[1, 0, 0]]), np.array([[0, 0, 0]])
    arrivals = Arrivals(0, _RISING.reshape(-1, 1), table, columns, timing, quotes=quotes)
    for run in _runs(name, kind):
        solve_inline(run.advance(arrivals), _any_solution)


def _class_at(run: LiveRun, now: float) -> int:
    """Of two classes, the second earns more, so that they differ."""
    return int(len(run.view.contexts) > 1 and now > _REQUESTS / 2)


@cache
def _for_live_plans(name: str, kind: Kind, has_history: bool) -> None:
    for run in _runs(name, kind, has_history):
        for now in _RISING.tolist():
            allowed = np.ones(1, np.bool_) if now == _REQUESTS * 3 // 4 else None  # a setback
            _, k = solve_inline(run.open(now, _class_at(run, now), allowed), _any_solution)
            run.decide(k, now, np.ones(2), 1.0, is_retry=False)
            run.close(k)


@cache
def for_any_problem() -> None:
    """Every method of the solver, though the later ones are seldom needed."""
    solve(problem := SaddleProblem(Samples.of([_ONE], [_ONE[:, None]]), _ONE))
    solve_with(interior, problem.samples, problem.budget, problem.budget)
    import_module("policies.saddle.highs")


def _for_arguments(function: Any, *arguments: object) -> None:
    function.compile(tuple(map(numba.typeof, arguments)))


def for_live_use(run: LiveRun) -> None:
    """All that a Controller of this run may call, so that no request waits for the compiler."""
    loop, own, use = run.loop, (run.reference, run.rule.state), np.zeros(1)
    _for_arguments(loop.choose, *own, 0)
    _for_arguments(loop.decide, *own)
    if run.view.timed:
        _for_arguments(loop.pass_time, *own, 0.0)
        _for_arguments(holdings.end_at, run.holdings, Stay(0, 0.0, use, 0.0, 0.0), 0.0, 0.0, 0)
    if run.view.late:
        outcome = Outcome(0, 0, 0.0, read_only(use), 0.0, read_only(use), 0)
        _for_arguments(loop.settle, *own, outcome, True, True, True)
    keyed.uniforms(0, 0, 1)
    if not isinstance(run.policy, Planner):
        return
    # Any other planner may do all that `greedy` does.
    bases = built_in_bases(type(run.policy))
    for name in bases if type(run.policy) in POLICIES.values() else [*bases, "greedy"]:
        if not (POLICIES[name].clairvoyant or issubclass(POLICIES[name], Rule)):
            _for_live_plans(name, run.kind, run.view.history is not None)
    if type(run.policy) not in (FirstCome, Random):  # which solve nothing
        for_any_problem()
        keyed.tie_breakers(0, 0, 1)
