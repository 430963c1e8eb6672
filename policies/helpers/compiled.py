"""The decorators for all compiled code. Its arithmetic is strictly IEEE, and it needs no GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from policies.helpers.code_cache import keep_on_disk, sources_of
from policies.helpers.errors import InputError

if numba.config.DISABLE_JIT:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, and the engine runs only compiled. Unset it. To play your own "
        "rule as plain Python, give --debug (in Python, debug=True)."
    )

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True}


def compiled(function: Function, key: str | None = "", **options: Any) -> Function:
    """A function that Python calls. It is compiled on first use, once for a node.

    `key` stands for any code that it calls and that its module doesn't import. With None, that is
    unknown, and each process compiles it anew.
    """
    dispatcher = numba.njit(**_OPTIONS | options)(function)
    keep_on_disk(dispatcher, None if key is None else sources_of(function.__module__) + key)
    return cast(Function, dispatcher)


def for_arguments(function: Function, *arguments: Any) -> Function:
    """A `compiled` function's code for arguments of these types, which it then doesn't check."""
    return cast(Function, cast(Any, function).compile(tuple(map(numba.typeof, arguments))))


def called(function: Function, **options: Any) -> Function:
    """A function that compiled code calls. Called from Python, it is plain Python."""
    return cast(Function, register_jitable(**_OPTIONS | options)(function))


def inlined(function: Function, **options: Any) -> Function:
    """A step of a hot loop, compiled into its callers.

    It counts no references, which makes it quick to compile. So it can't make an array, and may
    return one only if that is `borrowed`.
    """
    return called(function, **{"forceinline": True, "_nrt": False} | options)


def apart(function: Function) -> Function:
    """Like `inlined`, but too large or too seldom called to be copied into each caller."""
    return inlined(function, forceinline=False)


def compiled_sum(function: Function) -> Function:
    """Like `compiled`, but a sum may be regrouped into vector lanes, the same way on one CPU.

    Each caller optimises its copy of a function again, and a process runs whichever copy it met
    first. The second pass reorders how the lanes are added up, and later ones don't. So the
    function gets its second pass here, inside a wrapper, and all copies give the same bits.
    """
    in_lanes = called(function, fastmath={"reassoc", "nsz"}, forceinline=True)

    def wrapper(*arguments: Any) -> Any:
        return in_lanes(*arguments)

    wrapper.__module__, wrapper.__qualname__ = function.__module__, function.__qualname__
    return cast(Function, compiled(wrapper))
