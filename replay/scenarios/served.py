"""Requests from a log that has only the outcome of the configuration which served each row.

If the log's router chose by the class and by chance alone, the rows of a class that a configuration
served are a fair sample of that cell. Each seed resamples every cell, with replacement, and deals
the result out to the class's requests, without replacement until it runs out. So the spread between
seeds is that of a bootstrap.
"""

from dataclasses import dataclass

import numpy as np

from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers
from replay.scenarios.arrivals import classes_of
from replay.scenarios.windows import Rows


@dataclass(frozen=True, eq=False)
class ServedLog:
    """The table ends with a copy of the log that is sorted by cell, and has one more column: each
    row's place among those of its class.
    """

    served: int  # the table's column of the configurations' numbers
    context: int
    own: list[list[int]]  # for each configuration, its columns of outcomes and quotes
    counts: Integers  # (C, K) of each cell's rows
    first: int  # the table's row at which the copy begins

    def filled(self, rows: Rows, table: Floats, seed: int) -> Floats:
        """With an outcome under every configuration. An empty cell draws on the other classes."""
        table, classes = table.copy(), classes_of(table, self.context)
        places, counts = table[:, -1].astype(np.int64), self.counts.T
        starts = counts.cumsum().reshape(counts.shape) - counts
        for k, columns in enumerate(self.own):
            start = np.where(counts[k], starts[k], starts[k, 0])[classes]
            size = np.where(counts[k], counts[k], counts[k].sum())[classes]
            draws = keyed.uniforms_at(keyed.key(seed, "served"), start + places % size)
            donors = rows.take(self.first + start + (draws * size).astype(np.int64))
            table[:, columns] = donors[:, columns]
        return table

    def with_gaps(self, table: Floats) -> Floats:
        """With NaN for what the log doesn't have."""
        table = table.copy()
        for k, columns in enumerate(self.own):
            table[np.ix_(table[:, self.served] != k, columns)] = np.nan
        return table
