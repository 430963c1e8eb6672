"""Synthetic scenarios: every reward and every use is an independent draw from a distribution."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from policies.helpers import keyed
from policies.helpers.arrays import Floats, read_only
from replay.scenarios.arrivals import Arrivals
from replay.scenarios.distributions import Distribution
from replay.scenarios.scenario import Scenario
from replay.scenarios.windows import Rows

_POPULATION = 2**16


def population(laws: tuple[Distribution, ...]) -> Floats:
    """(2^16, laws) scrambled Sobol points that stand for one configuration's true distribution."""
    from scipy.stats import qmc  # slow to load, and a trace doesn't need it

    levels = qmc.Sobol(len(laws), bits=30, rng=0).random(_POPULATION) + 2.0**-31
    return np.column_stack([law.quantile(levels[:, j]) for j, law in enumerate(laws)])


@dataclass(frozen=True, eq=False)
class SyntheticScenario(Scenario):
    laws: tuple[tuple[Distribution, ...], ...]  # by configuration: its reward, then its d uses
    stays: tuple[tuple[Distribution, Distribution | None], ...] = ()  # its duration and estimate
    arrival_rate: float | None = None

    def stream(self, rows: Rows, horizon: int, size: int) -> Iterator[Callable[[int], Arrivals]]:
        clocks = {0: defaultdict[int, float](float)}  # by period and seed, the arrival before it
        for start in range(0, horizon, size):
            count = min(size, horizon - start)
            clocks = {start: clocks[start], start + count: defaultdict(float)}
            yield partial(self._arrivals, start, count, clocks)

    def _arrivals(
        self, start: int, count: int, clocks: dict[int, defaultdict[int, float]], seed: int
    ) -> Arrivals:
        laws = {f"law/{k}/{j}": law for k, own in enumerate(self.laws) for j, law in enumerate(own)}
        for k, (duration, estimate) in enumerate(self.stays):
            laws[f"duration/{k}"] = duration
            # `timing` passes over an estimate that isn't given.
            laws[f"estimate/{k}"] = estimate or duration
        if self.arrival_rate:
            laws["gap"] = Distribution(exponential=1 / self.arrival_rate)
        table = keyed.uniforms(np.array([keyed.key(seed, name) for name in laws]), start, count)
        for column, law in enumerate(laws.values()):
            table[:, column] = law.quantile(table[:, column])
        if self.arrival_rate:  # one running sum, so that the chunk size changes no bit
            table[0, -1] += clocks[start][seed]
            table[:, -1] = np.cumsum(table[:, -1])
            clocks[start + count][seed] = table[-1, -1]
        rewards = np.ascontiguousarray(table[:, self.columns[:, 0] - 1])
        return Arrivals(start, rewards, read_only(table), self.columns, self.timing)
