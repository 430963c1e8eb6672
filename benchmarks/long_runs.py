"""The paper's own protocol at length: the part `long_runs` of `benchmarks.speed`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.baselines import polars_sort, repeated
from benchmarks.marginal import PAPERS
from benchmarks.timing import Line, at_most, command, in_turn, memory, one_run, seconds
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


def long_runs(sample: Path) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        trace = repeated(sample, 20, Path(folder))
        yield from _ten_times_the_horizon(trace)

        sweep = "run", "alibaba", f"--policy={PAPERS}"
        four = *sweep, f"--trace={trace}", "--horizon=1000000", "--seeds=1-4"
        on_ray, here = in_turn([lambda: command(*four), lambda: command(*four, "--local")], 3)
        work = "Four runs of T 1,000,000 with `resolve=10`, on Ray against `--local`"
        yield at_most(work, on_ray, here, 1)

        trace = repeated(sample, 256, Path(folder))
        baseline = seconds(lambda: polars_sort(trace), 3)
        whole = f"--trace={trace}", "--horizon=all", "--seeds=1", "--local"
        cost = command(*sweep, *whole, weigh=True)
    work = "One run with `resolve=10` on 14.3 million rows, against Polars"
    yield at_most(work, cost.seconds, baseline, 60)
    yield memory("That run", cost, 3)
