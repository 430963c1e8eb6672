"""Keeping machine code on disk, so that one process of a node compiles it, and only once.

Numba's own cache goes by a function's own file, so it would miss a change in a callee or a
constant. It also can't read a read-only folder, know a user's types again, or survive a damaged
file. Here, a file is named by a digest of all that its code depends on, and has a checksum. The
digest holds no path, so a copy of the package finds the code too.
"""

import hashlib
import os
import pickle
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import serialize, sigutils
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from platformdirs import user_cache_path

PACKAGE = Path(__file__).parents[1]
ROOTS = "SPUCB_COMPILED"  # hands the folders to processes whose HOME is another
_IMPORT = re.compile(
    r"^(?:from|import) ((?:policies|replay|cluster)\b[\w.]*)(?: import (\([^)]*|.*))?", re.M
)
_MOST_FILES = 1000  # of about 200 kB. Past that, those that were used longest ago are deleted.

# Always taken first. Otherwise two threads could take a file's lock and Numba's in opposite orders.
_COMPILER = threading.RLock()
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


def _is_writable(root: Path) -> bool:
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        return False
    return True


@cache
def cache_roots() -> list[Path]:
    """NUMBA_CACHE_DIR, the package's own cache and the user's, as far as the first writable one."""
    if handed := os.environ.get(ROOTS):
        return [Path(each) for each in handed.split(os.pathsep)]
    roots = [PACKAGE / "__pycache__", user_cache_path("spucb")]
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        roots.insert(0, Path(chosen).absolute())
    last = next((at for at, root in enumerate(roots) if _is_writable(root)), len(roots))
    return roots[: last + 1]


def cache_root() -> Path | None:
    """Where new code is kept."""
    return cache_roots()[-1] if _is_writable(cache_roots()[-1]) else None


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


@cache
def sources_of(module: str) -> str:
    """A digest of one of our modules, and of all ours that it imports, however indirectly."""
    found, reached = set[str](), {module}
    while new := reached - found:
        found |= new
        reached = reached.union(*map(_imported_by, new))
    return hashlib.sha256("".join(map(_source, sorted(found))).encode()).hexdigest()


def _described(kind: Any) -> Any:
    """A Numba type's name leaves out the names of a NamedTuple's fields."""
    kind = getattr(kind, "target", kind)  # of a reference
    if isinstance(kind, numba.types.BaseTuple):
        return getattr(kind, "fields", None), [_described(member) for member in kind]
    return str(kind)


def _name(dispatcher: Any, key: str, arguments: tuple[Any, ...]) -> Path:
    cpu = dispatcher.targetctx.codegen().magic_tuple()
    versions = sys.implementation.cache_tag, numba.__version__, sys.modules["numpy"].__version__
    settings = numba.config.OPT, numba.config.BOUNDSCHECK
    name = dispatcher.py_func.__qualname__
    facts = name, key, [_described(each) for each in arguments], cpu, versions, settings
    return Path("compiled", f"{name[:80]}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:32]}")


@global_compiler_lock
def _load(dispatcher: Any, name: Path, arguments: tuple[Any, ...]) -> bool:
    """Whether a sound file was found. Any other is as good as none."""
    context = dispatcher.targetctx
    context.refresh()
    for root in cache_roots():
        try:
            content = (root / name).read_bytes()
            if content[:32] != hashlib.sha256(content[32:]).digest():
                continue
            code = CompileResult._rebuild(context, *pickle.loads(content[32:]))
        except Exception:
            continue
        with suppress(OSError):
            (root / name).touch()
        # A user's NamedTuple is a new class in each process, and so a new type.
        code = code._replace(signature=code.signature.replace(args=arguments))
        context.insert_user_function(code.entry_point, code.fndesc, [code.library])
        dispatcher.add_overload(code)
        return True
    return False


def _save(code: Any, path: Path) -> None:
    """Call with the file's lock. If the code can't be kept, the next process compiles it too."""
    if code.library.has_dynamic_globals:  # such as the address of a large array
        return
    with suppress(Exception):
        content, draft = serialize.dumps(code._reduce()), path.with_name(f"{path.name}.draft")
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
        for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()


def keep_on_disk(dispatcher: Any, key: str | None) -> None:
    """Make a function load its code, or else compile it while the node's other processes wait.

    Locks are taken from caller to callee, so they can't deadlock. Loading needs none.
    """
    compile_here = dispatcher.compile

    def load_or_compile(signature: Any) -> Any:
        arguments = tuple(sigutils.normalize_signature(signature)[0])
        with _COMPILER, ExitStack() as stack:
            name = None if key is None else _name(dispatcher, key, arguments)
            if arguments in dispatcher.overloads or (name and _load(dispatcher, name, arguments)):
                return compile_here(signature)
            stack.enter_context(_announced())
            if name is None:
                return compile_here(signature)
            path = cache_roots()[-1] / name
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(path.with_name(f"{path.name}.lock")))
            if not _load(dispatcher, name, arguments):
                compile_here(signature)
                _save(dispatcher.overloads[arguments], path)
            return compile_here(signature)

    dispatcher.compile = load_or_compile
