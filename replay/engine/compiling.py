"""Compiling ahead of need, by running the code on made-up requests. No user's code is run."""

from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Any

import numba
import numpy as np

from policies.base import History, Outcome, Planner, Stay
from policies.catalogue import POLICIES
from policies.first_come import FirstCome
from policies.helpers import keyed
from policies.helpers.arrays import read_only
from policies.random import Random
from policies.saddle.interior import interior
from policies.saddle.problem import Saddle, SaddleProblem
from policies.saddle.program import solve_with
from policies.saddle.solve import solve
from policies.samples import Samples
from replay.engine.loop import BUDGET, BY_CELL, CAPACITY, WHOLE, next_due, schedule_release
from replay.engine.run import Run, RunSetup
from replay.engine.solving import solve_inline
from replay.scenarios.arrivals import Arrivals

_REQUESTS = 400


def _requests() -> Arrivals:
    """One configuration and one resource. Rewards rise, so that `adaptive` finds a trend."""
    rising = np.arange(1.0, _REQUESTS + 1)
    table = np.column_stack([np.ones(_REQUESTS), rising])
    columns, timing = np.zeros((1, 1), np.int64), np.array([[1, 0, 0]])
    quotes = np.zeros((1, 2), np.int64)
    return Arrivals(0, rising.reshape(-1, 1), read_only(table), columns, timing, quotes=quotes)


def _any_solution(problem: SaddleProblem) -> Saddle:
    return Saddle(
        problem.samples.mixture_of(np.ones(len(problem.samples.sizes))), np.zeros(1), 0.0, 0.0
    )


def _setup(timed: bool) -> RunSetup:
    return RunSetup(
        configurations=1,
        limits=np.array([_REQUESTS / 2]),
        held=np.array([timed]),
        horizon=_REQUESTS,
        seed=0,
        optimum=Saddle(np.ones(1), np.zeros(1), 0.0, 0.0),
        schedule=np.zeros(_REQUESTS, np.int16),
    )


def _replay(name: str, setup: RunSetup) -> Run:
    run = Run(POLICIES[name](), setup).start()
    solve_inline(run.advance(_requests()), _any_solution)
    return run


@cache
def for_a_policy(name: str, kind: str) -> None:
    """All that the policy's replay needs, except the solver: another process may be on that."""
    setup = _setup(timed=kind == CAPACITY)
    setups = [setup]
    if kind == BY_CELL:  # late outcomes, classes that say nothing, and a history with a gap
        history = History(read_only(np.array([[np.nan]])), read_only(np.ones((1, 1, 1))))
        setups = [
            replace(setup, delay=0),
            replace(setup, contexts=("a", "b")),
            replace(setup, history=history, contexts=("a",)),
        ]
    for each in setups:
        _replay(name, each)


def for_rarer_replays() -> None:
    """Late outcomes under capacity, and the step that hands them to a policy in Python."""
    next_due(_replay("adaptive", replace(_setup(timed=True), delay=0)).handle)


def a_problem() -> SaddleProblem:
    one = np.ones(1)
    return SaddleProblem(Samples.of([one], [one[:, None]]), one, one, one)


@cache
def for_any_problem() -> None:
    """Every method of the solver, though the later ones are seldom needed."""
    solve(problem := a_problem())
    solve_with(interior, problem.samples, problem.budget, problem.budget)
    import_module("policies.saddle.highs")


def _for_arguments(function: Any, *arguments: object) -> None:
    function.compile(tuple(map(numba.typeof, arguments)))


def for_live_use(run: Run) -> None:
    """All that a Controller of this run may call, so that no request waits for the compiler."""
    loop, own, use = run.loop, (run.handle, run.rule.state), np.zeros(1)
    _for_arguments(loop.choose, *own, 0)
    _for_arguments(loop.decide, *own, 0, 0.0, use, 0.0, 0.0, 0)
    if run.view.timed:
        _for_arguments(loop.pass_time, *own, 0.0)
        _for_arguments(schedule_release, run.handle, Stay(0, 0.0, use, 0.0, 0.0), 0.0, 0.0)
    if run.view.late:
        outcome = Outcome(0, 0, 0.0, read_only(use), 0.0, read_only(use), 0)
        _for_arguments(loop.settle, *own, outcome, WHOLE)
    if type(run.policy) in (FirstCome, Random):  # which solve nothing
        for_a_policy("random", run.kind)
    elif isinstance(run.policy, Planner):
        # `adaptive` calls all that any planner does, and a user's planner may derive from it.
        for_a_policy("adaptive", BUDGET)
        if run.kind == BY_CELL or run.view.history is not None:
            for_a_policy("adaptive", BY_CELL)
        for_any_problem()
        keyed.tie_breakers(0, 0, 1)
