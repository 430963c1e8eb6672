"""`spucb compile`: all that a sweep or a Controller may need, ahead of time."""

from dataclasses import replace
from itertools import product, starmap
from pathlib import Path
from typing import Any

import numpy as np

from cluster.actors import wire
from policies.catalogue import POLICIES, SCHEDULERS
from policies.helpers import code_cache, keyed
from policies.helpers.errors import InputError
from replay.controller import Controller
from replay.engine import compiling
from replay.engine.loop import Kind
from replay.scenarios.arrivals import UNTIMED
from replay.scenarios.scenario import Setting, TraceScenario
from replay.scenarios.windows import Windows
from replay.sweeps.measuring import measure
from replay.sweeps.waits import WaitTotals
from replay.traces.spool import Spool


def _benchmarks(kind: Kind) -> None:
    """Measure a made-up trace, which under a budget is too long to be solved in one piece."""
    timed = kind.timed
    horizon = 1000 if any(kind) else 600_000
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
        windows=Windows(horizon, time=1) if timed else Windows(horizon, "shuffled"),
        by_default=np.array([False]),
    )
    if kind.by_cell:  # the first column, rounded down, is class 0
        quotes = np.zeros((1, 2), np.int64)
        scenario = replace(scenario, context=0, contexts=("a", "b"), quotes=quotes, delay=0)
    measure(scenario, rows, Setting(seed=0, rho=1.0, horizon=horizon))


def compile_all() -> Path:
    if (root := code_cache.cache_root()) is None:
        raise InputError("No folder can keep compiled code. Set NUMBA_CACHE_DIR to a writable one.")
    wire.compile_both_ends()
    for kind in starmap(Kind, product((False, True), repeat=2)):
        _benchmarks(kind)
        limit: dict[str, Any] = {"capacity": [1]} if kind.timed else {"budget": [1], "horizon": 1}
        for name, policy in POLICIES.items():
            compiling.for_replays(name, kind)
            if not policy.clairvoyant:
                Controller(name, 1, late=kind.by_cell, **limit)
    for name in SCHEDULERS:
        compiling.for_replays(name, Kind(timed=True, by_cell=False))
    WaitTotals(1, 1.0).add(np.ones(1), np.ones(1), np.ones(1), np.zeros(1, np.int64))
    return root
