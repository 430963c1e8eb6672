"""The decorators for all compiled code, and where its machine code is cached.

Numba keys its cache by a function's own file, so an upgrade that changes only a callee would leave
stale code in its callers. Our folders are named after all the sources that a function may call
into instead. A name holds no path, so a copy of the package on a worker node finds the code too.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import InTreeCacheLocator
from numba.extending import register_jitable
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])

PACKAGE = Path(__file__).parents[1]
_HAS_COMPILED_CODE = re.compile(rb"@(compiled|inlined|intrinsic)|\bRule\b")
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def cache_root() -> Path | None:
    """The first writable of NUMBA_CACHE_DIR, the package's own cache and the user's."""
    roots = [PACKAGE / "__pycache__", user_cache_path("spucb")]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots.insert(0, Path(chosen))
    for root in roots:
        try:
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
        except OSError:
            continue
        return root
    return None


@cache
def digest_of_code(room: Path) -> str:
    """Of the compiled sources in the folder `room`, and of those that they may call."""
    below = PACKAGE / "helpers" if room.is_relative_to(PACKAGE) else PACKAGE
    sources = [path.read_bytes() for path in {*room.glob("*.py"), *below.rglob("*.py")}]
    called = [text for text in sources if _HAS_COMPILED_CODE.search(text)]
    return hashlib.sha256(b"".join(sorted(called))).hexdigest()[:16]


class Locator(InTreeCacheLocator):
    """Points Numba at our folder for a function."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)
        self._folder = f"{cache_root()}/numba-{digest_of_code(Path(file).parent)}"

    def get_cache_path(self) -> str:
        return self._folder


def compiled(function: Function, cached: bool = True, **options: Any) -> Function:
    """Compile on first use: cached, without the GIL, and with strict IEEE arithmetic."""
    config: Any = numba.config
    theirs = config.CACHE_LOCATOR_CLASSES
    config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"
    try:
        jit = numba.njit(cache=cached and cache_root() is not None, **_OPTIONS, **options)
        return cast(Function, jit(function))
    finally:
        config.CACHE_LOCATOR_CLASSES = theirs


def compiled_sum(function: Function) -> Function:
    """Like `compiled`, but a sum may be regrouped into vector lanes, the same way on one CPU."""
    return compiled(function, fastmath={"reassoc", "nsz"})


def inlined(function: Function, **options: Any) -> Function:
    """A step of a hot loop, compiled into its callers. Called from Python, it is plain Python."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS, **options)(function))
