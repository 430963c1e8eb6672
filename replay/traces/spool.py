"""Rows of numbers in a file without a name, which vanishes with its process however that ends."""

import os
import tempfile

import numpy as np

from policies.helpers.arrays import Floats, Integers


class Spool:
    def __init__(self, width: int) -> None:
        self.width = width
        self.rows = 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def append(self, table: Floats) -> None:
        self._file.write(np.ascontiguousarray(table).data)
        self._file.flush()
        self.rows += len(table)

    def read(self, start: int, stop: int) -> Floats:
        table = np.empty((stop - start, self.width))
        os.preadv(self._file.fileno(), [table.data], start * self.width * table.itemsize)
        return table

    def take(self, places: Integers) -> Floats:
        return np.asarray(
            np.memmap(self._file, np.float64, "r", shape=(self.rows, self.width))[places]
        )

    def __del__(self) -> None:
        self._file.close()
