"""What can be expected of a request before it is served, knowing the whole run's statistics.

That is its class, and with late outcomes its quotes, corrected by the least-squares line of the
truth on the quote. `v_mix` is the saddle value on these.
"""

from collections.abc import Callable, Iterable

import numpy as np

from policies.helpers import keyed, regression
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from policies.helpers.regression import QUOTE, SLOPE, TRUTH
from policies.samples import WHOLE_CELLS, Pieces, Samples
from replay.scenarios.arrivals import Arrivals
from replay.scenarios.scenario import Scenario

_PADDED = 2**20  # numbers, up to which no class is cut into pieces


class Expectations:
    """Without classes or late outcomes, they are the requests as they are."""

    def __init__(self, scenario: Scenario, stream: Callable[[], Iterable[Arrivals]]) -> None:
        classes, late = max(1, len(scenario.contexts)), scenario.delay is not None
        # The last row of fits takes all classes together.
        shape = classes + 1, len(scenario.configurations), 1 + len(scenario.resources)
        counts, fits = np.zeros(classes), regression.new_fits(*shape)
        extremes = np.full((3, *shape[:2]), [[[np.inf]], [[-np.inf]], [[0.0]]])
        for arrivals in stream() if scenario.by_cell else ():
            counts += np.bincount(arrivals.classes, minlength=classes)
            if late:
                quotes, truths = arrivals.as_seen().samples(), arrivals.samples()
                _fit(fits, extremes, quotes.values, truths.values, arrivals.classes)
        self.shares = counts / counts.sum() if classes > 1 else np.ones(1)
        self._lines = _lines(fits, extremes) if late else None

        # No piece is much above twice the mean class, so padding takes a multiple of the rows.
        longest = max(2 * counts.mean(), _PADDED / np.prod(shape))
        self._cuts = np.maximum(1, np.ceil(counts / longest)).astype(np.int64)
        self._firsts = self._cuts.cumsum() - self._cuts
        # The rows are in the order of the cells, and a cell's pieces are neighbours.
        owners = np.repeat(np.arange(classes), self._cuts)
        cells = owners[:, None] * shape[1] + np.arange(shape[1])
        self._rows = np.argsort(np.argsort(cells, axis=None, kind="stable")).reshape(cells.shape)
        self._pieces = WHOLE_CELLS
        if len(owners) > classes:
            sizes = sum(self._sizes(self._pieces_of(each)) for each in stream())
            cells = np.sort(cells, axis=None)
            self._pieces = Pieces(cells, sizes / np.maximum(counts[cells // shape[1]], 1))

    def _pieces_of(self, arrivals: Arrivals) -> Integers:
        """Each request's piece of its class, by its period."""
        classes = arrivals.classes
        points = keyed.uniforms(0, arrivals.start, len(classes))
        return self._firsts[classes] + (points * self._cuts[classes]).astype(np.int64)

    def _sizes(self, pieces: Integers) -> Integers:
        sizes = np.empty(self._rows.size, np.int64)
        sizes[self._rows] = np.bincount(pieces, minlength=len(self._rows))[:, None]
        return sizes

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
        sizes = self._sizes(pieces := self._pieces_of(arrivals))
        values = np.empty((len(sizes), *samples.values.shape[1:3], sizes.max()))
        _sort(samples.values, pieces, self._rows, values)
        return Samples(values, sizes, self.shares, self._pieces)


@compiled
def _fit(fits: Floats, extremes: Floats, quotes: Floats, truths: Floats, classes: Integers) -> None:
    """The `extremes` of a reward are its lowest quote, its highest, and its worst loss."""
    for i, own in enumerate(classes):
        for c in (own, len(fits) - 1):
            for k in range(len(quotes)):
                for row in range(quotes.shape[2]):
                    regression.add(fits[c, k, row], quotes[k, 0, row, i], truths[k, 0, row, i])
                extremes[0, c, k] = min(extremes[0, c, k], quotes[k, 0, 0, i])
                extremes[1, c, k] = max(extremes[1, c, k], quotes[k, 0, 0, i])
                extremes[2, c, k] = min(extremes[2, c, k], truths[k, 0, 0, i])


def _lines(fits: Floats, extremes: Floats) -> Floats:
    lines = regression.lines_of(fits)
    for c, k in np.argwhere(lines[:, :, 0, SLOPE]):
        quote, truth = fits[c, k, 0, [QUOTE, TRUTH]]
        slope = regression.bounded_slope(lines[c, k, 0, SLOPE], quote, truth, *extremes[:, c, k])
        lines[c, k, 0] = truth - slope * quote, slope
    return lines


@compiled
def _correct(values: Floats, lines: Floats, classes: Integers) -> None:
    for k in range(len(values)):
        for row in range(values.shape[2]):
            for i, c in enumerate(classes):
                quote = values[k, 0, row, i]
                values[k, 0, row, i] = regression.corrected(lines[c, k, row], quote, row > 0)


@compiled
def _sort(values: Floats, pieces: Integers, rows: Integers, by_piece: Floats) -> None:
    filled = np.zeros(len(rows), np.int64)
    for i, piece in enumerate(pieces):
        for k in range(len(values)):
            for row in range(values.shape[2]):
                by_piece[rows[piece, k], 0, row, filled[piece]] = values[k, 0, row, i]
        filled[piece] += 1
