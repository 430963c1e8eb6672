"""Pickling a user's class or instance by value, so that loading it makes an independent copy."""

import io
import re
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pkgutil import resolve_name
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from replay.plugins.origins import is_ours

_TRACKING_ID = re.compile(r"[0-9a-f]{32}")


class _Copier(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if name := _our_name(thing):  # by name, even if a user's module shares its package's name
            return resolve_name, (name,)
        reduced = super().reducer_override(thing)
        if isinstance(thing, type) and isinstance(reduced, tuple):
            # With its tracking id, loading would find the user's own class and overwrite its
            # methods.
            make, arguments, *rest = reduced
            arguments = [None if _is_tracking_id(each) else each for each in arguments]
            return make, tuple(arguments), *rest
        return reduced


def _is_tracking_id(value: Any) -> bool:
    return isinstance(value, str) and _TRACKING_ID.fullmatch(value) is not None


def _our_name(thing: Any) -> str | None:
    if isinstance(thing, ModuleType):
        module, name = thing, ""
    elif isinstance(thing, type | FunctionType) and "<" not in thing.__qualname__:
        module, name = sys.modules.get(thing.__module__, sys), thing.__qualname__
    else:
        return None
    file = vars(module).get("__file__")
    return f"{module.__name__}:{name}" if file and is_ours(file) else None


def pickled(thing: Any, modules: Iterable[str]) -> bytes:
    """Whatever `thing` uses of `modules` is pickled too, as it is in memory now."""
    with ExitStack() as stack:
        for name in set(modules) & set(sys.modules) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        _Copier(buffer := io.BytesIO()).dump(thing)
    return buffer.getvalue()
