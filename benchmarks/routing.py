"""`adaptive` with classes and late outcomes, as Markdown: python -m benchmarks.routing [PROMPTS]

PROMPTS is the file that `spucb fetch llm-routing` downloads; without it, only the synthetic family
is played.
"""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.routing_family import FAMILY, Recipe, sweep_of, useless
from benchmarks.timing import Line, at_most, in_turn, one_run
from policies.helpers.arrays import Floats
from replay.scenarios.scenario import Setting
from replay.sweeps.batch import Job, RunBatch
from replay.sweeps.experiment import BUILT_IN
from replay.sweeps.measuring import measure
from replay.sweeps.sweep import Sweep, prepare

VARIANTS = range(100, 112)  # adaptive was developed on others
# How the built-in experiment is edited, for each column of its table.
_EDITS = {
    "`adaptive`": ("", ""),
    "With `delay = 50`": ("delay = 0", "delay = 50"),
    "Without `context`": ("context =", "# context ="),
}


def per_request(sweep: Sweep, rho: float) -> Floats:
    """(seeds, 3) the reward of the sweep's only policy, `v_mix`, and `v_no_context` or NaN."""
    (policy,), (horizon,) = sweep.policies.values(), sweep.scenario.limits
    rows = []
    for seed in sweep.experiment.seeds:
        setting = Setting(seed, rho, horizon)
        known = measure(sweep.scenario, sweep.rows, setting)
        batch = RunBatch(sweep.scenario, sweep.rows, [Job("", policy, setting)], {setting: known})
        records, failures, *_ = batch.play()
        if failures:
            raise RuntimeError(*failures.values())
        rows.append([records[0]["reward"][-1] / horizon, known.v_mix, known.v_no_context or np.nan])
    return np.array(rows)


def on_recipe(
    recipe: Recipe, by_class: bool, delay: int | None, variants: Iterable[int] = VARIANTS
) -> Floats:
    """(variants, 3), as `per_request`."""
    with tempfile.TemporaryDirectory() as folder:
        sweeps = (sweep_of(recipe, v, Path(folder), by_class, delay, seeds=v) for v in variants)
        return np.vstack([per_request(sweep, 1.0) for sweep in sweeps])


def family_row(name: str) -> list[str]:
    recipe, cells = FAMILY[name], [name]
    for delay in (None, 0, 50):
        reward, v_mix, v_no_context = on_recipe(recipe, True, delay).T
        cells.append(f"{(reward / v_mix).mean():.3f} ({(reward / v_mix).min():.2f})")
    cells.append(f"{(v_no_context / v_mix).mean():.3f}")
    for delay in (None, 0):
        blind, told = (on_recipe(useless(recipe), by_class, delay) for by_class in (False, True))
        cells.append(f"{((blind[:, 0] - told[:, 0]) / blind[:, 1]).mean():.3f}")
    return cells


def prompt_rows(prompts: Path) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        sweeps = []
        for old, new in _EDITS.values():
            path = Path(folder, "edited.toml")
            path.write_text(BUILT_IN["llm-routing"].read_text().replace(old, new))
            sweeps.append(prepare(path, prompts, policies="adaptive"))
    for rho in sweeps[0].experiment.rho:
        means = [per_request(sweep, rho).mean(axis=0) for sweep in sweeps]
        benchmarks = [f"{value:.6f}" for value in means[0][1:]]
        yield [f"{rho:g}", *benchmarks, *(f"{each[0]:.4f}" for each in means)]


def late(sample: Path) -> Iterator[Line]:
    """The part `late` of `benchmarks.speed`."""
    recipe = Recipe(configurations=3, classes=9, requests=1_000_000)
    with tempfile.TemporaryDirectory() as folder:
        plays = [
            one_run(sweep_of(recipe, 0, Path(folder), True, 50, policies=policy))
            for policy in ("adaptive", "dual-descent")
        ]
    work = "A million late requests in 9 classes under `adaptive`, against `dual-descent`"
    ours, baseline = in_turn(plays, 5)
    yield at_most(work, ours, baseline, 10)


def _print(header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def main() -> None:
    if sys.argv[1:]:
        header = ["$ for 1,000 prompts", "`v_mix`", "`v_no_context`", *_EDITS]
        _print(header, prompt_rows(Path(sys.argv[1])))
    header = ["Synthetic", "Not late", "`delay = 0`", "`delay = 50`", "Best without the class"]
    header += ["A useless class costs", "The same, late"]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        _print(header, pool.map(family_row, FAMILY))


if __name__ == "__main__":
    main()
