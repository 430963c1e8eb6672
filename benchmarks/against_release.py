"""The engine's speed here and at the latest release: the part `engines` of `benchmarks.speed`.

Each tree gets a process that runs this file, and the two take turns.
"""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import spucb
from benchmarks.departures import stretched
from benchmarks.marginal import PAPERS
from benchmarks.release import OURS, released
from benchmarks.timing import Line, at_most, one_run, seconds
from replay.sweeps.sweep import prepare

_ROUNDS = 31
_LATE = """
[trace]
context = "task_type"
delay = 50
resources = { cpu = "plan_cpu" }
[[configuration]]
name = "small"
reward = "plan_mem"
quote.use.cpu = "cpu"
[[configuration]]
name = "large"
reward = "2 * plan_mem"
use.cpu = "3 * cpu"
quote.use.cpu = "2 * cpu"
"""
# The experiment, the policy and the horizon.
_REPLAYS = {
    "A fixed plan": ("alibaba", "oracle", 500_000),
    "`random`": ("alibaba", "random", 500_000),
    "`dual-descent`": ("alibaba", "dual-descent", 500_000),
    "The manual's rule": ("alibaba", "mine.py:Pacing", 500_000),
    "The manual's policy in Python": ("alibaba", "mine.py:Pacer", 5000),
    "The paper's policy, with `resolve=10`": ("alibaba", PAPERS, 20_000),
    "`adaptive`": ("alibaba", "adaptive", 20_000),
    "`first-come` under capacity": ("alibaba-capacity", "first-come", 500_000),
    "`adaptive` under capacity": ("alibaba-capacity", "adaptive", 100_000),
    "`adaptive` with classes and late outcomes": ("late.toml", "adaptive", 20_000),
}
_LIVE = "A live `adaptive`"


def _live() -> None:
    gate = spucb.Controller("adaptive", 2, [1000.0], 5000)
    for reward in np.random.default_rng(0).random(5000).tolist():
        gate.decide(gate.open(), reward, [1.0])


def _work(name: str) -> Callable[[], object]:
    if name == _LIVE:
        return _live
    experiment, policy, horizon = _REPLAYS[name]
    return one_run(prepare(experiment, "trace.csv", policies=policy, horizon=horizon))


def _time_what_is_asked() -> None:
    works: dict[str, Callable[[], object]] = {}
    for name in map(str.strip, sys.stdin):
        if name not in works:
            works = {name: _work(name)}
        print(seconds(works[name], 1), flush=True)


def engines(sample: Path) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stretched(sample, Path(folder, "trace.csv"), 600_000)
        examples = re.findall(
            r"```python\n(.*?)```", (released() / "docs/own-policies.md").read_text(), re.S
        )
        Path(folder, "mine.py").write_text("\n".join(examples))
        Path(folder, "late.toml").write_text(_LATE)
        timers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-P", __file__],
                    cwd=folder,
                    env={**os.environ, "PYTHONPATH": str(tree)},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
            for tree in (OURS, released())
        ]

        def time_of(name: str, timer: subprocess.Popen) -> float:
            print(name, file=timer.stdin, flush=True)
            return float(timer.stdout.readline())

        for name in [*_REPLAYS, _LIVE]:
            times = [[time_of(name, timer) for timer in timers] for _ in range(_ROUNDS)]
            yield at_most(f"{name}, against the release", *np.median(times, axis=0), 1.05)


if __name__ == "__main__":
    _time_what_is_asked()
