"""Checking the numbers that a program hands us."""

import math
import operator
from typing import Any

import numpy as np

from policies.base import History
from policies.helpers.arrays import Floats, read_only
from policies.helpers.errors import InputError
from replay.common import limits


def whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}; got {value!r}.")
    return operator.index(value)


def numbers(name: str, values: Any) -> Floats:
    try:
        return np.array(values, np.float64, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be given as numbers; got {values!r:.80}.") from None


def number(name: str, value: Any) -> float:
    if type(value) is float and abs(value) <= limits.MAGNITUDE:  # the usual case, without NumPy
        return value
    given = numbers(name, value)
    if given.shape != (1,) or not math.isfinite(given[0]):
        raise InputError(f"{name} must be one finite number; got {value!r:.80}.")
    _check_magnitude(name, abs(given[0]))
    return float(given[0])


def _check_magnitude(name: str, size: float) -> None:
    if size > limits.MAGNITUDE:
        raise InputError(
            f"{name} has a size of {size:g}, past the limit of {limits.MAGNITUDE:g}. Give it in "
            "larger units, or for a request that stays for good, a duration of 1e12."
        )


def amounts(name: str, values: Any) -> Floats:
    """A budget or a capacity for each resource. None gives none."""
    if values is None:
        return np.zeros(0)
    given = numbers(name, values)
    shaped = given.ndim == 1 and 1 <= len(given) <= limits.RESOURCES
    if not (shaped and np.isfinite(given).all() and given.min() > 0):
        raise InputError(
            f"{name} needs a positive, finite amount for each of 1 to {limits.RESOURCES} "
            f"resources; got {values!r:.80}."
        )
    return given


def consumption(values: Any, resources: int) -> Floats:
    use = numbers("consumption", values)
    if use.shape != (resources,) or not all(0 <= each < math.inf for each in use.tolist()):
        wanted = f"{resources} finite numbers >= 0"
        raise InputError(f"consumption must be {wanted}; got {values!r:.80}.")
    _check_magnitude("consumption", max(use.tolist()))
    return use


def history(given: Any, configurations: int, resources: int) -> History | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"history must be a pair, (rewards, consumptions); got {given!r:.80}.")
    rewards, uses = (numbers("history", each) for each in given)
    shape = (len(rewards), configurations)
    if rewards.shape != shape or uses.shape != (*shape, resources):
        raise InputError(
            f"history needs rewards (N, {configurations}) and consumptions (N, {configurations}, "
            f"{resources}), under every configuration; got {rewards.shape} and {uses.shape}."
        )
    if not (np.isfinite(rewards).all() and np.isfinite(uses).all() and (uses >= 0).all()):
        raise InputError("history needs finite rewards, and finite consumptions >= 0.")
    if not len(rewards):
        return None
    return History(read_only(rewards.copy("C")), read_only(uses.copy("C")))
