"""Compiling the hot loops once, in the driver, so that workers don't all do it at the same time."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numba
import numpy as np

from cluster.actors.mirror import Mirror, Sender
from policies.helpers.arrays import Floats
from policies.helpers.compiled import cache_root, digest_of_code
from policies.saddle.problem import SaddleProblem
from policies.samples import Samples
from replay.engine import loop
from replay.plugins.specs import parse_spec
from replay.scenarios.optima import Setting, measure
from replay.scenarios.scenario import TraceScenario
from replay.sweeps.cohort import Cohort, Job


def _marker() -> Path | None:
    if (root := cache_root()) is None:
        return None
    code = digest_of_code(Path(loop.__file__).parent)
    return root / f"ready-{code}-{sys.implementation.cache_tag}-{numba.__version__}"


def is_needed() -> bool:
    marker = _marker()
    return marker is not None and not marker.exists()


def compile_now() -> None:
    """Play one tiny run."""
    table = np.ones((8, 1))
    one = np.ones(1)
    setting = Setting(seed=0, rho=1.0, horizon=8)
    columns = np.zeros((1, 1), np.int64)
    scenario = TraceScenario(
        ("use",), ("only",), columns, {8: one}, None, None, columns[0], one, one
    )

    def chunks(stop: int, size: int) -> Iterator[Floats]:
        return iter([table])

    known = {setting: measure(scenario, chunks, setting)}
    cohort = Cohort(scenario, [Job("", parse_spec("adaptive"), setting)], known)
    cohort.play(chunks, len(table))
    problem = SaddleProblem(Samples.of([one], [table[:1]]), one, one, one)
    Sender(Mirror().answer).solve([(0, problem)])
    if marker := _marker():
        marker.touch()
