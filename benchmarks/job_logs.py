"""Policies on real job logs, whole and in stretches: python -m benchmarks.job_logs [SPEC...]

`--logs` names a folder of CSV files with the columns submit, run, size, user and perhaps asked. For
each it has two experiments, NAME-size.toml and NAME-usage.toml. It prints Markdown.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from cluster.tasks import Task, TaskRunner
from replay.sweeps.sweep import Sweep, prepare

_STRETCHES = 60  # of each log
_SEED = 1  # adaptive was developed on stretches of another
_REWARDS = ("size", "size * run", "1", "size * run * rate")
_UNSAFE = 0.015  # below first-come


def cases(folder: Path) -> list[Path]:
    return sorted([*folder.glob("*-size.toml"), *folder.glob("*-usage.toml")])


def _ratios(sweep: Sweep) -> np.ndarray:
    """(settings, policies)"""
    run_list = sweep.run_list()
    runner = TaskRunner(sweep.scenario, sweep.rows, sweep.scenario.chunk_size, decisions=False)
    runs = pl.read_parquet(
        runner.run_task(Task(run_list.drop("policy").rows(), sweep.policies)).part.data
    )
    ratios = runs["reward"].list.last() / runs["v_mix"] / run_list["horizon"]
    return ratios.to_numpy().reshape(-1, len(sweep.policies))


def _stretches(log: Path, labels: Sequence[str], scratch: Path) -> Iterator[np.ndarray]:
    """Of 700 to 10,000 jobs, with a third to three times their mean load as the capacity."""
    jobs, random = pl.read_csv(log), np.random.default_rng([_SEED, *log.stem.encode()])
    rates = random.lognormal(0, 0.7, jobs["user"].max() + 1)
    jobs = jobs.with_columns(rate=rates[jobs["user"]])
    estimate = 'estimate = "asked"' if "asked" in jobs.columns else ""
    for _ in range(_STRETCHES):
        size = min(jobs.height, int(np.exp(random.uniform(np.log(700), np.log(10_000)))))
        stretch = jobs.slice(int(random.integers(jobs.height - size + 1)), size)
        (file := scratch / "stretch.toml").write_text(
            f'[trace]\ntime = "submit"\nduration = "run"\n{estimate}\nresources.cores = "size"\n'
            f'[[configuration]]\nname = "only"\nreward = "{random.choice(_REWARDS)}"\n'
        )
        rho = 2 * np.exp(random.uniform(-1.1, 1.1))  # the default capacity is half the load
        sweep = prepare(file, stretch, policies=labels, seeds=1, rho=rho)
        if (stretch["size"] <= rho * sweep.scenario.limits[size][0]).mean() > 0.5:
            yield _ratios(sweep)[0]


def _row(name: str, cells: Sequence[str]) -> None:
    print(f"| {name} | {' | '.join(cells)} |")


def _summary(name: str, table: np.ndarray) -> None:
    leads = table - table[:, 1:2]
    _row(f"**Mean of {len(table)} {name}**", [f"{cr:.3f}" for cr in table.mean(axis=0)])
    _row("Worst, against `first-come`", [f"{lead:+.3f}" for lead in leads.min(axis=0)])
    _row(f"Over {_UNSAFE} below it", [str(count) for count in (leads < -_UNSAFE).sum(axis=0)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("specs", nargs="*", metavar="SPEC")
    parser.add_argument("--logs", type=Path, default="../shared/jobs")
    arguments = parser.parse_args()
    labels = ["adaptive", "first-come", "exponential", *arguments.specs]
    if not (files := cases(arguments.logs)):
        print(f"{arguments.logs} has no job logs, so only synthetic workloads follow.\n")
        return
    print(
        f"| Real log, at rho 0.5, 1 and 2 | {' | '.join(labels)} |\n|{'---|' * (len(labels) + 1)}"
    )
    tables = {file.stem: _ratios(prepare(file, policies=labels)) for file in files}
    for name, table in tables.items():
        _row(name, [", ".join(f"{cr:.3f}" for cr in column) for column in table.T])
    _summary("cases", np.vstack(list(tables.values())))
    logs = sorted({file.with_name(file.stem.rpartition("-")[0] + ".csv") for file in files})
    with tempfile.TemporaryDirectory() as scratch:
        cut = [each for log in logs for each in _stretches(log, labels, Path(scratch))]
    _summary("stretches", np.array(cut))
    print()


if __name__ == "__main__":
    main()
