"""Each speed target beside its baseline, as Markdown: python -m benchmarks.speed [PART...]

`--sample` names real rows of Alibaba 2018. Without them, the synthetic trace stands in.

- HiGHS solves the paper's LP through SciPy, with default options. A run on HiGHS is our engine with
  that solver, on all the samples. A cold solve checks and copies its input, but compiles nothing.
- The fixed plan is the slower of `oracle` and `random` on the synthetic trace, and includes reading
  the rows and drawing the noise. Users' policies are timed on the sample.
- The 14.3 million rows are the sample 256 times, with an empty trace cache; under capacity, end to
  end in time. Polars reads the four needed columns, filters and sorts. SimPy gets a million rows.
- Memory is the peak sum over all processes, which counts shared pages once for each.
- Logging is `spucb sync`, less the same with 2 runs, to a server of one process.
- The bytes to a node are all that crosses loopback, less that of a sweep with a tiny trace.
- The 800 workers are a simulation. The real driver hands tasks to one actor, which waits out each
  task's measured time and returns as many bytes as a worker. No trace is streamed, and the tables
  and the report are left out.
"""

import argparse
import copy
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import spucb
from benchmarks.against_release import engines
from benchmarks.baselines import polars_sort, repeated
from benchmarks.departures import capacity
from benchmarks.evaluating import evaluate
from benchmarks.logging_speed import tracking
from benchmarks.long_runs import long_runs, whole_trace
from benchmarks.manual import write_manuals_policies
from benchmarks.marginal import PAPERS, runs
from benchmarks.paper_lp import paper_lp
from benchmarks.queues import queue
from benchmarks.release import OURS, released
from benchmarks.routing import late
from benchmarks.scaling import scaling
from benchmarks.timing import (
    Cost,
    Line,
    at_most,
    command,
    duration,
    faster,
    in_turn,
    memory,
    one_run,
    seconds,
)
from benchmarks.waiting import waiting
from policies.base import Planning
from policies.helpers.arrays import Floats
from policies.samples import Samples
from replay.sweeps.batch import Solver
from replay.sweeps.sweep import prepare
from replay.traces.spool import Spool


def _s0(samples: int, seed: int) -> tuple[list[Floats], list[Floats], Floats]:
    scenario = prepare("s0").scenario
    size = samples // 5
    drawn = next(scenario.stream(Spool(0), size, size))(seed).samples()
    uses = [drawn.consumptions(k).copy() for k in range(5)]
    return [drawn.rewards(k).copy() for k in range(5)], uses, 0.7 * scenario.limits[100] / 100


def solver(sample: Path) -> Iterator[Line]:
    def mean_time(solve: object, problems: list, repeats: int) -> float:
        return np.mean([seconds(lambda each=each: solve(*each), repeats) for each in problems])

    small, large = ([_s0(size, seed) for seed in range(8)] for size in (10_000, 1_000_000))
    ours = mean_time(spucb.solve_saddle, small, 51)
    highs = mean_time(paper_lp, small, 1)
    yield faster("Cold solve, S0, 10,000 samples, against HiGHS", ours, highs, 1000)
    million = mean_time(spucb.solve_saddle, large, 5)
    yield at_most("Cold solve, 1,000,000 samples, against 10,000", million, ours, 120)

    random = np.random.default_rng(0)
    pairs = []
    for count, size in ((1, 10), (1, 100), (5, 20), (5, 400), (2, 2500)):
        wide = [random.random((count, size)), random.random((count, size, 30)), np.full(30, 0.15)]
        pairs.append([mean_time(solve, [wide], 3) for solve in (spucb.solve_saddle, paper_lp)])
    closest = max(pairs, key=lambda pair: pair[0] / pair[1])
    yield faster("Solve at d = 30, against HiGHS: the closest of five sizes", *closest, 1)

    sweep, whole = (
        prepare("alibaba", sample, policies=each)
        for each in (PAPERS, _Unscreened(alpha=0.01, resolve=10))
    )
    ours, highs = seconds(one_run(sweep), 21), seconds(one_run(whole, _Highs()), 1)
    yield faster("An Alibaba run, resolve=10, against the same on HiGHS", ours, highs, 1000)


class _Unscreened(spucb.SpUcbOlp):
    """Gives the solver every sample, as the paper's script does."""

    def plan(self, run: spucb.RunView) -> Planning:
        view = copy.copy(run)
        view.samples = Samples(run.samples.values, run.samples.sizes)
        return super().plan(view)


