"""A rule's methods, ready to be compiled into the loop, and the key of their machine code.

Numba compiles a function with the globals that it first meets, and remembers the result. So a
user's methods are copied with all that they reach, as it is now. The key is a digest of that copy:
it changes with any edit that matters, and not with the rule's parameters.
"""

import hashlib
import random
import sys
from collections.abc import Callable
from enum import Enum
from functools import cache
from types import CellType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.typing.templates import builtin_registry
from numba.extending import is_jitted

from policies.helpers.code_cache import sources_of
from policies.helpers.compiled import inlined
from replay.engine.debugging import called_back
from replay.plugins.fingerprints import Fingerprint, cell_values, global_names, names_in
from replay.plugins.origins import is_ours, is_users

_CONSTANTS = type(None), int, float, complex, str, bytes, np.generic, np.dtype, numba.types.Type
_VERSIONED = {"numpy", "numba", *sys.stdlib_module_names}  # every key has their versions

_our_method = cache(inlined)


def _module_of(thing: Any) -> str:
    return (
        thing.__name__ if isinstance(thing, ModuleType) else str(getattr(thing, "__module__", ""))
    )


def _is_ours(thing: Any) -> bool:
    file = getattr(sys.modules.get(_module_of(thing)), "__file__", None)
    return file is not None and is_ours(file)


def _is_versioned(thing: Any) -> bool:
    module = _module_of(thing)
    return module.partition(".")[0] in _VERSIONED and not is_users(module)


def _goes_by_its_name(thing: Any) -> bool:
    """Whether it is part of its module, as a function is, and wasn't made by it for the user."""
    module = sys.modules[_module_of(thing)]
    return thing is module or getattr(module, getattr(thing, "__name__", ""), None) is thing


def _is_of_a_generator(thing: Any) -> bool:
    """Whether it is `random` or `numpy.random`, or one of their functions."""
    owner = getattr(thing, "__self__", thing)
    is_a_module = owner is random or owner is np.random
    return is_a_module or isinstance(owner, random.Random | np.random.RandomState)


def _is_numba_extended() -> bool:
    """Whether anyone else has given Numba code for a function. No method shows that it uses it."""
    every = (getattr(each, "_overload_func", each) for each in builtin_registry.functions)
    makers = (each for each in every if each.__module__)  # those of generated code have none
    return not all(_is_versioned(each) or _is_ours(each) for each in makers)


class _Copier:
    def __init__(self, debug: bool) -> None:
        self.debug = debug  # whether the copies stay plain Python
        self.draws = False  # whether they may draw from a global generator
        self.functions: list[FunctionType] = []
        self.our_sources: set[str] = set()  # digests of the modules of ours that are reached
        self.is_complete = True  # whether the copies show all that their machine code depends on
        self._copies: dict[Any, Any] = {}

    def method(self, method: Any) -> Any:
        if _is_ours(method):
            self.our_sources.add(sources_of(method.__module__))
            return _our_method(method)
        # With bounds checked, a wrong index raises, and never crashes.
        theirs = getattr(method, "py_func", method)
        if self.debug:
            return self._function(theirs, called_back)
        return self._function(theirs, lambda copy: inlined(copy, boundscheck=True, _nrt=True))

    def _function(self, theirs: FunctionType, wrap: Callable[[FunctionType], Any]) -> Any:
        code, names = theirs.__code__, names_in(theirs.__code__)
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, {}, argdefs=theirs.__defaults__, closure=cells)
        self.functions.append(copy)
        self.draws |= "random" in names
        if self.debug:  # for whoever stops at a breakpoint
            copy.__globals__.update(theirs.__globals__)
        wrapped = wrap(copy)
        for cell, value in zip(cells, cell_values(theirs), strict=True):
            cell.cell_contents = self._value(value, names)
        for name in sorted(global_names(code) & theirs.__globals__.keys()):
            copy.__globals__[name] = self._value(theirs.__globals__[name], names)
        return wrapped

    def _value(self, value: Any, names: set[str]) -> Any:
        """Of a module, only the attributes with those `names` are copied."""
        self.draws |= _is_of_a_generator(value)
        if isinstance(value, np.ndarray):
            return value.copy("K")
        if isinstance(value, tuple):
            parts = [self._value(each, names) for each in value]
            return tuple.__new__(type(value), parts) if hasattr(value, "_fields") else tuple(parts)
        if isinstance(value, ModuleType) and not _is_versioned(value):
            return self._module(value, names)
        if _is_ours(value):
            self.our_sources.add(sources_of(value.__module__))
        elif is_jitted(value) and value._can_compile:  # or else it was compiled where it stands
            return self._copies.get(value) or self._helper(value)
        elif isinstance(value, type) and issubclass(value, tuple | Enum | Exception):
            self.is_complete &= is_users(value.__module__) or _is_versioned(value)
        elif not isinstance(value, _CONSTANTS):
            self.is_complete &= _is_versioned(value) and _goes_by_its_name(value)
        return value

    def _helper(self, theirs: Any) -> Any:
        def jitted(copy: FunctionType) -> Any:
            vars(copy)["options"] = theirs.targetoptions, str(theirs.locals)  # for the digest
            checked = {"boundscheck": theirs.targetoptions.get("boundscheck") is not False}
            compile = numba.jit(locals=theirs.locals, **theirs.targetoptions | checked)
            self._copies[theirs] = copy if self.debug else compile(copy)
            return self._copies[theirs]

        return self._function(theirs.py_func, jitted)

    def _module(self, theirs: ModuleType, names: set[str]) -> ModuleType:
        copy = self._copies.setdefault(theirs, ModuleType(theirs.__name__))
        for name in sorted(names):
            if name not in vars(copy) and hasattr(theirs, name):
                setattr(copy, name, None)  # so that modules which import each other come to an end
                setattr(copy, name, self._value(getattr(theirs, name), names))
        return copy


def _reseed(seed: int) -> None:
    np.random.seed(seed)
    random.seed(int(seed))


class Methods(NamedTuple):
    methods: list[Any]
    key: str | None  # None if the code depends on more than we can see
    reseed: Any = None  # if they may draw from a global generator, what seeds those


def compiled_methods(theirs: list[Any], debug: bool = False) -> Methods:
    copier = _Copier(debug)
    methods = list(map(copier.method, theirs))
    reseed = (called_back if debug else _our_method)(_reseed) if copier.draws else None
    if copier.functions and (debug or not copier.is_complete or _is_numba_extended()):
        return Methods(methods, None, reseed)
    facts = Fingerprint(methods).digest, sorted(copier.our_sources)
    key = hashlib.sha256(repr(facts).encode()).hexdigest()
    for function in copier.functions:
        function.__qualname__ += f"_{key[:12]}"  # or an older version could be linked in its place
        function.__module__ = __name__  # loading its code imports the module that it names
    return Methods(methods, key, reseed)
