"""A wide family of synthetic workloads under capacity: python -m benchmarks.workloads [SPEC...]

It prints each policy's CR as Markdown. Every seed draws its own arrivals.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.quality import ratios_on
from policies.helpers.arrays import Floats, read_only
from replay.scenarios.arrivals import Arrivals
from replay.scenarios.scenario import Scenario
from replay.scenarios.windows import Rows

SEEDS = range(101, 106)  # adaptive was developed on others


@dataclass(frozen=True)
class Workload:
    horizon: int = 20_000
    load: float = 2.0  # over the capacity
    room: float = 25.0  # the capacity, in mean requests
    resources: int = 1
    size_spread: float = 0.5
    arrivals: str = "poisson"  # or bursts, daily
    durations: str = "exponential"  # or lognormal, pareto
    pays: str = "varied rate"  # or fixed rate, size, anything
    bias: float = 1.0  # of the estimates
    error: float = 0.0  # their spread
    overasking: float = 0.0  # the share of requests that are large and brief, but ask for days
    very_long: int = 0  # early requests that each hold a third of the capacity for half the run
    configurations: str = ""  # lean on different resources, or slower and smaller

    def times(self, random: np.random.Generator) -> Floats:
        gaps = random.exponential(1 / (self.load * self.room), self.horizon)
        if self.arrivals == "bursts":
            gaps *= np.where(random.random(self.horizon) < 0.03, 0.97 / 0.03, 0.03)
        times = gaps.cumsum()
        if self.arrivals == "daily":  # eight days, with a twentieth of the peak at night
            clock, turn = np.linspace(0, times[-1], 100_000), 16 * np.pi / times[-1]
            times = np.interp(times, clock + 0.9 * np.sin(turn * clock) / turn, clock)
        return times

    def draw(self, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Rewards (T, K), and for each configuration its uses, time, duration and estimate."""
        size, times = self.horizon, self.times(random)
        durations = {
            "exponential": random.exponential(1, size),
            "lognormal": random.lognormal(-1.125, 1.5, size),
            "pareto": (random.pareto(1.5, size) + 1) / 3,
        }[self.durations]
        spread = self.size_spread
        uses = random.lognormal(-(spread**2) / 2, spread, (size, self.resources))
        odd = random.spawn(1)[0]  # which leaves the other draws as they are without these
        brief = odd.random(size) < self.overasking
        uses[brief], durations[brief] = 0.4 * self.room, 0.02
        long = odd.integers(0, 100, self.very_long)
        uses[long], durations[long] = self.room / 3, times[-1] / 2
        rewards = {
            "varied rate": uses.mean(axis=1) * durations * random.lognormal(0, 0.7, size),
            "fixed rate": uses.mean(axis=1) * durations,
            "size": uses.mean(axis=1),
            "anything": random.lognormal(0, 1, size),
        }[self.pays]
        errors = self.bias * random.lognormal(0, self.error, size) * np.where(brief, 2000, 1)
        # The factors on reward, uses and duration.
        variants = {
            "": [(1, 1, 1)],
            "leaning": [(1, [1, 0.05], 1), (1, [0.05, 1], 1)],
            "smaller": [(1, 1, 1), (0.9, 0.5, 1.3), (0.5, 0.4, 1.5)],
        }[self.configurations]
        columns = [
            np.column_stack([uses * use, times, durations * longer, durations * longer * errors])
            for _, use, longer in variants
        ]
        return np.column_stack([rewards * pay for pay, _, _ in variants]), np.hstack(columns)


