"""Compiling ahead of need: all of it for `spucb compile`, or what a sweep is about to use.

As a helper process, its arguments are `solver`; `all` and a kind of loop; or a kind and names of
policies.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cluster.actors import wire
from cluster.helper_process import start_helper
from policies.base import BasePolicy, Rule
from policies.catalogue import POLICIES
from policies.helpers import code_cache, keyed
from policies.helpers.errors import InputError
from policies.saddle.columns import solve_into
from policies.saddle.solve import solve
from replay.controller import Controller
from replay.engine import compiling
from replay.engine.loop import BUDGET, BY_CELL, CAPACITY, loop_for
from replay.plugins.specs import PolicySpec
from replay.scenarios.arrivals import UNTIMED
from replay.scenarios.scenario import Setting, TraceScenario
from replay.scenarios.windows import Windows
from replay.sweeps.measuring import measure
from replay.traces.spool import Spool


def _benchmarks(kind: str) -> None:
    """Measure a made-up trace, which under a budget is too long to be solved in one piece."""
    timed = kind == CAPACITY
    horizon = 600_000 if kind == BUDGET else 1000
    rows = Spool(2)
    rows.append(np.column_stack([keyed.uniforms(0, 0, horizon), np.arange(horizon)]))
    one = np.ones(1)
    scenario = TraceScenario(
        resources=("use",),
        configurations=("only",),
        columns=np.zeros((1, 1), np.int64),
        timing=np.ones((1, 3), np.int64) if timed else UNTIMED,
        held=np.array([timed]),
        limits={horizon: one * horizon / 100},
        r_max=None,
        a_max=None,
        reward_columns=np.zeros(1, np.int64),
        noise=one,
        floor=one,
        windows=Windows(horizon, "first" if timed else "shuffled"),
        by_default=np.array([False]),
    )
    if kind == BY_CELL:  # the first column, rounded down, is class 0
        quotes = np.zeros((1, 2), np.int64)
        scenario = replace(scenario, context=0, contexts=("a", "b"), quotes=quotes, delay=0)
    measure(scenario, rows, Setting(seed=0, rho=1.0, horizon=horizon))


def _policies(kind: str, names: Iterable[str]) -> None:
    for name in names:
        compiling.for_a_policy(name, kind)


def _solver(for_ray: bool) -> None:
    solve(compiling.a_problem())
    if for_ray:
        wire.solve_by(wire.answer, [compiling.a_problem()])


_LIVE: dict[str, dict[str, Any]] = {
    BUDGET: {"budget": [1], "horizon": 1},
    CAPACITY: {"capacity": [1]},
    BY_CELL: {"capacity": [1], "late": True},
}


def _whole_kind(kind: str) -> None:
    _policies(kind, POLICIES)
    for name, policy in POLICIES.items():
        if not policy.clairvoyant:
            Controller(name, 1, **_LIVE[kind])
    _benchmarks(kind)
    if kind == BY_CELL:
        compiling.for_rarer_replays()


def compile_all() -> Path:
    if (root := code_cache.cache_root()) is None:
        raise InputError("No folder can keep compiled code. Set NUMBA_CACHE_DIR to a writable one.")
    others = CAPACITY, BY_CELL
    with _helpers([["all", kind] for kind in others if _is_uncompiled(kind)]) as helpers:
        _solver(for_ray=True)
        compiling.for_any_problem()
        _whole_kind(BUDGET)
        for helper in helpers:
            helper.wait()
    for kind in others:
        _whole_kind(kind)
    return root


def _is_uncompiled(kind: str) -> bool:
    return not code_cache.is_cached(loop_for(Rule, kind).play)


@contextmanager
def in_background(policies: Iterable[PolicySpec], kind: str, for_ray: bool) -> Iterator[None]:
    """On a first run, compile the solver and the engine side by side, and while Ray starts."""
    jobs = []
    if code_cache.cache_root() and _is_uncompiled(kind):
        names = dict.fromkeys(name for spec in policies for name in _built_in_bases(spec.cls))
        jobs.append([kind, "random", *names])
        if for_ray and not code_cache.is_cached(solve_into):
            jobs.append(["solver"])
    with _helpers(jobs):
        yield


def _built_in_bases(policy: type[BasePolicy]) -> list[str]:
    return [name for name, built_in in POLICIES.items() if issubclass(policy, built_in)]


@contextmanager
def _helpers(jobs: list[list[str]]) -> Iterator[list["subprocess.Popen[bytes]"]]:
    """Start processes that compile. If one fails, we compile the rest ourselves."""
    environment = {"NUMBA_CACHE_DIR": str(code_cache.cache_root())}
    with ExitStack() as stack:
        helpers = []
        for arguments in jobs:
            helpers.append(stack.enter_context(start_helper(__name__, arguments, environment)))
            stack.callback(helpers[-1].kill)
        yield helpers


def main() -> None:
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()
    kind, *names = sys.argv[1:]
    if kind == "solver":
        _solver(for_ray=True)
    elif kind == "all":
        _whole_kind(*names)
    else:
        _policies(kind, names)


if __name__ == "__main__":
    main()
