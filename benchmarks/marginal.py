"""What one more run costs, here and at the latest release: the part `runs` of `benchmarks.speed`.

Each figure is a whole command less the same with 20 seeds, and the median of rounds taken in turn.
Both sweeps are small enough to get a second process for their figures.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.release import OURS, released
from benchmarks.timing import Line, command, faster

PAPERS = "sp-ucb-olp:alpha=0.01,resolve=10"
_FEW = 20
_ROUNDS = 3


class Marginal(NamedTuple):
    seconds: float
    cpu: float  # of the driver


def one_more(runs: int, *commands: tuple[Path, list[str]]) -> list[Marginal]:
    """For each tree with its arguments."""

    def once(tree: Path, arguments: list[str]) -> np.ndarray:
        few, many = (
            command("run", *arguments, "--no-mlflow", f"--seeds=1-{seeds}", tree=tree)
            for seeds in (_FEW, _FEW + runs)
        )
        return np.subtract(many[:2], few[:2]) / runs

    rounds = [[once(*each) for each in commands] for _ in range(_ROUNDS)]
    return [Marginal(*each) for each in np.median(rounds, axis=0)]


def runs(sample: Path) -> Iterator[Line]:
    alibaba = ["alibaba", f"--trace={sample}"]
    papers, adaptive = [*alibaba, f"--policy={PAPERS}"], [*alibaba, "--policy=adaptive"]
    command("run", *alibaba, "--seeds=1", "--no-mlflow", tree=released())  # compiles

    local = [*papers, "--local"]
    here, before, on_ray = one_more(600, (OURS, local), (released(), local), (OURS, papers))
    work = "One more Alibaba run (T 5,000, resolve=10, `--local`), against the release"
    yield faster(work, here.seconds, before.seconds)
    yield faster("That on Ray with two cores, against `--local`", on_ray.seconds, here.seconds)

    for work, count, arguments in (
        ("One more run of `adaptive`", 200, adaptive),
        ("One more tiny run", 9000, ["example-1", "--policy=random"]),
    ):
        local = [*arguments, "--local"]
        here, before = one_more(count, (OURS, local), (released(), local))
        yield faster(f"{work}, against the release", here.seconds, before.seconds)

    quick = [*alibaba, "--policy=random", "--horizon=500"]
    here, before = one_more(9000, (OURS, quick), (released(), quick))
    yield faster("The driver's CPU for a run on Ray, against the release", here.cpu, before.cpu)
