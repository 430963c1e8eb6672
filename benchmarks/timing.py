"""Timing a function, and timing a command while watching the memory of all its processes."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.release import OURS
from replay.scenarios.scenario import Setting
from replay.sweeps.batch import Job, RunBatch, Solver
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
    cpu: float  # seconds, of the driver alone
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


def command(
    *arguments: object, tree: Path = OURS, weigh: bool = False, before: Sequence[str] = ()
) -> Cost:
    """Run the `spucb` of `tree` in an empty folder with an empty trace cache.

    Watching its memory takes some of the CPU, and is done only to `weigh` it. `before` is a
    command to run it under.
    """
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as output:
        start = time.perf_counter()
        peak = 0
        process = psutil.Popen(
            [*before, sys.executable, "-P", "-m", "spucb", *map(str, arguments)],
            cwd=folder,
            env={**os.environ, "SPUCB_CACHE": folder, "PYTHONPATH": str(tree)},
            stdout=output,
            stderr=subprocess.STDOUT,
        )
        while process.status() != psutil.STATUS_ZOMBIE:  # which still has its CPU time
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)] if weigh else []
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.2 if weigh else 0.02)
        cost = Cost(time.perf_counter() - start, sum(process.cpu_times()[:2]), peak / 2**30)
        status = process.wait()
        output.seek(0)
        text = output.read().decode()
        if status or "incomplete" in text:
            raise RuntimeError(text)
        return cost


def faster(work: str, ours: float, baseline: float, target: float | None = None) -> Line:
    ratio = baseline / ours
    shown = f"{ratio:,.0f}" if ratio > 20 else f"{ratio:.2f}"
    return Line(
        work,
        duration(ours),
        duration(baseline),
        f"{shown}x faster",
        f"≥ {target:,}x" if target else "",
        target is None or ratio >= target,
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


def one_run(sweep: Sweep, solver: Solver | None = None) -> Callable[[], float]:
    """A function that plays the sweep's only policy once, and returns its reward."""
    scenario, (policy,) = sweep.scenario, sweep.policies.values()
    setting = Setting(1, sweep.experiment.rho[0], min(scenario.limits))
    known = {setting: measure(scenario, sweep.rows, setting, policy.clairvoyant)}

    def play() -> float:
        batch = RunBatch(scenario, sweep.rows, [Job("", policy, setting)], known)
        result = batch.play(solver)
        if result.failures:
            raise RuntimeError(*result.failures.values())
        return result.records[0]["reward"][-1]

    return play
