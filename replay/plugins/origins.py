"""Where a module comes from: this project, an installed library, or the user."""

import site
import sys
import sysconfig
from functools import cache
from pathlib import Path
from types import ModuleType

from policies.helpers.code_cache import PACKAGE

OUR_PACKAGES = ("spucb", "cluster", "replay", "policies")
ROOT = PACKAGE.parent.resolve()  # their parent folder, unless Ray shipped each by itself


@cache
def is_ours(file: str) -> bool:
    return any(Path(file).resolve().is_relative_to(ROOT / name) for name in OUR_PACKAGES)


@cache
def is_installed(file: str) -> bool:
    roots = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return any(Path(file).is_relative_to(root) for root in roots)


def is_users(module: ModuleType | str | None) -> bool:
    """Whether a module, or the one of that name, is a script, a notebook or a file beside them."""
    found = sys.modules.get(module) if isinstance(module, str) else module
    if found is None or found.__name__ == "__main__":
        return True
    file = vars(found).get("__file__")
    if file is None:
        return vars(found).get("__spec__") is None
    return file.endswith(".py") and not (is_installed(file) or is_ours(file))


def name_clashes(folder: Path) -> dict[str, Path]:
    """What in `folder` Python could take for a package of ours, by that package's name."""
    found = {}
    for name in OUR_PACKAGES:
        package = folder / name
        if is_ours(str(package)):
            continue
        if package.with_suffix(".py").is_file():
            found[name] = package.with_suffix(".py")
        elif any(package.glob("*.py")):
            found[name] = package
    return found
