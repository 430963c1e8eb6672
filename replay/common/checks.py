"""Checking the numbers that a program hands us."""

import math
import operator
from collections.abc import Iterable, Set
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policies.base import History
from policies.helpers.arrays import Floats, Integers, read_only
from policies.helpers.errors import InputError, suggest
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


def true_reward(value: Any) -> float:
    """A number, or NaN for a reward that will never come."""
    given = numbers("reward", value)
    return math.nan if given.shape == (1,) and math.isnan(given[0]) else number("reward", value)


def true_use(values: Any, held: NDArray[np.bool_]) -> Floats:
    """(d,) from an amount for every resource, or for the budgets alone: no capacity is late."""
    use, capacities = numbers("consumption", values), int(held.sum())
    if use.shape == held.shape or held.all():
        return consumption(values, len(held))
    return np.concatenate([np.zeros(capacities), consumption(values, len(held) - capacities)])


def contexts(given: Any, configurations: int) -> tuple[str, ...]:
    """The names of the classes. A whole number names its class as well as its digits do."""
    if given is None:
        return ()
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    names = tuple(map(class_name, listed))
    if not names or None in names or len(set(names)) < len(names):
        raise InputError(
            f"contexts must be a list of distinct names of classes, as text or whole numbers, such "
            f"as ['math', 'code']; got {given!r:.80}."
        )
    if isinstance(given, Set):  # whose order differs between processes
        names = tuple(sorted(map(str, names)))
    cells(len(names), configurations, "contexts")
    return tuple(map(str, names))


def class_name(given: Any) -> str | None:
    if isinstance(given, str):
        return str.__str__(given)  # the text itself, also of a member of an Enum
    return str(operator.index(given)) if isinstance(given, Integral) else None


def class_of(given: Any, known: dict[str, int]) -> int:
    if not known:
        if given is not None:
            raise InputError("This Controller has no classes. For a context, give it contexts=.")
        return 0
    if given is None:
        raise InputError(f"Give the request's class, as in context={next(iter(known))!r}.")
    if (name := class_name(given)) not in known:
        raise InputError(f"{given!r:.80} is not among the contexts. {suggest(str(given), known)}")
    return known[str(name)]


def allowed(given: Any, configurations: int) -> NDArray[np.bool_] | None:
    """(K,), or None if all are."""
    if given is None:
        return None
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not listed or any(isinstance(each, bool | np.bool_) for each in listed):
        raise InputError(
            f"allowed must list at least one configuration by its number, such as [0, 2]; got "
            f"{given!r:.80}. If none may serve the request, refuse it without a ticket."
        )
    mask = np.zeros(configurations, bool)
    mask[[whole("Each of allowed", each, 0, configurations - 1) for each in listed]] = True
    return None if mask.all() else mask


def cells(classes: int, configurations: int, key: str) -> None:
    if classes * configurations > limits.CELLS:
        raise InputError(
            f"{key} has {classes:,} classes, which with {configurations} configurations make "
            f"{classes * configurations:,} pairs; the limit is {limits.CELLS:,}. Merge rare "
            "classes, or put numbers into fewer bins."
        )


def history(
    given: Any, configurations: int, resources: int, known: dict[str, int]
) -> tuple[History | None, Integers | None]:
    """The earlier requests, and their classes if those are given."""
    if given is None:
        return None, None
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise InputError(
            "history must be a pair, (rewards, consumptions), or have the classes as a third item; "
            f"got {given!r:.80}."
        )
    rewards, uses = (numbers("history", each) for each in given[:2])
    shape = (len(rewards), configurations)
    if rewards.shape != shape or uses.shape != (*shape, resources):
        raise InputError(
            f"history needs rewards (N, {configurations}) and consumptions (N, {configurations}, "
            f"{resources}), under every configuration; got {rewards.shape} and {uses.shape}."
        )
    if np.isinf(rewards).any() or np.isinf(uses).any() or (uses < 0).any():
        raise InputError(
            "history needs finite rewards, and finite consumptions >= 0, or NaN where not known."
        )
    classes = None
    if len(given) == 3:
        names = given[2] if isinstance(given[2], Iterable) else []
        classes = read_only(np.array([class_of(name, known) for name in names], np.int64))
        if len(classes) != len(rewards):
            raise InputError(
                f"history has {len(rewards):,} requests, but {len(classes):,} classes."
            )
    if not len(rewards):
        return None, None
    if np.isnan(rewards).all() and np.isnan(uses).all():
        raise InputError("history has only NaN. Give finite numbers where a request was served.")
    return History(read_only(rewards.copy("C")), read_only(uses.copy("C"))), classes
