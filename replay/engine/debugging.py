"""A user's compiled methods as plain Python, which the compiled loop calls back."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def _as_compiled(value: Any) -> Any:
    """So that 1 / 0 is infinite and a record's fields are attributes, as in compiled code."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_as_compiled, value))
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view((np.record, value.dtype))
    return np.asarray(value)[()] if type(value) in (int, float) else value


def called_back(method: Callable[..., Any]) -> Any:
    """Whatever it returns comes back as a float, which holds a choice and a truth as well."""

    def in_python(arguments: tuple[Any, ...]) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            result = method(*_as_compiled(arguments))
        if result is None and method.__name__ in _ANSWERS:
            raise TypeError(f"{method.__name__}() returned None. It must return its answer.")
        return float(result or 0.0)

    @numba.njit
    def call(*arguments: Any) -> float:
        with numba.objmode(result="float64"):
            result = in_python(arguments)
        return result

    return call


_ANSWERS = "select", "admit", "priority", "backfill_priority", "backfill_duration", "joined"
