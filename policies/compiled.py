"""The decorator for every compiled loop, and where its machine code is cached.

Numba keys its cache by a function's own file, so an upgrade that changes only a callee would leave
stale code in its callers. Our folder is named after all the compiled sources of this package
instead. The name holds no path, so a copy of the package on a worker node finds the code too.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import InTreeCacheLocator
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def cache_folder() -> Path | None:
    """The first writable of NUMBA_CACHE_DIR, the package's own cache and the user's."""
    package = Path(__file__).parent
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    digest = hashlib.sha256(b"".join(text for text in sources if b"@compiled" in text))
    chosen = [Path(folder)] if (folder := os.environ.get("NUMBA_CACHE_DIR")) else []
    for root in [*chosen, package / "__pycache__", user_cache_path("spucb")]:
        candidate = root / f"numba-{digest.hexdigest()[:16]}"
        try:
            candidate.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=candidate).close()
        except OSError:
            continue
        return candidate
    return None


class Locator(InTreeCacheLocator):
    """Points Numba at `cache_folder`."""

    def get_cache_path(self) -> str:
        return str(cache_folder())


def _compile(function: Function, fastmath: set[str] | bool) -> Function:
    config: Any = numba.config
    theirs, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{__name__}.Locator"
    try:
        options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        jit = numba.njit(cache=cache_folder() is not None, fastmath=fastmath, **options)
        return cast(Function, jit(function))
    finally:
        config.CACHE_LOCATOR_CLASSES = theirs


def compiled(function: Function) -> Function:
    """Compile on first use: cached, without the GIL, and with strict IEEE arithmetic."""
    return _compile(function, fastmath=False)


def compiled_sum(function: Function) -> Function:
    """Like `compiled`, but a sum may be regrouped into vector lanes, the same way on one CPU."""
    return _compile(function, fastmath={"reassoc", "nsz"})
