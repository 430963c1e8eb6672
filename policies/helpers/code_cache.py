"""Where machine code is cached, and which process of a node compiles it.

Numba keys its cache by a function's own file, so an upgrade that changes only a callee or a
constant would leave stale code in its callers. Our folders are named after that file and all that
it imports of ours, however indirectly. A name holds no path, so a copy of the package finds the
code too.
"""

import hashlib
import inspect
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from llvmlite import binding
from numba.core.caching import InTreeCacheLocator
from platformdirs import user_cache_path

PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(
    r"^(?:from|import) ((?:policies|replay|cluster)\b[\w.]*)(?: import (\([^)]*|.*))?", re.M
)

_listeners: list[Callable[[bool], None]] = []
_depth = 0  # how many compilations are nested: a caller's includes its callees'


def is_compiling() -> bool:
    """Whether this process is compiling, or waiting for another that is."""
    return _depth > 0


@contextmanager
def on_compiling(listener: Callable[[bool], None]) -> Iterator[None]:
    """Call `listener` with each change of `is_compiling`."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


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
def _source(module: str) -> str:
    """Empty for a name that is no module, and for a top package, whose name a user's may share."""
    file = getattr(sys.modules.get(module), "__file__", None) if "." in module else None
    return Path(file).read_text(encoding="utf-8") if file else ""


@cache
def _imported_by(module: str) -> set[str]:
    names = set()
    for parent, members in _IMPORT.findall(_source(module)):
        names |= {parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))}
    return set(filter(_source, names))


def modules_read_by(function: Callable[..., Any]) -> set[str]:
    """The modules whose code it may use. The engine's loop has a rule's methods in its closure."""
    held = filter(inspect.isfunction, (cell.cell_contents for cell in function.__closure__ or ()))
    found = set[str]()
    reached = {each.__module__ for each in (function, *held)}
    while new := reached - found:
        found |= new
        reached = reached.union(*map(_imported_by, new))
    return found


def folder_of(function: Callable[..., Any]) -> Path:
    sources = "".join(map(_source, sorted(modules_read_by(function))))
    return Path(f"{cache_root()}/numba-{hashlib.sha256(sources.encode()).hexdigest()[:16]}")


class Locator(InTreeCacheLocator):
    """Points Numba at our folder for a function."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)
        self._folder = str(folder_of(function))

    def get_cache_path(self) -> str:
        return self._folder


def _digest(text: object) -> str:
    return hashlib.sha256(str(text).encode()).hexdigest()[:16]


@cache
def _platform() -> str:
    """The Python, Numba and CPU, for each of which Numba keeps separate code."""
    config: Any = numba.config
    cpu = config.CPU_NAME or binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    return _digest([sys.implementation.cache_tag, numba.__version__, cpu])


def is_cached(compiled: Callable[..., Any]) -> bool:
    """Whether it has been compiled for at least one signature."""
    function = inspect.unwrap(compiled)
    return any(folder_of(function).glob(f"{function.__qualname__}-{_platform()}-*.done"))


@contextmanager
def compile_lock(function: Callable[..., Any], signature: object) -> Iterator[None]:
    """Make the node's other processes wait while this one compiles, so that they need only load.

    Locks are taken from caller to callee, so they can't deadlock. Loading needs none.
    """
    folder, name = folder_of(function), function.__qualname__
    done = folder / f"{name}-{_platform()}-{_digest(signature)}.done"
    if done.exists():
        yield
        return
    folder.mkdir(parents=True, exist_ok=True)
    with _announced(), FileLock(folder / f"{name}.lock"):
        yield
        done.touch()


@contextmanager
def _announced() -> Iterator[None]:
    global _depth
    _depth += 1
    try:
        for listener in _listeners if _depth == 1 else ():
            listener(True)
        yield
    finally:
        _depth -= 1
        for listener in _listeners if _depth == 0 else ():
            listener(False)
