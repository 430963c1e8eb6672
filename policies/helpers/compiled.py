"""The decorators for all compiled code."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from policies.helpers import code_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Always taken first. Otherwise two threads could take a file's lock and Numba's in opposite orders.
_COMPILER = threading.RLock()


def compiled(function: Function, cached: bool = True, **options: Any) -> Function:
    """Compile on first use: once for a node, without the GIL, and with strict IEEE arithmetic."""
    cached = cached and code_cache.cache_root() is not None
    config: Any = numba.config
    theirs = config.CACHE_LOCATOR_CLASSES
    config.CACHE_LOCATOR_CLASSES = f"{code_cache.__name__}.Locator"
    try:
        dispatcher = numba.njit(cache=cached, **_OPTIONS, **options)(function)
    finally:
        config.CACHE_LOCATOR_CLASSES = theirs
    compile_or_load = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        with _COMPILER, code_cache.compile_lock(function, signature) if cached else nullcontext():
            return compile_or_load(signature)

    dispatcher.compile = compile_once
    return cast(Function, dispatcher)


def compiled_sum(function: Function) -> Function:
    """Like `compiled`, but a sum may be regrouped into vector lanes, the same way on one CPU."""
    return compiled(function, fastmath={"reassoc", "nsz"})


def inlined(function: Function, **options: Any) -> Function:
    """A step of a hot loop, compiled into its callers. Called from Python, it is plain Python."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS, **options)(function))
