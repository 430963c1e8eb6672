"""The paper's own protocol at length: parts of `benchmarks.speed`."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import polars as pl

from benchmarks.baselines import polars_sort, repeated
from benchmarks.marginal import PAPERS
from benchmarks.timing import Line, at_most, command, faster, in_turn, memory, one_run, seconds
from replay.sweeps.experiment import BUILT_IN
from replay.sweeps.sweep import prepare


def _ten_times_the_horizon(trace: Path) -> Iterator[Line]:
    quiet = trace.with_name("quiet.toml")
    quiet.write_text(BUILT_IN["alibaba"].read_text().replace("noise = 0.1", "noise = 0"))
    policy = "sp-ucb-olp:alpha=0.01,resolve=2"
    for work, experiment, target in (
        (f"`{policy}`, T 200,000 against 20,000", "alibaba", 13),
        ("That with `noise = 0`", quiet, 20),
    ):
        long, short = (
            one_run(prepare(experiment, trace, policies=policy, horizon=horizon))
            for horizon in (200_000, 20_000)
        )
        # Ten short runs last as long as one long one, and so meet as many slow spells.
        one, ten = in_turn([long, lambda short=short: [short() for _ in range(10)]], 5)
        yield at_most(work, one, ten / 10, target)


def _on_ray_and_here(trace: Path) -> Iterator[Line]:
    sweep = "run", "alibaba", f"--trace={trace}", f"--policy={PAPERS}", "--no-mlflow"
    sweep += "--horizon=2000000", "--seeds=1-8", "--again"
    ways = {"ray": [], "local": ["--local"], "shared": ["--shared-solver"]}
    plays = [partial(command, *sweep, f"--out={trace.parent / name}", *ways[name]) for name in ways]
    on_ray, here = in_turn(plays[:2], 3)
    work = "Eight runs of T 2,000,000 with `resolve=10`, on Ray against `--local`"
    yield faster(work, on_ray, here, 1.5)
    yield faster("That with `--shared-solver`", seconds(plays[2], 1), here)
    for table in ("runs.parquet", "series.parquet"):
        first, *others = (pl.read_parquet(trace.parent / name / table) for name in ways)
        assert all(map(first.equals, others)), "The bits differ."


def long_runs(sample: Path) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _ten_times_the_horizon(repeated(sample, 20, Path(folder)))
        yield from _on_ray_and_here(repeated(sample, 40, Path(folder)))


def whole_trace(sample: Path) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        trace = repeated(sample, 256, Path(folder))
        baseline = seconds(lambda: polars_sort(trace), 3)
        sweep = "run", "alibaba", f"--trace={trace}", "--horizon=all", "--seeds=1"
        one = command(*sweep, f"--policy={PAPERS}", "--local", weigh=True)
        seven = command(*sweep, weigh=True)
    work = "One run with `resolve=10` on 14.3 million rows, against Polars"
    yield at_most(work, one.seconds, baseline, 60)
    yield memory("That run", one, 3)
    work = "All seven policies on them, on Ray and with MLflow, against Polars"
    yield at_most(work, seven.seconds, baseline, None)
    yield memory("That sweep", seven, 4)
