"""Where arrivals come from. A scenario is small, and travels to workers; a trace's rows do not."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.base import History
from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers, read_only
from policies.helpers.compiled import compiled
from replay.common.bulk import Bulk
from replay.scenarios.arrivals import ESTIMATE, NO_CONTEXT, UNQUOTED, Arrivals
from replay.scenarios.queueing import Queueing
from replay.scenarios.served import ServedLog
from replay.scenarios.windows import SPREAD, Rows, Windows

NO_PERIOD = -1  # the `start` of arrivals that resemble a run's, but belong to none


class Setting(NamedTuple):
    """What the runs of different policies share."""

    seed: int
    rho: float
    horizon: int


class Tags(NamedTuple):
    """The columns of the table that say what a request is, as far as it has them."""

    group: int | None = None  # holds a place in `groups`
    file: int | None = None  # and this one in `files`
    line: int | None = None
    time: int | None = None
    groups: tuple[str | None, ...] = ()
    files: tuple[str, ...] = ()


def default_limits(means: Floats, held: NDArray[np.bool_], horizon: int) -> Floats:
    """Half of `means`: the mean use in a period, or of a capacity the load."""
    return 0.5 * means * np.where(held, 1, horizon)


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
    tags: Tags = field(default=Tags(), kw_only=True)
    seasons: int | None = field(default=None, kw_only=True)  # of the history
    context: int = field(default=NO_CONTEXT, kw_only=True)  # see `Arrivals`
    contexts: tuple[str | None, ...] = field(default=(), kw_only=True)  # the classes' names
    quotes: Integers = field(default_factory=UNQUOTED.copy, kw_only=True)  # see `Arrivals`
    delay: int | None = field(default=None, kw_only=True)  # in requests, if outcomes are late
    has_rewards: bool = field(default=True, kw_only=True)  # or else each request earns 1
    queueing: Queueing | None = field(default=None, kw_only=True)

    @property
    def chunk_size(self) -> int:
        """How many arrivals take about 1 MB under all configurations."""
        return max(256, 2**17 // (len(self.configurations) * (len(self.resources) + 1)))

    @cached_property
    def distinct_uses(self) -> Integers:
        """(K,) a number for each distinct consumption."""
        numbers: dict[bytes, int] = {}
        return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in self.columns])

    @cached_property
    def timed(self) -> bool:
        return bool(self.held.any())

    @property
    def by_cell(self) -> bool:
        """Whether it has classes or late outcomes."""
        return bool(self.contexts) or self.delay is not None

    def is_seeded(self, horizon: int) -> bool:
        """Whether the seed changes the arrivals."""
        return True

    @property
    def history_size(self) -> int:
        return 0

    def limits_of(self, rows: Rows, setting: Setting) -> Floats:
        return setting.rho * self.limits[setting.horizon]

    def start_of(self, setting: Setting) -> int | None:
        """How many kept rows of a trace come before the setting's."""
        return None

    def bulk_of(self, rows: Rows, setting: Setting) -> Bulk | None:
        """Of a trace under capacity. Synthetic arrivals have no stragglers."""
        return None

    def history(
        self, rows: Rows, seed: int, horizon: int
    ) -> tuple[History | None, Integers | None]:
        """The requests before the run's, and their classes."""
        return None, None

    def like(self, rows: Rows, setting: Setting, periods: Integers) -> Arrivals:
        """Requests that resemble those of `periods`, got without a pass over the others."""
        drawn = next(self.stream(rows, len(periods), len(periods)))(setting.seed)
        return drawn._replace(start=NO_PERIOD)

    def arrivals(self, rows: Rows, setting: Setting) -> Iterator[Arrivals]:
        """Those of one setting, chunk by chunk."""
        for by_seed in self.stream(rows, setting.horizon, self.chunk_size):
            yield by_seed(setting.seed)

    @abstractmethod
    def stream(self, rows: Rows, horizon: int, size: int) -> Iterator[Callable[[int], Arrivals]]:
        """For each chunk of `size` periods, its arrivals by seed."""


