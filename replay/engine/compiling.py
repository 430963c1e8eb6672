"""Compiling ahead of need, by running the code on made-up requests. No user's code is run."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numba
import numpy as np

from policies.base import Planner, Policy
from policies.catalogue import POLICIES
from policies.first_come import FirstCome
from policies.helpers.arrays import read_only
from policies.helpers.handles import handle_of
from policies.random import Random
from policies.saddle.interior import interior
from policies.saddle.problem import Saddle, SaddleProblem
from policies.saddle.program import solve_with
from policies.saddle.solve import solve
from policies.samples import Samples
from replay.engine import orders
from replay.engine.holdings import Holder
from replay.engine.run import Run, Terms
from replay.scenarios.arrivals import Arrivals

_REQUESTS = 400


def _requests() -> Arrivals:
    """One configuration and one resource. Rewards rise, so that `adaptive` finds a trend."""
    rising = np.arange(1.0, _REQUESTS + 1)
    table = np.column_stack([np.ones(_REQUESTS), rising])
    columns, timing = np.zeros((1, 1), np.int64), np.array([[1, 0, 0]])
    return Arrivals(0, rising.reshape(-1, 1), read_only(table), columns, timing)


def _any_solution(problem: SaddleProblem) -> Saddle:
    count = len(problem.samples.sizes)
    return Saddle(np.full(count, 1 / count), np.zeros(1), 0.0, 0.0)


@cache
def for_a_policy(name: str, timed: bool) -> None:
    """All that its replay needs but the solver, which another process may be compiling."""
    terms = Terms(
        configurations=1,
        limits=np.array([_REQUESTS / 2]),
        held=np.array([timed]),
        horizon=_REQUESTS,
        seed=0,
        optimum=Saddle(np.ones(1), np.zeros(1), 0.0, 0.0),
        schedule=np.zeros(_REQUESTS, np.int16),
    )
    asking = Run(POLICIES[name](), terms).start().advance(_requests())
    with suppress(StopIteration):
        problem = next(asking)
        while True:
            problem = asking.send(_any_solution(problem))


def a_problem() -> SaddleProblem:
    one = np.ones(1)
    return SaddleProblem(Samples.of([one], [one[:, None]]), one, one, one)


@cache
def for_any_problem() -> None:
    """Every method of the solver, though the later ones are seldom needed."""
    solve(problem := a_problem())
    solve_with(interior, problem.samples, problem.budget, problem.budget)
    import_module("policies.saddle.highs")


def _for_arguments(function: Callable[..., Any], *arguments: object) -> None:
    if compile_for := getattr(function, "compile", None):  # but for NUMBA_DISABLE_JIT
        compile_for(tuple(map(numba.typeof, arguments)))


def for_python_policies() -> None:
    orders.settle(orders.new_orders(1, 1, 0, 0).terms, 0, True)


def for_live_use(run: Run) -> None:
    """All that a Controller of this run may call, so that no request waits for the compiler."""
    loop, own = run.loop, (run.handle, run.rule.state)
    _for_arguments(loop.play, *own, handle_of(_requests()))
    if isinstance(run.policy, Policy):
        for_python_policies()
    else:
        _for_arguments(loop.choose, *own, 0)
    if run.view.timed:
        _for_arguments(loop.pass_time, *own, 0.0)
        _for_arguments(loop.release, *own, Holder(0, 0.0, 0.0, 0.0, 0), np.zeros(1), 0.0)
    if type(run.policy) in (FirstCome, Random):  # which solve nothing
        for_a_policy("random", run.view.timed)
    elif isinstance(run.policy, Planner):
        # It uses every step that any planner does, and a user's may build on it.
        for_a_policy("adaptive", timed=False)
        for_any_problem()
