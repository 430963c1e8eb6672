"""Coexisting with a user's policies.py, cluster.py or replay.py, or a folder of such a name.

Python finds a loaded module by its full name, without looking at its package. So once our
submodules are loaded, the user's module can have the short name.
"""

import importlib
import sys
from collections.abc import Callable
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from pkgutil import iter_modules
from types import ModuleType
from typing import Any

_ROOT = Path(__file__).resolve().parents[1]
_PACKAGES = ("policies", "replay", "cluster")


def _is_ours(name: str, spec: ModuleSpec | None) -> bool:
    origin = Path(spec.origin).resolve() if spec and spec.origin else None
    return origin == _ROOT / name / "__init__.py"


def _loaded(spec: ModuleSpec | None) -> ModuleType:
    assert spec and spec.loader
    module = sys.modules[spec.name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _submodules(name: str) -> set[str]:
    return {each.name for each in iter_modules([str(_ROOT / name)])}


def _forwarding(name: str, theirs: ModuleSpec) -> Callable[[str], Any]:
    """For a `from policies import Mine` that comes after our package has taken the name."""

    @cache
    def module() -> ModuleType:
        return _loaded(spec_from_file_location(f"users_{name}", theirs.origin))

    def attribute(wanted: str) -> Any:
        is_module = any(each.name == wanted for each in iter_modules(sys.modules[name].__path__))
        if wanted.startswith("__") or is_module or theirs.origin is None:
            raise AttributeError(f"module '{name}' has no attribute '{wanted}'")
        return getattr(module(), wanted)

    return attribute


@cache
def resolve_name_clashes() -> None:
    """Call before importing our other packages. Without a clash of names, it loads nothing."""
    imported: dict[str, ModuleType] = {}
    for name in _PACKAGES:
        module = sys.modules.get(name)
        theirs = module.__spec__ if module else PathFinder.find_spec(name)
        if not (module or theirs) or _is_ours(name, theirs) or not (_ROOT / name).is_dir():
            continue
        if module:
            imported[name] = sys.modules.pop(name)
        ours = _loaded(spec_from_file_location(name, _ROOT / name / "__init__.py"))
        if theirs and not module:
            vars(ours)["__path__"] += theirs.submodule_search_locations or []
            vars(ours)["__getattr__"] = _forwarding(name, theirs)
    try:
        for name, module in imported.items():
            _refuse_shared_names(name, module)
        for name in imported:
            for room in _submodules(name):
                importlib.import_module(f"{name}.{room}")
    finally:
        sys.modules.update(imported)


def _refuse_shared_names(name: str, theirs: ModuleType) -> None:
    folders = list(vars(theirs).get("__path__", []))
    for each in iter_modules(folders):
        if each.name in _submodules(name):
            raise ImportError(
                f"{Path(folders[0], each.name)}.py clashes with {name}.{each.name} of "
                f"spucb-replay. Rename that file, or its folder {name}."
            )
