"""Schedulers against EASY on real job logs: make bench-queues. And their speed, for make bench."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import spucb
from benchmarks.timing import Line, at_most, in_turn, one_run
from policies.catalogue import SCHEDULERS
from replay.sweeps.sweep import prepare

# Each one's file, and its real size if that is known.
_LOGS = {
    "KTH": ("queues/kth.csv", 100),
    "CTC": ("queues/ctc.csv", 338),
    "Curie": ("jobs/curie.csv", None),
    "HPC2N": ("jobs/hpc2n.csv", None),
    "Eagle": ("jobs/eagle.csv", None),
}
_LOAD, _MOVES = 0.75, 8
_FIGURES = {"slowdown": "Slowdown", "wait_mean": "Mean wait", "wait_max": "Longest wait"}
_EXPERIMENT = """
seeds = 1
capacity.processors = {capacity}
[trace]
time = "submit"
duration = "LEAST(run, asked)"
estimate = "asked"
resources.processors = "size"
speedup = {speedup}
{more}
"""
_QUEUE, _GROUP = "[queue]", "group = '\"user\"'\n"
_NO_QUEUE = '[[configuration]]\nname = "only"\nreward = 1'


def _experiment(folder: str, capacity: float, more: str, speedup: float = 1) -> Path:
    path = Path(folder, "queue.toml")
    path.write_text(_EXPERIMENT.format(capacity=capacity, more=more, speedup=speedup))
    return path


def _against_easy(jobs: pl.DataFrame, capacity: float | None) -> pl.DataFrame:
    """Each figure's mean over moves of every arrival by under a second, as a share of EASY's."""
    work = jobs.select((pl.min_horizontal("run", "asked") * pl.col("size")).sum()).item()
    enough = round(work / np.ptp(jobs["submit"].to_numpy()) / _LOAD)
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        file = _experiment(folder, capacity or max(enough, max(jobs["size"])), _GROUP + _QUEUE)
        for move in range(_MOVES):
            moved = jobs["submit"] + np.random.default_rng(move).random(jobs.height)
            runs.append(spucb.evaluate(file, trace=jobs.with_columns(moved), policy=[*SCHEDULERS]))
    means = pl.concat(runs).group_by("policy", maintain_order=True).agg(pl.mean(*_FIGURES))
    return means.with_columns(pl.col(n) / pl.col(n).filter(policy="easy").first() for n in _FIGURES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=Path, default="../shared")
    folder = parser.parse_args().logs
    shares = [_against_easy(pl.read_csv(folder / file), size) for file, size in _LOGS.values()]
    for column, title in _FIGURES.items():
        print(f"\n| {title} | {' | '.join(_LOGS)} | Geometric mean |\n{'|---' * (len(_LOGS) + 2)}|")
        for number, name in enumerate(SCHEDULERS):
            own = [each[column][number] for each in shares]
            cells = (f"{each:.2f}" for each in (*own, np.exp(np.log(own).mean())))
            print(f"| `{name}` | {' | '.join(cells)} |")


def _log(sample: Path, jobs: int) -> pl.DataFrame:
    """KTH's, again and again; or without it, a synthetic one of that size."""
    if (path := sample.parents[1] / _LOGS["KTH"][0]).exists():
        log = pl.read_csv(path)
    else:
        random = np.random.default_rng(0)
        run, size = random.exponential(6000, 30_000), 2 ** random.integers(6, size=30_000)
        submit = random.exponential(900, 30_000).cumsum()
        log = pl.DataFrame({"submit": submit, "run": run, "asked": 3 * run, "size": size})
    span = max(log["submit"])
    copies = (log.with_columns(pl.col("submit") + n * span) for n in range(1 + jobs // log.height))
    return pl.concat(copies).head(jobs)


def queue(sample: Path) -> Iterator[Line]:
    def playing(policy: str, jobs: int, more: str = _QUEUE, speedup: float = 1) -> object:
        with tempfile.TemporaryDirectory() as folder:
            file = _experiment(folder, 100, more, speedup)
            play = one_run(prepare(file, _log(sample, jobs), policies=policy))
        play()  # compiles
        return play

    jobs = 300_000
    plays = [
        playing("first-come", jobs, _NO_QUEUE),
        *(playing(each, jobs) for each in ("easy", "adaptive-queue")),
    ]
    without, easy, ours = (each / jobs for each in in_turn(plays, 15))
    yield at_most("A job under `easy`, against `first-come` without a queue", easy, without, 8)
    yield at_most("A job under `adaptive-queue`, against `easy`", ours, easy, None)
    for what, speedup in (("", 1), (", at twice the load, where the queue grows without end", 2)):
        many, few = in_turn([playing("easy", n, speedup=speedup) for n in (10**6, 10**5)], 7)
        yield at_most(f"A million jobs under `easy`, against a tenth{what}", many, few, 13)


if __name__ == "__main__":
    main()
