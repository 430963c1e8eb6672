"""Where arrivals come from. A scenario is small, and travels to workers; a trace's rows do not."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers, read_only
from policies.helpers.compiled import compiled
from replay.scenarios.arrivals import Arrivals

# Yields the first `stop` rows of a trace's table in chunks of `size`: chunks(stop, size).
Chunks = Callable[[int, int], Iterator[Floats]]


@dataclass(frozen=True, eq=False)
class Scenario(ABC):
    resources: tuple[str, ...]
    configurations: tuple[str, ...]
    columns: Integers  # (K, d): see `Arrivals`
    timing: Integers  # (K, 3), likewise
    held: NDArray[np.bool_]  # (d,) which resources are given back
    limits: dict[int, Floats]  # by horizon, at rho = 1: (d,) capacities, and budgets for the run
    r_max: float | None
    a_max: float | None

    @property
    def chunk_size(self) -> int:
        """How many arrivals take about 1 MB under all configurations."""
        return max(256, 2**17 // (len(self.configurations) * (len(self.resources) + 1)))

    @property
    def timed(self) -> bool:
        return bool(self.held.any())

    @property
    def is_seeded(self) -> bool:
        """Whether the seed changes the arrivals."""
        return True

    def limits_at(self, rho: float, horizon: int) -> Floats:
        return rho * self.limits[horizon]

    @abstractmethod
    def stream(self, chunks: Chunks, stop: int, size: int) -> Iterator[Callable[[int], Arrivals]]:
        """For each chunk of `size` of the first `stop` periods, its arrivals by seed."""


@dataclass(frozen=True, eq=False)
class TraceScenario(Scenario):
    """Rows of a trace. One Gaussian draw for each arrival is shared by the configurations."""

    reward_columns: Integers  # (K,) of the table
    noise: Floats  # (K,) standard deviations
    floor: Floats  # (K,) the least reward, or -inf

    @property
    def is_seeded(self) -> bool:
        return bool(self.noise.any())

    def stream(self, chunks: Chunks, stop: int, size: int) -> Iterator[Callable[[int], Arrivals]]:
        for index, table in enumerate(map(read_only, chunks(stop, size))):

            def arrivals(seed: int, start: int = index * size, table: Floats = table) -> Arrivals:
                draws = np.zeros(len(table))
                if self.is_seeded:
                    draws = keyed.normals(keyed.key(seed, "noise"), start, len(table))
                rewards = _noisy(table, self.reward_columns, self.noise, self.floor, draws)
                return Arrivals(start, rewards, table, self.columns, self.timing)

            yield arrivals


@compiled
def _noisy(table: Floats, columns: Integers, noise: Floats, floor: Floats, draws: Floats) -> Floats:
    rewards = np.empty((len(table), len(columns)))
    for k in range(len(columns)):
        column = np.uint64(columns[k])
        spread = noise[k]
        least = floor[k]
        for i in range(len(table)):
            rewards[i, k] = max(table[i, column] + spread * draws[i], least)
    return rewards
