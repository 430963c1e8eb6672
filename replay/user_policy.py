"""Loading a user's policy, and packing its code so that a worker needs none of the user's files."""

import hashlib
import importlib
import inspect
import site
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from policies.base import Planner, Policy
from policies.errors import InputError, suggest

OUR_PACKAGES = ("spucb", "cluster", "replay", "policies")


@dataclass(frozen=True)
class Code:
    pickled: bytes  # the class, by value
    digest: str  # of its file, and of the user's other files that it imports


def load(source: str, name: str, folder: Path) -> tuple[type, Code]:
    """The class `name` in a file or a module, as it is on disk now."""
    path = (folder / Path(source).expanduser()).resolve() if source.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"there is no file {path}. Check the path.")
    before, search = set(sys.modules), str(path.parent if path else folder.resolve())
    sys.path.insert(0, search)
    # Bytecode is checked by the second, so a quick edit could otherwise run as the old code.
    wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        module = _import(source, path)
        cls = getattr(module, name, None)
        if not isinstance(cls, type):
            classes = [key for key, value in vars(module).items() if isinstance(value, type)]
            raise InputError(f"{source} has no class {name}. {suggest(name, classes)}")
        return cls, capture(cls, [module, *(sys.modules[key] for key in set(sys.modules) - before)])
    finally:
        sys.dont_write_bytecode = wrote_bytecode
        sys.path.remove(search)
        for key in set(sys.modules) - before:
            if _is_users(sys.modules[key]):
                del sys.modules[key]


def _import(source: str, path: Path | None) -> ModuleType:
    importlib.invalidate_caches()
    try:
        if path is None:
            return importlib.import_module(source)
        module = sys.modules["spucb_user_policy"] = ModuleType("spucb_user_policy")
        module.__file__ = str(path)
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
        return module
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        own = [frame for frame in frames if "importlib" not in frame.filename]
        place = f" at {own[0].filename}, line {own[0].lineno}" if own else ""
        cure = "Fix it" if path else "Fix or install it, or give its path as file.py:Class"
        raise InputError(
            f"{source} can't be imported: {type(error).__name__}: {error}{place}. {cure}."
        ) from None


def _is_users(module: ModuleType) -> bool:
    """Whether this is a Python file that is neither installed nor ours."""
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    if not str(file).endswith(".py") or module.__name__.partition(".")[0] in OUR_PACKAGES:
        return False
    roots = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return not any(Path(str(file)).is_relative_to(root) for root in roots)


def _users_modules(start: Iterable[ModuleType]) -> dict[str, ModuleType]:
    """The user's own among `start`, and the user's modules that their globals lead to."""
    found: dict[str, ModuleType] = {}
    queue = list(start)
    while queue:
        module = queue.pop()
        if _is_users(module) and module.__name__ not in found:
            found[module.__name__] = module
            for value in vars(module).values():
                if inspect.isclass(value) or inspect.isfunction(value):
                    value = sys.modules.get(value.__module__)
                if isinstance(value, ModuleType):
                    queue.append(value)
    return found


def capture(cls: type, imported: Iterable[ModuleType] = ()) -> Code:
    """Check that `cls` is a policy, and pack it."""
    if not issubclass(cls, Planner | Policy):
        raise InputError(
            f"{cls.__name__} is not a policy. Derive it from spucb.Planner and write plan(), "
            "or from spucb.Policy and write select() and admit()."
        )
    if inspect.isabstract(cls):
        missing = " and ".join(f"{name}()" for name in sorted(cls.__abstractmethods__))
        raise InputError(f"{cls.__name__} lacks {missing}. Add it to the class.")
    home = sys.modules.get(cls.__module__)
    modules = _users_modules([*imported, *([home] if home else [])])
    by_value = [each for name, each in modules.items() if sys.modules.get(name) is each]
    for module in by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickled = cloudpickle.dumps(cls)
    except Exception as error:
        raise InputError(
            f"{cls.__name__} can't be sent to workers: {error}. "
            "Create such objects in start(), not at the top of the file."
        ) from None
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)

    files = {vars(each).get("__file__") for each in [*modules.values(), home] if each}
    sources = sorted(Path(file).read_bytes() for file in files if file and Path(file).is_file())
    # A class that was handed over, not loaded from disk, may differ from any file.
    contents = [*sources, cls.__qualname__.encode(), b"" if imported else pickled]
    return Code(pickled, hashlib.sha256(b"\0".join(contents)).hexdigest())


def bind(cls: type, given: dict[str, Any]) -> dict[str, Any]:
    """The parameters that `cls` will be built with: `given`, and its simple defaults."""
    signature = inspect.signature(cls)
    try:
        signature.bind(**given)
    except TypeError as error:
        unknown = [key for key in given if key not in signature.parameters]
        cure = suggest(unknown[0], signature.parameters) if unknown else "Add it as :key=value."
        raise InputError(f"{cls.__name__}(): {error}. {cure}") from None
    defaults = {name: each.default for name, each in signature.parameters.items()}
    return {k: v for k, v in defaults.items() if isinstance(v, int | float | str)} | given
