"""What can be expected of a request before it is served, knowing the whole run's statistics.

That is its class, and with late outcomes its quotes, corrected by the least-squares line of the
truth on the quote. `v_mix` is the saddle value on these.
"""

from collections.abc import Iterable

import numpy as np

from policies.helpers import regression
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from policies.samples import Samples
from replay.scenarios.arrivals import Arrivals
from replay.scenarios.scenario import Scenario


class Expectations:
    """Without classes or late outcomes, they are the requests as they are."""

    def __init__(self, scenario: Scenario, stream: Iterable[Arrivals]) -> None:
        classes, late = max(1, len(scenario.contexts)), scenario.delay is not None
        # The last row of fits takes all classes together.
        shape = classes + 1, len(scenario.configurations), 1 + len(scenario.resources)
        counts, fits = np.zeros(classes), regression.new_fits(*shape)
        for arrivals in stream if scenario.by_cell else ():
            counts += np.bincount(arrivals.classes, minlength=classes)
            if late:
                quotes, truths = arrivals.as_seen().samples(), arrivals.samples()
                _fit(fits, quotes.values, truths.values, arrivals.classes)
        self.shares = counts / counts.sum() if classes > 1 else np.ones(1)
        self._lines = regression.lines_of(fits) if late else None

    @property
    def correction(self) -> Floats | None:
        """For the oracle's `Plan`."""
        return None if self._lines is None else self._lines[:-1]

    def of(self, arrivals: Arrivals, by_class: bool = True) -> Samples:
        """Every request under every configuration, in the order of arrival."""
        samples = arrivals.as_seen().samples()
        if self._lines is not None:
            rows = arrivals.classes if by_class else np.full(len(arrivals.table), len(self.shares))
            _correct(samples.values, self._lines, rows)
        return samples

    def in_cells(self, samples: Samples, arrivals: Arrivals) -> Samples:
        """The result of `of`, sorted by class."""
        if len(self.shares) == 1:
            return samples
        classes = arrivals.classes
        counts = np.bincount(classes, minlength=len(self.shares))
        values = np.empty((len(counts), *samples.values.shape[:3], counts.max()))
        _sort(samples.values, classes, values)
        sizes = np.repeat(counts, len(samples.sizes))
        return Samples(values.reshape(-1, *values.shape[2:]), sizes, self.shares)


@compiled
def _fit(fits: Floats, quotes: Floats, truths: Floats, classes: Integers) -> None:
    for i, c in enumerate(classes):
        for k in range(len(quotes)):
            for row in range(quotes.shape[2]):
                regression.add(fits[c, k, row], quotes[k, 0, row, i], truths[k, 0, row, i])
                regression.add(fits[-1, k, row], quotes[k, 0, row, i], truths[k, 0, row, i])


@compiled
def _correct(values: Floats, lines: Floats, classes: Integers) -> None:
    for k in range(len(values)):
        for row in range(values.shape[2]):
            for i, c in enumerate(classes):
                quote = values[k, 0, row, i]
                values[k, 0, row, i] = regression.corrected(lines[c, k, row], quote, row > 0)


@compiled
def _sort(values: Floats, classes: Integers, by_class: Floats) -> None:
    filled = np.zeros(len(by_class), np.int64)
    for i, c in enumerate(classes):
        for k in range(len(values)):
            for row in range(values.shape[2]):
                by_class[c, k, 0, row, filled[c]] = values[k, 0, row, i]
        filled[c] += 1
