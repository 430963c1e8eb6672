"""Synthetic scenarios: every reward and every use is an independent draw from a distribution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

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
    durations: tuple[tuple[Distribution, Distribution | None], ...] = ()  # each with its estimate
    arrival_rate: float | None = None

    @cached_property
    def _column_laws(self) -> dict[str, Distribution]:
        """By the name of each one's stream of numbers."""
        laws = {f"law/{k}/{j}": law for k, own in enumerate(self.laws) for j, law in enumerate(own)}
        for k, (duration, estimate) in enumerate(self.durations):
            laws[f"duration/{k}"] = duration
            laws[f"estimate/{k}"] = estimate or duration  # unused if none is given
        if self.arrival_rate:
            laws["gap"] = Distribution(exponential=1 / self.arrival_rate)
        return laws

    @cached_property
    def _medians(self) -> Floats:
        """A row of the table, in which the constants need no draw."""
        return np.hstack([law.quantile(np.array([0.5])) for law in self._column_laws.values()])

    def stream(self, rows: Rows, horizon: int, size: int) -> Iterator[Callable[[int], Arrivals]]:
        before: dict[int, float] = {}  # by seed, the time of the last arrival
        for start in range(0, horizon, size):
            after: dict[int, float] = {}
            yield partial(self._arrivals, start, min(size, horizon - start), before, after)
            before = after

    def _arrivals(
        self, start: int, count: int, before: dict[int, float], after: dict[int, float], seed: int
    ) -> Arrivals:
        table = self._medians[None].repeat(count, axis=0)
        for column, (name, law) in enumerate(self._column_laws.items()):
            if law.constant is None:
                table[:, column] = law.quantile(keyed.uniforms(keyed.key(seed, name), start, count))
        if self.arrival_rate:  # one running sum, so that the chunk size changes no bit
            table[0, -1] += before.get(seed, 0.0)
            table[:, -1] = np.cumsum(table[:, -1])
            after[seed] = table[-1, -1]
        rewards = table[:, : self.columns[-1, -1] : len(self.resources) + 1].copy()
        return Arrivals(start, rewards, read_only(table), self.columns, self.timing)
