"""Compiling the hot loops once, in the driver, so that workers don't all do it at the same time."""

import sys
from pathlib import Path

import numba
import numpy as np

from cluster.actors.mirror import Mirror, Sender
from policies.helpers.compiled import cache_root, digest_of_code
from policies.saddle.problem import SaddleProblem
from policies.samples import Samples
from replay.engine import loop
from replay.plugins.specs import parse_spec
from replay.scenarios import optima
from replay.scenarios.arrivals import UNTIMED
from replay.scenarios.scenario import Setting, TraceScenario
from replay.scenarios.windows import Windows
from replay.sweeps.cohort import Cohort, Job
from replay.sweeps.measuring import measure
from replay.traces.spool import Spool


def _marker(timed: bool) -> Path | None:
    if (root := cache_root()) is None:
        return None
    code = "".join(digest_of_code(Path(str(each.__file__)).parent) for each in (loop, optima))
    return root / f"ready-{code}-{timed}-{sys.implementation.cache_tag}-{numba.__version__}"


def is_needed(timed: bool) -> bool:
    marker = _marker(timed)
    return marker is not None and not marker.exists()


def compile_now(timed: bool = False) -> None:
    """Play one tiny run, under capacity or under a budget."""
    table = np.ones((8, 1))
    rows = Spool(1)
    rows.append(table)
    one = np.ones(1)
    setting = Setting(seed=0, rho=1.0, horizon=8)
    columns = np.zeros((1, 1), np.int64)
    scenario = TraceScenario(
        resources=("use",),
        configurations=("only",),
        columns=columns,
        timing=np.zeros((1, 3), np.int64) if timed else UNTIMED,
        held=np.array([timed]),
        limits={8: one},
        r_max=None,
        a_max=None,
        reward_columns=columns[0],
        noise=one,
        floor=one,
        windows=Windows(8),
        by_default=np.array([False]),
    )

    known = {setting: measure(scenario, rows, setting)}
    Cohort(scenario, rows, [Job("", parse_spec("adaptive"), setting)], known).play()
    problem = SaddleProblem(Samples.of([one], [table[:1]]), one, one, one)
    Sender(Mirror().answer).solve([(0, problem)])
    if marker := _marker(timed):
        marker.touch()
