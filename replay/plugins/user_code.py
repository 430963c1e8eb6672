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

from replay.plugins.homes import ROOT, is_installed, is_ours, namesakes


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
            with _apart(lambda other, _: self.find_spec(other) is not None):
                return importlib.import_module(name)
        finally:
            sys.meta_path.remove(self)


@contextmanager
def _apart(is_theirs: Callable[[str, ModuleType], bool]) -> Iterator[dict[str, ModuleType]]:
    """Import such modules afresh, leaving `sys.modules` as it was. Collects those imported."""

    def take() -> dict[str, ModuleType]:
        return {
            n: sys.modules.pop(n) for n, each in list(sys.modules.items()) if is_theirs(n, each)
        }

    hidden = take()
    fresh = dict[str, ModuleType]()
    try:
        yield fresh
    finally:
        fresh.update(take())
        sys.modules.update(hidden)


def hidden_module(theirs: Path) -> Path | None:
    """A file in the user's package that one in ours of the same name would be taken for."""
    ours = {path.stem for path in (ROOT / theirs.name).glob("[!_]*")}
    return next((path for path in sorted(theirs.glob("[!_]*.py")) if path.stem in ours), None)


def gather(root: Path, load: Callable[[], ModuleType]) -> tuple[ModuleType, Sources]:
    """Call `load` with `root` on the path, and collect the files under it that get imported."""

    # While theirs loads, it has the name. What it needs of ours is loaded, and found by full names.
    lent = {name for name, path in namesakes(root).items() if not hidden_module(path)} - {"spucb"}

    def is_theirs(name: str, module: ModuleType) -> bool:
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if name in lent:
            return True
        if not str(file).endswith(".py") or name == "__main__" or is_ours(str(file)):
            return False
        return str(file).startswith(str(root).rstrip("/") + "/") and not is_installed(str(file))

    sys.path.insert(0, str(root))
    # Bytecode is checked by the second, so a quick edit could otherwise run as the old code.
    wrote_bytecode = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        importlib.invalidate_caches()
        with _apart(is_theirs) as imported:
            for name in lent:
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
