"""The kinds of array that the project passes around."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view that follows `array`, but can't change it."""
    view = array.view()
    view.setflags(write=False)
    return view


def lengthened(array: NDArray[Any], rows: int) -> NDArray[Any]:
    """A copy with zeros after it, up to `rows` rows."""
    longer = np.zeros((rows, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


# Typed, because NumPy's own annotations make an element that it indexes look like an array.
indices: Callable[..., Iterator[tuple[int, ...]]] = np.ndindex
