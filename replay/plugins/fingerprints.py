"""A digest of all that decides how a class or an instance in memory behaves, and of nothing else.

A pickle won't do: it has random ids, sets in any order, file names and line numbers.
"""

import dis
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import cloudpickle

from replay.plugins.origins import is_users

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes)
_IGNORED = frozenset(
    {"__doc__", "__module__", "__dict__", "__weakref__", "__slotnames__", "__annotations__"}
    | {"__firstlineno__", "__static_attributes__", "_abc_impl", "__dataclass_fields__"}
)


class Fingerprint:
    """`digest` is of the given object. `modules` are those of the user's that it reaches."""

    def __init__(self, thing: Any) -> None:
        self.modules: set[str] = set()
        self._known: dict[int, tuple[Any, bytes]] = {}  # keeps each object, so no id is reused
        self.digest = self._of(thing).hex()

    def _of(self, thing: Any) -> bytes:
        if type(thing) in _PLAIN:
            return hashlib.sha256(thing if type(thing) is bytes else ascii(thing).encode()).digest()
        if id(thing) not in self._known:
            self._known[id(thing)] = thing, b"within itself"
            digest = hashlib.sha256(type(thing).__qualname__.encode())
            for part in self._parts(thing):
                digest.update(self._of(part))
            self._known[id(thing)] = thing, digest.digest()
        return self._known[id(thing)][1]

    def _parts(self, thing: Any) -> Iterator[Any]:
        if type(thing) in (tuple, list):
            yield from thing
        elif type(thing) is dict:
            yield from thing.items()
        elif type(thing) in (set, frozenset):
            yield from sorted(map(self._of, thing))
        elif isinstance(thing, types.CodeType):
            yield from _instructions(thing)
        elif isinstance(thing, type | types.FunctionType) and not is_users(thing.__module__):
            yield thing.__module__, thing.__qualname__
            if isinstance(thing, types.FunctionType):  # it may wrap one of the user's
                yield getattr(thing, "__wrapped__", None)
        elif isinstance(thing, type):
            self.modules.add(thing.__module__)
            yield thing.__bases__
            for name, member in sorted(vars(thing).items()):
                if name not in _IGNORED and not name.startswith("__pydantic"):
                    yield name, member
        elif isinstance(thing, types.FunctionType):
            self.modules.add(thing.__module__)
            yield from self._function(thing)
        elif isinstance(thing, types.ModuleType):
            yield thing.__name__  # `_function` adds what is used of it
        elif hasattr(type(thing), "py_func") or "py_func" in getattr(thing, "__dict__", ()):
            yield thing.py_func  # compiled by Numba
        else:
            yield from _reduced(thing)

    def _function(self, function: types.FunctionType) -> Iterator[Any]:
        yield function.__code__, function.__defaults__, function.__kwdefaults__, vars(function)
        names = sorted(names_in(function.__code__))
        reached = [
            function.__globals__.get(name) for name in sorted(global_names(function.__code__))
        ]
        reached += cell_values(function)
        seen = set()
        for value in reached:  # which grows by what is used of the user's modules
            yield value
            if isinstance(value, types.ModuleType) and is_users(value) and value not in seen:
                seen.add(value)
                self.modules.add(value.__name__)
                reached += [vars(value)[name] for name in names if name in vars(value)]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def names_in(code: types.CodeType) -> set[str]:
    return {name for each in _codes(code) for name in each.co_names}


def global_names(code: types.CodeType) -> set[str]:
    steps = (step for each in _codes(code) for step in dis.get_instructions(each))
    return {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}


def cell_values(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned
            yield None


def _instructions(code: types.CodeType) -> Iterator[Any]:
    """The bytecode with its arguments resolved, so that docstrings and line numbers don't count."""
    arguments = code.co_argcount + code.co_kwonlyargcount
    yield code.co_varnames[:arguments], code.co_argcount, code.co_exceptiontable
    for step in dis.get_instructions(code):
        yield (
            step.opname,
            code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval,
        )


def _reduced(thing: Any) -> Iterator[Any]:
    """What pickle would keep of it."""
    reduce = cloudpickle.Pickler.dispatch_table.get(type(thing))
    reduced = reduce(thing) if reduce else thing.__reduce_ex__(4)
    if isinstance(reduced, str):
        yield reduced, getattr(thing, "__wrapped__", None)
        return
    for part in reduced:
        yield list(part) if isinstance(part, Iterator) else part