@dataclass(frozen=True, eq=False)
class TraceScenario(Scenario):
    """Rows of a trace. One Gaussian draw for each arrival is shared by the configurations."""

    reward_columns: Integers  # (K,) of the table
    noise: Floats  # (K,) standard deviations
    floor: Floats  # (K,) the least reward, or -inf
    windows: Windows
    by_default: NDArray[np.bool_]  # (d,) which limits follow the window
    log: ServedLog | None = None  # if the trace has only the served outcomes

    def is_seeded(self, horizon: int) -> bool:
        return bool(self.noise.any() or self.log) or self.windows.vary(horizon)

    @property
    def history_size(self) -> int:
        return self.windows.history

    def limits_of(self, rows: Rows, setting: Setting) -> Floats:
        """A window that doesn't use a resource gets the whole trace's default for it."""
        seed, rho, horizon = setting
        limits = self.limits[horizon]
        own_mean = self.windows.kind in SPREAD or (self.windows.kind == "shuffled" and self.timed)
        if own_mean and self.by_default.any():
            means = self.windows.means(rows, seed, horizon, len(limits))
            own = default_limits(means, self.held, horizon)
            limits = np.where(self.by_default & (own > 0), own, limits)
        return rho * limits

    def start_of(self, setting: Setting) -> int:
        return self.windows.earliest + self.windows.shift(setting.seed, setting.horizon)

    def bulk_of(self, rows: Rows, setting: Setting) -> Bulk | None:
        return self.windows.bulk(rows, setting.seed, setting.horizon) if self.timed else None

    def history(
        self, rows: Rows, seed: int, horizon: int
    ) -> tuple[History | None, Integers | None]:
        if not self.windows.history:
            return None, None
        table = self.windows.before(rows, seed, horizon)
        table = read_only(self.log.with_gaps(table) if self.log else table)
        uses = table.take(self.columns, axis=1)
        if self.timed:
            uses *= np.where(self.held, table[:, self.timing[:, ESTIMATE], None], 1.0)
        rewards = self._rewards(table, keyed.key(seed, "history"), 0)
        rewards[np.isnan(table[:, self.reward_columns])] = np.nan
        classes = read_only(table[:, self.context].astype(np.int64)) if self.contexts else None
        return History(read_only(rewards), read_only(uses)), classes

    def like(self, rows: Rows, setting: Setting, periods: Integers) -> Arrivals:
        first = self.windows.history + self.windows.shift(setting.seed, setting.horizon)
        table = self._whole(rows, rows.take(first + periods), setting.seed)
        rewards = self._rewards(table, keyed.key(setting.seed, "noise"), 0)
        return Arrivals(
            NO_PERIOD, rewards, table, self.columns, self.timing, self.context, self.quotes
        )

    def _whole(self, rows: Rows, table: Floats, seed: int) -> Floats:
        return read_only(self.log.filled(rows, table, seed) if self.log else table)

    def _rewards(self, table: Floats, stream: int, start: int) -> Floats:
        noisy = self.noise.any()
        draws = keyed.normals(stream, start, len(table)) if noisy else np.zeros(len(table))
        return _noisy(table, self.reward_columns, self.noise, self.floor, draws)

    def stream(self, rows: Rows, horizon: int, size: int) -> Iterator[Callable[[int], Arrivals]]:
        for start in range(0, horizon, size):
            stop = min(start + size, horizon)
            # Seeds that have one window share its rows.
            read = lru_cache(1)(
                partial(self.windows.read, rows, horizon=horizon, start=start, stop=stop)
            )
            yield partial(self._arrivals, rows, read, start, self.windows.vary(horizon))

    def _arrivals(
        self, rows: Rows, read: Callable[[int], Floats], start: int, own: bool, seed: int
    ) -> Arrivals:
        table = self._whole(rows, read(seed if own else 0), seed)
        rewards = self._rewards(table, keyed.key(seed, "noise"), start)
        return Arrivals(start, rewards, table, self.columns, self.timing, self.context, self.quotes)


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