FAMILY = {
    "plain": Workload(),
    "short": Workload(horizon=1000),
    "idle": Workload(load=0.3),
    "light load": Workload(load=0.7),
    "heavy load": Workload(load=8),
    "small requests": Workload(room=1000, horizon=60_000, resources=2),
    "large requests": Workload(room=4, size_spread=0.8),
    "bursts": Workload(arrivals="bursts"),
    "bursts at light load": Workload(arrivals="bursts", load=0.6, pays="size"),
    "daily cycle": Workload(arrivals="daily", load=1.2),
    "lognormal durations, paid by size": Workload(durations="lognormal", pays="size"),
    "Pareto durations, d = 3": Workload(durations="pareto", pays="anything", resources=3),
    "Pareto durations, paid by time": Workload(durations="pareto"),
    "nothing to choose": Workload(pays="fixed rate"),
    "nothing to choose, lognormal": Workload(pays="fixed rate", durations="lognormal"),
    "estimates 4 times too long": Workload(bias=4),
    "estimates 4 times too short": Workload(bias=0.25),
    "noisy estimates": Workload(bias=2, error=1),
    "noisy estimates, paid by size": Workload(bias=2, error=1, pays="size"),
    "noisy estimates, nothing to choose": Workload(bias=2, error=1, pays="fixed rate"),
    "limits asked far too long": Workload(bias=30, error=1.5, pays="size", load=0.8),
    "brief giants that ask for days": Workload(overasking=0.01, bias=1.2, pays="size", load=0.4),
    "a few very long jobs": Workload(very_long=2, load=0.3),
    "a few very long jobs, paid by size": Workload(very_long=2, load=0.5, pays="size"),
    "two that lean apart": Workload(
        resources=2, load=4, pays="fixed rate", configurations="leaning"
    ),
    "three sizes": Workload(configurations="smaller"),
    "three sizes, daily cycle": Workload(configurations="smaller", arrivals="daily", load=1),
    "three sizes, idle": Workload(configurations="smaller", load=0.3),
}


@dataclass(frozen=True, eq=False)
class Drawn(Scenario):
    workload: Workload

    def stream(self, rows: Rows, horizon: int, size: int) -> Iterator[Callable[[int], Arrivals]]:
        def arrivals(seed: int) -> Arrivals:
            rewards, table = self.workload.draw(np.random.default_rng(seed))
            return Arrivals(0, rewards, read_only(table), self.columns, self.timing)

        yield arrivals


def scenario(workload: Workload) -> Drawn:
    rewards, table = workload.draw(np.random.default_rng(0))
    columns = np.arange(table.shape[1]).reshape(rewards.shape[1], -1)
    return Drawn(
        resources=tuple(map(str, range(workload.resources))),
        configurations=tuple(map(str, range(len(columns)))),
        columns=columns[:, :-3].copy(),
        timing=columns[:, -3:].copy(),
        held=np.ones(workload.resources, bool),
        limits={workload.horizon: np.full(workload.resources, float(workload.room))},
        r_max=None,
        a_max=None,
        workload=workload,
    )


def ratios(labels: Sequence[str], seeds: Sequence[int], name: str) -> Floats:
    """(seeds, policies) competitive ratios on one workload."""
    return ratios_on(scenario(FAMILY[name]), 1.0, labels, seeds)


def main() -> None:
    others = ["first-come", "exponential", "sp-ucb-olp", "dual-descent", *sys.argv[1:]]
    labels = ["adaptive", *others, "oracle"]
    with ProcessPoolExecutor() as pool:
        tables = pool.map(partial(ratios, labels, SEEDS), FAMILY)
        means = {name: table.mean(axis=0) for name, table in zip(FAMILY, tables, strict=True)}
    print(f"| Synthetic workload | {' | '.join(labels)} |\n|{'---|' * (len(labels) + 1)}")
    for name, row in {**means, "**All**": np.mean(list(means.values()), axis=0)}.items():
        print(f"| {name} | {' | '.join(f'{cr:.3f}' for cr in row)} |")
    print("\nWhere another policy leads `adaptive` by 0.001 or more:\n")
    for name, row in means.items():
        best = row[:-1].argmax()
        if row[best] - row[0] >= 0.001:
            print(f"- {name}: `{labels[best]}`, by {row[best] - row[0]:.3f}")


if __name__ == "__main__":
    main()
