"""Synthetic scenarios: every reward and every use is an independent draw from a distribution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from policies.helpers import keyed
from policies.helpers.arrays import Floats, read_only
from replay.scenarios.arrivals import Arrivals
from replay.scenarios.distributions import Distribution
from replay.scenarios.scenario import Chunks, Scenario

_POPULATION = 2**16


def population(laws: tuple[Distribution, ...]) -> Floats:
    """(2^16, laws) scrambled Sobol points that stand for one configuration's true distribution."""
    from scipy.stats import qmc  # slow to load, and a trace doesn't need it

    levels = qmc.Sobol(len(laws), bits=30, rng=0).random(_POPULATION) + 2.0**-31
    return np.column_stack([law.quantile(levels[:, j]) for j, law in enumerate(laws)])


@dataclass(frozen=True, eq=False)
class SyntheticScenario(Scenario):
    laws: tuple[tuple[Distribution, ...], ...]  # by configuration: its reward, then its d uses

    def stream(self, chunks: Chunks, stop: int, size: int) -> Iterator[Callable[[int], Arrivals]]:
        for start in range(0, stop, size):
            yield partial(self._arrivals, start, min(size, stop - start))

    def _arrivals(self, start: int, count: int, seed: int) -> Arrivals:
        laws = {f"law/{k}/{j}": law for k, own in enumerate(self.laws) for j, law in enumerate(own)}
        table = keyed.uniforms(np.array([keyed.key(seed, name) for name in laws]), start, count)
        for column, law in enumerate(laws.values()):
            table[:, column] = law.quantile(table[:, column])
        return Arrivals(
            start, table[:, :: len(self.resources) + 1].copy(), read_only(table), self.columns
        )
