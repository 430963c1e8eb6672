"""--set: other values for an experiment's keys, and a sweep for each value of a list."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice, product
from typing import Any

from policies.helpers.errors import InputError
from replay.traces.reading.names import find

Changes = dict[str, Any]  # by dotted key
Given = str | Iterable[str] | Mapping[str, Any] | None

MOST_SWEEPS = 10  # that one comparison shows
# The keys whose own value is a list. Only a list of lists makes several sweeps of them.
_LISTS = "seeds", "rho", "horizon", "policies", "normal", "uniform", "clip", "truncate"


def _value(text: str) -> Any:
    """As TOML has it. Text needs no quotes, even in a list."""
    with suppress(tomllib.TOMLDecodeError):
        parsed = tomllib.loads(f"value = {text}")
        if len(parsed) == 1 and not hasattr(parsed["value"], "isoformat"):
            return parsed["value"]
    if text.startswith("[") and text.endswith("]"):
        return [_value(each.strip()) for each in text[1:-1].split(",")]
    return text


def _parsed(given: Given) -> Changes:
    if isinstance(given, Mapping):
        return {
            key: each.tolist() if hasattr(each, "tolist") else each for key, each in given.items()
        }
    changes: Changes = {}
    for item in [given] if isinstance(given, str) else given or []:
        key, equals, text = (part.strip() for part in str(item).partition("="))
        if not (key and equals and text):
            raise InputError(f"--set '{item}' isn't KEY=VALUE. Write it like capacity.gpu=640.")
        if key in changes:
            raise InputError(f"--set gives {key} twice. For a sweep of each, write {key}=[A,B].")
        changes[key] = _value(text)
    return changes


def cases(given: Given) -> list[Changes]:
    """One for each value of a list, and for several lists their grid."""
    choices = {}
    for key, value in _parsed(given).items():
        is_many = isinstance(value, list | tuple | range)
        if is_many and _path(key)[-1].lower() in _LISTS:
            is_many = bool(value) and all(isinstance(each, list | tuple) for each in value)
        choices[key] = (
            [v for n, v in enumerate(value) if v not in value[:n]] if is_many else [value]
        )
    grid = [
        dict(zip(choices, each, strict=True)) for each in islice(product(*choices.values()), 99)
    ]
    if not 1 <= len(grid) <= MOST_SWEEPS:
        raise InputError(f"The lists of --set must make 1 to {MOST_SWEEPS} sweeps. Change them.")
    return grid


def varied(grid: list[Changes]) -> list[Changes]:
    """Each case, with only what sets it apart."""
    keys = [key for key, value in grid[0].items() if any(each[key] != value for each in grid)]
    return [{key: each[key] for key in keys} for each in grid]


def _path(key: str) -> list[str]:
    """A name with a dot in it is written in quotes, as in TOML."""
    path = []
    try:
        table = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        return [part.strip() for part in str(key).split(".")]
    while isinstance(table, dict):
        name, table = next(iter(table.items()))
        path.append(name)
    return path


def changed(keys: dict[str, Any], changes: Changes) -> dict[str, Any]:
    keys = copy.deepcopy(keys) if changes else keys
    for key, value in changes.items():
        first, *rest = _path(key)
        if first.lower() != "configuration" or not rest:
            _put(keys, [first.lower(), *rest], value, key)
            continue
        tables = [each for each in keys.get("configuration") or [] if isinstance(each, dict)]
        named = [each for each in tables if each.get("name") == rest[0] and len(rest) > 1]
        if not tables:
            raise InputError(f"--set {key}: the experiment has no [[configuration]]. Add one.")
        for table in named or tables:
            _put(table, rest[1:] if named else rest, value, key)
    return keys


def _put(table: dict[str, Any], path: list[str], value: Any, key: str) -> None:
    name = find(path[0], table) or path[0]
    if len(path) == 1:
        table[name] = copy.deepcopy(value)
    elif isinstance(table.setdefault(name, {}), dict):
        _put(table[name], path[1:], value, key)
    else:
        raise InputError(f"--set {key}: {name} is no table, so give its whole value.")
