"""The speed of replays under capacity: the part `capacity` of `benchmarks.speed`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
import simpy

from benchmarks.baselines import FULL_SIZE, polars_sort, read_alibaba
from benchmarks.timing import Line, at_most, command, faster, in_turn, memory, one_run, seconds
from policies.helpers.arrays import Floats
from replay.sweeps.sweep import prepare


def stretched(sample: Path, path: Path, rows: int) -> Path:
    """Copies of the sample, each starting as the one before it has had its last arrival."""
    frame = read_alibaba(sample)
    started = frame.filter(pl.col("start_time") > 0)["start_time"]
    span = started.max() - started.min() + 1
    with path.open("wb") as file:
        for copy in range(-(-rows // frame.height)):
            later = frame.with_columns(pl.col("start_time", "end_time") + copy * span)
            later.head(rows - copy * frame.height).write_csv(file, include_header=False)
    return path


def first_come_in_simpy(requests: list[list[float]], capacity: Floats) -> float:
    """Each request is its time, duration, reward, CPU and memory."""
    world, free, earned = simpy.Environment(), capacity.tolist(), [0.0]

    def stay(duration: float, cpu: float, mem: float) -> Iterator[simpy.Event]:
        yield world.timeout(duration)
        free[0] += cpu
        free[1] += mem

    def arrive() -> Iterator[simpy.Event]:
        for time, duration, reward, cpu, mem in requests:
            if time > world.now:
                yield world.timeout(time - world.now)
                yield world.timeout(0)  # what ends now goes first
            if cpu <= free[0] and mem <= free[1]:
                free[0] -= cpu
                free[1] -= mem
                earned[0] += reward
                world.process(stay(duration, cpu, mem))

    world.process(arrive())
    world.run()
    return earned[0]


def capacity(sample: Path) -> Iterator[Line]:
    size = 1_000_000
    with tempfile.TemporaryDirectory() as folder:
        trace = stretched(sample, Path(folder, "million.csv"), size * 11 // 10)
        sweeps = [
            prepare("alibaba-capacity", trace, policies=each, horizon=size)
            for each in ("first-come", "adaptive")
        ]
        scenario = sweeps[0].scenario
        columns = [*scenario.timing[0, :2], *scenario.reward_columns, *scenario.columns[0]]
        requests = sweeps[0].rows.read(0, size)[:, columns].tolist()
        limits = scenario.limits[size]
        plays = [one_run(sweep) for sweep in sweeps]
        assert np.isclose(first_come_in_simpy(requests, limits), plays[0](), rtol=1e-6)
        baseline, *ours = in_turn([lambda: first_come_in_simpy(requests, limits), *plays], 3)
        for name, took, target in zip(("first-come", "adaptive"), ours, (50, 3), strict=True):
            work = f"An arrival under capacity and `{name}`, against first-come in SimPy"
            yield faster(work, took / size, baseline / size, target)
        requests.clear()

        trace = stretched(sample, Path(folder, "full.csv"), FULL_SIZE)
        baseline = seconds(lambda: polars_sort(trace), 3)
        policies = "--policy=first-come", "--policy=adaptive"
        cost = command(
            "run", "alibaba-capacity", f"--trace={trace}", "--horizon=all", *policies, weigh=True
        )
        yield at_most("Both on 14.3 million rows, against Polars", cost.seconds, baseline, 30)
        yield memory("That sweep", cost, 4)
