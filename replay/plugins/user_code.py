"""A user's Python files as a value, so that a worker can import them without having them."""

import hashlib
import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_loader
from pathlib import Path
from types import ModuleType

from replay.plugins.origins import ROOT, is_installed, is_ours, name_clashes


@dataclass(frozen=True, eq=False)
class Sources(MetaPathFinder, SourceLoader):  # type: ignore[misc]
    """Modules by name, each with its path and content. It is its own importer."""

    files: dict[str, tuple[str, bytes]]

    @property
    def digest(self) -> str:
        return hashlib.sha256(
            b"\0".join(sorted(text for _, text in self.files.values()))
        ).hexdigest()

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name in self.files:
            return spec_from_loader(name, self)
        is_parent = any(each.startswith(f"{name}.") for each in self.files)
        return ModuleSpec(name, None, is_package=True) if is_parent else None

    def get_filename(self, name: str) -> str:
        return self.files[name][0]

    def get_data(self, path: str) -> bytes:
        return dict(self.files.values())[path]

    def load(self, name: str) -> ModuleType:
        sys.meta_path.insert(0, self)
        try:
            with _isolated_imports(lambda other, _: self.find_spec(other) is not None):
                return importlib.import_module(name)
        finally:
            sys.meta_path.remove(self)


@contextmanager
def _isolated_imports(
    is_selected: Callable[[str, ModuleType], bool],
) -> Iterator[dict[str, ModuleType]]:
    """Import such modules afresh, leaving `sys.modules` as it was. Collects those imported."""

    def remove_loaded() -> dict[str, ModuleType]:
        return {
            n: sys.modules.pop(n) for n, each in list(sys.modules.items()) if is_selected(n, each)
        }

    hidden = remove_loaded()
    fresh = dict[str, ModuleType]()
    try:
        yield fresh
    finally:
        fresh.update(remove_loaded())
        sys.modules.update(hidden)


def hidden_module(theirs: Path) -> Path | None:
    """A file in the user's package that one in ours of the same name would be taken for."""
    ours = {path.stem for path in (ROOT / theirs.name).glob("[!_]*")}
    return next((path for path in sorted(theirs.glob("[!_]*.py")) if path.stem in ours), None)


def gather(root: Path, load: Callable[[], ModuleType]) -> tuple[ModuleType, Sources]:
    """Call `load` with `root` on the path, and collect the files under it that get imported."""

    # While the user's package loads, it takes the name. Our modules are loaded already, and are
    # found by their full names.
    clashing = {name for name, path in name_clashes(root).items() if not hidden_module(path)} - {
        "spucb"
    }

    def is_selected(name: str, module: ModuleType) -> bool:
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if name in clashing:
            return True
        if not str(file).endswith(".py") or name == "__main__" or is_ours(str(file)):
            return False
        return str(file).startswith(str(root).rstrip("/") + "/") and not is_installed(str(file))

    sys.path.insert(0, str(root))
    # Python compares timestamps in whole seconds, so a quick edit could run as stale bytecode.
    wrote_bytecode = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        importlib.invalidate_caches()
        with _isolated_imports(is_selected) as imported:
            for name in clashing:
                if (root / name).is_dir() and not (root / name / "__init__.py").exists():
                    sys.modules[name] = ModuleType(name)  # Python prefers ours to a bare folder
                    sys.modules[name].__path__ = [str(root / name)]
            module = load()
    finally:
        sys.dont_write_bytecode = wrote_bytecode
        sys.path.remove(str(root))
    files = {name: getattr(each, "__file__", None) for name, each in imported.items()}
    paths = {name: file for name, file in files.items() if file and not is_ours(file)}
    return module, Sources({name: (path, Path(path).read_bytes()) for name, path in paths.items()})