class _Highs(Solver):
    def solve(self, problem: spucb.SaddleProblem) -> spucb.Saddle:
        samples, budget, bonus, _ = problem
        every = range(len(samples.sizes))
        rewards, uses = [*map(samples.rewards, every)], [*map(samples.consumptions, every)]
        return paper_lp(rewards, uses, budget, bonus)


def engine(sample: Path) -> Iterator[Line]:
    size = 2_000_000
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        spucb.write_synthetic_trace(trace := Path(folder, "trace.csv"), 2_200_000)
        sweeps = [
            prepare("alibaba", trace, policies=each, horizon=size) for each in ("oracle", "random")
        ]
    plays = [one_run(sweep) for sweep in sweeps]
    numpy, *both = in_turn(
        [lambda: (random.standard_normal(size), random.random(size)), *plays], 41
    )
    ours = max(both)
    yield at_most(
        "An arrival under a fixed plan, against NumPy's two draws", ours / size, numpy / size, 2.5
    )


def rules(sample: Path) -> Iterator[Line]:
    size = 200_000
    with tempfile.TemporaryDirectory() as folder:
        source = write_manuals_policies(Path(folder))
        spucb.write_synthetic_trace(trace := Path(folder, "trace.csv"), 220_000)
        specs = ("dual-descent", f"{source}:Pacing", f"{source}:Pacer")
        sweeps = [prepare("alibaba", trace, policies=each, horizon=size) for each in specs]
    built_in, rule, python = in_turn([one_run(sweep) for sweep in sweeps], 7)
    for work, ours, target in (("compiled rule", rule, 2), ("policy in Python", python, None)):
        name = f"An arrival under the manual's {work}, against `dual-descent`"
        yield at_most(name, ours / size, built_in / size, target)


def _whole(trace: Path, tree: Path = OURS) -> Cost:
    policies = [
        f"--policy={each}" for each in ("sp-ucb-olp:alpha=0.01", "adaptive", "oracle", "random")
    ]
    sweep = f"--trace={trace}", "--horizon=all", "--seeds=1-2", *policies
    return command("run", "alibaba", *sweep, tree=tree, weigh=True)


def scale(sample: Path) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        trace = repeated(sample, 256, Path(folder))
        command("run", "--seeds=1", "--no-mlflow", tree=released())  # compiles
        baseline = seconds(lambda: polars_sort(trace), 3)
        cost, before = _whole(trace), _whole(trace, released())
    yield at_most(
        "A whole sweep on 14.3 million rows, against Polars", cost.seconds, baseline, None
    )
    yield faster("That sweep, against the release", cost.seconds, before.seconds)
    yield memory("That sweep", cost, 3)


def start(sample: Path) -> Iterator[Line]:
    started = [sys.executable, "-X", "importtime", "-m", "spucb", "--help"]
    imports = subprocess.run(started, capture_output=True, text=True, check=True).stderr
    heavy = set(re.findall(r"\| +(ray|mlflow|numba)$", imports, re.M))
    took = duration(seconds(lambda: subprocess.run(started, capture_output=True), 5))
    yield Line(
        "`spucb --help`",
        took,
        "",
        f"loads {', '.join(heavy) or 'none'}",
        "no Ray, MLflow or Numba",
        not heavy,
    )


PARTS = {
    part.__name__: part
    for part in (
        solver,
        engine,
        engines,
        rules,
        runs,
        long_runs,
        whole_trace,
        capacity,
        queue,
        evaluate,
        late,
        scale,
        scaling,
        tracking,
        waiting,
        start,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument(
        "--sample", type=Path, default="../shared/traces/alibaba-2018-batch_task.csv"
    )
    arguments = parser.parse_args()
    spucb.compile()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["SPUCB_CACHE"] = folder
        sample = arguments.sample.resolve()
        if not (real := sample.exists()):
            spucb.write_synthetic_trace(sample := Path(folder, "sample.csv"), 55_874)
        print(
            f"{os.cpu_count()} cores, Python {platform.python_version()}, "
            f"a {'real' if real else 'synthetic'} sample.\n"
        )
        print("| Work | Ours | Baseline | Ratio | Target | Met |\n|---|---|---|---|---|---|")
        for name in arguments.parts or PARTS:
            for line in PARTS[name](sample):
                print(
                    f"| {' | '.join(line[:-1])} | {'yes' if line.met else '**no**'} |", flush=True
                )


if __name__ == "__main__":
    main()
