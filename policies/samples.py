"""Requests seen so far, laid out for the solver."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled

ONE_CLASS = np.ones(1)  # the shares of a problem without a context


class Replacements(NamedTuple):
    """The latest samples that a full reservoir overwrote. The nth is in entry n % entries."""

    total: Integers  # (1,) how many there have been
    samples: Integers  # (entries, 2) the configuration and the column
    values: Floats  # (2, 1, 1 + d, entries) the old sample and the new, laid out as in `Samples`


def new_replacements(resources: int, entries: int) -> Replacements:
    values = np.zeros((2, 1, resources + 1, entries))
    return Replacements(np.zeros(1, np.int64), np.zeros((entries, 2), np.int64), values)


class Pieces(NamedTuple):
    """Every row of samples is padded to the longest, so a large cell may be cut into several."""

    cells: Integers  # (rows,) the cell that each row belongs to
    weights: Floats  # (rows,) its share of that cell's samples


WHOLE_CELLS = Pieces(np.zeros(0, np.int64), np.zeros(0))


class Samples:
    """The samples of K configurations.

    values: (K, options, 1 + d, capacity). Row 0 is the reward and the others are consumption.
        A sample has one option, except for the seer of `v_hindsight`, who admits a request under
        whichever configuration pays most.
    sizes: (K,) how many columns of `values` are filled.
    shares: (C,) of the classes, which sum to 1. With C classes, `values` and `sizes` have C * K
        cells in place of K configurations, and class c under configuration k is cell c * K + k.
    pieces: for a benchmark's samples alone, if their cells are cut into more rows.
    periods: (K, capacity) when each arrived, for a run's own samples alone.
    contexts: (K, capacity) likewise, the class of each. It has no rows in a run without classes.
    part_of: for the result of `only`, the samples that it is taken from and its configuration.
    """

    shares: Floats = ONE_CLASS
    pieces: Pieces = WHOLE_CELLS
    periods: Integers = np.zeros((0, 0), np.int64)
    contexts: Integers = np.zeros((0, 0), np.int64)
    part_of: "tuple[Samples, int] | None" = None

    def __init__(
        self,
        values: Floats,
        sizes: Integers,
        shares: Floats = ONE_CLASS,
        pieces: Pieces = WHOLE_CELLS,
    ) -> None:
        self.values = values
        self.sizes = sizes
        self.shares = shares
        if pieces is not WHOLE_CELLS:
            self.pieces = pieces

    def __setstate__(self, state: Any) -> None:
        """Earlier releases pickled slots, as the second of a pair."""
        vars(self).update(state[1] if isinstance(state, tuple) else state)

    @classmethod
    def empty(cls, configurations: int, resources: int, capacity: int) -> "Samples":
        values = np.empty((configurations, 1, resources + 1, capacity))
        return cls(values, np.zeros(configurations, np.int64))

    @classmethod
    def of(cls, rewards: Sequence[Floats], consumptions: Sequence[Floats]) -> "Samples":
        """From K arrays (N,) and K arrays (N, d)."""
        samples = cls.empty(len(rewards), consumptions[0].shape[1], max(map(len, rewards)))
        for k, (reward, consumption) in enumerate(zip(rewards, consumptions, strict=True)):
            size = samples.sizes[k] = len(reward)
            samples.values[k, 0, 0, :size] = reward
            samples.values[k, 0, 1:, :size] = consumption.T
        return samples

    @property
    def cells(self) -> int:
        return len(self.sizes) if self.pieces is WHOLE_CELLS else int(self.pieces.cells[-1]) + 1

    @property
    def cell_of_row(self) -> Integers:
        return np.arange(len(self.sizes)) if self.pieces is WHOLE_CELLS else self.pieces.cells

    @property
    def share_of_row(self) -> Floats:
        """Of all requests, those that each row stands for."""
        shares = np.repeat(self.shares, self.cells // len(self.shares))[self.cell_of_row]
        return shares if self.pieces is WHOLE_CELLS else shares * self.pieces.weights

    def like(self, values: Floats, sizes: Integers) -> "Samples":
        """Other samples of the same rows."""
        return Samples(values, sizes, self.shares, self.pieces)

    def mixture_of(self, weights: Floats) -> Floats:
        """A weight for each cell as a mixture: (C, K), or (K,) for one class."""
        return weights if len(self.shares) == 1 else weights.reshape(len(self.shares), -1)

    def rewards(self, k: int) -> Floats:
        """(N,) the rewards seen under configuration k."""
        return self.values[k, 0, 0, : self.sizes[k]]

    def consumptions(self, k: int) -> Floats:
        """(N, d) the consumption seen under configuration k."""
        return self.values[k, 0, 1:, : self.sizes[k]].T

    def only(self, k: int) -> "Samples":
        """Configuration k by itself, without a copy."""
        part = Samples(self.values[k : k + 1], self.sizes[k : k + 1])
        part.part_of = (self, k) if 0 <= k < len(self.sizes) else None
        return part

    def first_unsound(self) -> int | None:
        """The first configuration with a value that isn't finite, or a negative use."""
        k = _first_unsound(self.values, self.sizes)
        return None if k < 0 else k

    def grow(self, capacity: int) -> None:
        """Make room for more. Only a run's own samples grow."""
        values = np.empty((*self.values.shape[:3], capacity))
        periods = np.empty((len(values), capacity), np.int64)
        contexts = np.empty((len(self.contexts), capacity), np.int64)
        for k, size in enumerate(self.sizes):
            values[k, :, :, :size] = self.values[k, :, :, :size]
            periods[k, :size] = self.periods[k, :size]
            if len(contexts):
                contexts[k, :size] = self.contexts[k, :size]
        self.values = values
        self.periods = periods
        self.contexts = contexts


@compiled
def _first_unsound(values: Floats, sizes: Integers) -> int:
    for k in range(len(sizes)):
        if not 0 <= sizes[k] <= values.shape[3]:
            return k
        sound = 0
        for row in range(values.shape[2]):
            lowest = 0.0 if row else -np.finfo(np.float64).max
            for i in range(sizes[k]):
                sound += (values[k, 0, row, i] >= lowest) & (values[k, 0, row, i] < np.inf)
        if sound < sizes[k] * values.shape[2]:
            return k
    return -1
