"""Timing a function, and timing a command while watching the memory of all its processes."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import psutil

from replay.scenarios.scenario import Setting
from replay.sweeps.cohort import Cohort, Job, Solver
from replay.sweeps.measuring import measure
from replay.sweeps.sweep import Sweep


class Line(NamedTuple):
    """A row of the table."""

    work: str
    ours: str
    baseline: str
    ratio: str
    target: str
    met: bool


class Cost(NamedTuple):
    seconds: float
    gib: float  # the peak of the resident memory of all processes, shared pages counted in each


def seconds(function: Callable[[], object], repeats: int) -> float:
    """The median."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def in_turn(functions: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Each one's median. They take turns, so that a slow spell of the machine meets them all."""
    times = [[seconds(function, 1) for function in functions] for _ in range(rounds)]
    return [statistics.median(own) for own in zip(*times, strict=True)]


def duration(value: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size:
            return f"{value / size:.3g} {unit}"
    return f"{value * 1e9:.3g} ns"


def command(*arguments: object) -> Cost:
    """Run `spucb` in an empty folder with an empty trace cache."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        peak = 0
        process = psutil.Popen(
            [sys.executable, "-m", "spucb", *map(str, arguments)],
            cwd=folder,
            env={**os.environ, "SPUCB_CACHE": folder},
            stdout=output,
            stderr=subprocess.STDOUT,
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.1)
        output.seek(0)
        if process.returncode or b"incomplete" in (text := output.read()):
            raise RuntimeError((output.read() if process.returncode else text).decode())
        return Cost(time.perf_counter() - start, peak / 2**30)


def faster(work: str, ours: float, baseline: float, target: float) -> Line:
    ratio = baseline / ours
    shown = f"{ratio:,.0f}" if ratio > 20 else f"{ratio:.2f}"
    return Line(
        work,
        duration(ours),
        duration(baseline),
        f"{shown}x faster",
        f"≥ {target:,}x",
        ratio >= target,
    )


def at_most(work: str, ours: float, baseline: float, target: float | None) -> Line:
    ratio = ours / baseline
    return Line(
        work,
        duration(ours),
        duration(baseline),
        f"{ratio:.3g}x the time",
        f"≤ {target}x" if target else "",
        target is None or ratio <= target,
    )


def memory(work: str, cost: Cost, most: float) -> Line:
    return Line(f"{work}: memory", f"{cost.gib:.2f} GiB", "", "", f"≤ {most} GiB", cost.gib <= most)


def one_run(sweep: Sweep, solve: Solver | None = None) -> Callable[[], float]:
    """A function that plays the sweep's only policy once, and returns its reward."""
    scenario, (policy,) = sweep.scenario, sweep.policies.values()
    setting = Setting(1, sweep.experiment.rho[0], min(scenario.limits))
    known = {setting: measure(scenario, sweep.rows, setting, policy.clairvoyant)}

    def play() -> float:
        cohort = Cohort(scenario, sweep.rows, [Job("", policy, setting)], known)
        outcome = cohort.play(solve)
        for failure in outcome.failures:
            raise RuntimeError(failure.reason)
        return outcome.records[0]["reward"][-1]

    return play
