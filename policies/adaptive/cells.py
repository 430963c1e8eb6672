"""A run's samples sorted into cells, one for each class under each configuration."""

import numpy as np

from policies.base import RunView
from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from policies.samples import Samples

# A cell with fewer samples is filled up with its configuration's, from all classes.
_FEWEST = 16
_MOST_IN_ALL = 2**15  # samples in a problem: as many as `adaptive` keeps of one configuration


class Cells:
    """The classes are sorted by name, so that their order in the run changes nothing."""

    def __init__(self, run: RunView, most: int) -> None:
        """Keeps the latest `most` requests of any history."""
        self.order = np.argsort([repr(name) for name in run.contexts or [None]], kind="stable")
        self.places = np.argsort(self.order)
        self.shape = len(self.order), run.configurations
        self.past = np.zeros((0, run.configurations, 1 + run.resources))  # NaN where not known
        self.past_classes = np.zeros(0, np.int64)
        if run.history is not None:
            rewards, uses = (each[-most:] for each in run.history)
            self.past = np.concatenate([rewards[:, :, None], uses], axis=2)
            classes = run.history_contexts
            if classes is None:  # it says the same of every class, so it is dealt out among them
                self.past_classes = np.arange(len(rewards)) % len(self.order)
            else:
                self.past_classes = self.places[classes[-most:]]
        self._past_samples = self.past.copy() if not run.late else self.past[:0]
        ties = keyed.tie_breakers(keyed.key(run.seed, "past tie"), 0, len(self._past_samples))
        self._past_samples[:, :, 0] *= ties[:, None]
        self._past_counts = np.zeros(len(self.order))
        if run.history_contexts is not None:
            self._past_counts += np.bincount(self.past_classes, minlength=len(self.order))

    @property
    def past_sizes(self) -> Integers:
        """(K,) how many samples the history gives."""
        return np.isfinite(self._past_samples).all(axis=2).sum(axis=0)

    def samples(self, run: RunView) -> tuple[Samples, Integers]:
        """The cells' samples, and (C, K) how many of the first of each are its own."""
        own, counts = run.samples, self._past_counts.copy()
        if run.contexts:
            counts += run.class_counts[self.order]
        counts += 1 / len(counts)  # a class that hasn't come yet still needs a mixture
        most = max(4 * _FEWEST, _MOST_IN_ALL // (len(counts) * run.configurations))
        past = self._past_samples, self.past_classes
        values, sizes, owned = _sorted(own.values, own.sizes, own.contexts, self.places, past, most)
        return Samples(values, sizes, counts / counts.sum()), owned.reshape(self.shape)

    def in_the_runs_order(self, by_class: Floats) -> Floats:
        return by_class[self.places]


@compiled
def _sorted(
    values: Floats,
    sizes: Integers,
    contexts: Integers,
    places: Integers,
    history: tuple[Floats, Integers],
    most: int,
) -> tuple[Floats, Integers, Integers]:
    """Each cell takes its latest `most` samples: the run's own, and then the history's."""
    past, past_classes = history
    configurations, rows = len(sizes), values.shape[2]
    cells = len(places) * configurations
    longest = _FEWEST
    for size in sizes:
        longest = max(longest, min(most, size + len(past)))
    result = np.empty((cells, 1, rows, longest))
    owned, filled = np.zeros(cells, np.int64), np.zeros(cells, np.int64)
    sources = np.empty((2, len(places) * longest), np.int64)  # the cells and columns that k filled
    for k in range(configurations):
        count = 0
        for i in range(sizes[k] - 1, -len(past) - 1, -1):  # below 0, the history from its end
            if i >= 0:
                cell = (places[contexts[k, i]] if len(contexts) else 0) * configurations + k
            else:
                cell = past_classes[i] * configurations + k
            column, known = owned[cell], True
            if column < longest:
                for row in range(rows):
                    value = values[k, 0, row, i] if i >= 0 else past[i, k, row]
                    result[cell, 0, row, column] = value
                    known &= not np.isnan(value)
                sources[0, count], sources[1, count] = cell, column
                count += known
                owned[cell] += known
        for cell in range(k, cells, configurations):
            filled[cell] = max(owned[cell], _FEWEST if count else 0)
            for column in range(owned[cell], filled[cell]):
                at = int(keyed.even(0, column + 1) * count)
                for row in range(rows):
                    result[cell, 0, row, column] = result[sources[0, at], 0, row, sources[1, at]]
    return result, filled, owned
