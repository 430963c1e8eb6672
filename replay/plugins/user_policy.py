"""Loading and checking a user's policy, and packing it for workers."""

import copy
import importlib
import inspect
import traceback
import uuid
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from policies.base import BasePolicy, Planner, Policy, Rule
from policies.helpers.errors import InputError, suggest
from policies.scheduler import Scheduler
from replay.plugins import copies
from replay.plugins.fingerprints import Fingerprint
from replay.plugins.origins import name_clashes
from replay.plugins.user_code import Sources, gather, hidden_module

_FILE_MODULE = "spucb_user_policy"


@dataclass(frozen=True)
class Code:
    """A class by its module and name; or a class or an instance from Python, pickled by value."""

    digest: str
    source: tuple[Sources, str, str] | bytes = field(compare=False)
    # Lets a worker recognise the code in a later task, and so load and compile it only once.
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    @property
    def cls(self) -> Any:
        loaded = _loaded(self)
        return loaded if isinstance(loaded, type) else type(loaded)

    @cached_property
    def may_draw(self) -> bool:
        """Whether it might use a global generator. Of an installed module, we can't tell."""
        source = self.source
        texts = [source] if isinstance(source, bytes) else [t for _, t in source[0].files.values()]
        return not texts or any(b"random" in text for text in texts)

    def build(self, parameters: dict[str, Any]) -> BasePolicy:
        loaded = _loaded(self)
        return loaded(**parameters) if isinstance(loaded, type) else copy.deepcopy(loaded)


@lru_cache(maxsize=256)
def _loaded(code: Code) -> Any:
    if isinstance(code.source, bytes):
        return cloudpickle.loads(code.source)
    sources, module, name = code.source
    return getattr(sources.load(module), name)


def load(source: str, name: str, folder: Path) -> tuple[type, Code]:
    """The class `name` in a file or a module, as it is on disk now."""
    path = (folder / Path(source).expanduser()).resolve() if source.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"there is no file {path}. Check the path.")
    clash = name_clashes(folder).get(source.partition(".")[0])
    if not path and clash and (hidden := hidden_module(clash)):
        raise InputError(
            f"{hidden} has the name of a module of spucb-replay. Rename it or its folder, or name "
            f"your policy by its file: {source.replace('.', '/')}.py:{name}."
        )
    try:
        if path:
            own = Sources({_FILE_MODULE: (str(path), path.read_bytes())})
            module, sources = gather(path.parent, partial(own.load, _FILE_MODULE))
            sources = Sources(sources.files | own.files)
        else:
            module, sources = gather(
                _root(source, folder), partial(importlib.import_module, source)
            )
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [f for f in frames if "importlib" not in f.filename and f.name == "<module>"]
        place = f" at {theirs[0].filename}, line {theirs[0].lineno}" if theirs else ""
        cure = "Fix it" if path else "Fix or install it, or give its path as file.py:Class"
        raise InputError(
            f"{source} can't be imported: {type(error).__name__}: {error}{place}. {cure}."
        ) from None
    if not isinstance(cls := getattr(module, name, None), type):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise InputError(f"{source} has no class {name}. {suggest(name, classes)}")
    _check(cls)
    digest = (sources if sources.files else _installed(module)).digest
    return cls, Code(digest, (sources, module.__name__, name))


def _root(module: str, folder: Path) -> Path:
    """Where a module's top package is: in `folder`, unless it is elsewhere on the path."""
    top = module.partition(".")[0]
    if not ((folder / top).is_dir() or (folder / f"{top}.py").is_file()) and (
        spec := find_spec(top)
    ):
        return Path([*(spec.submodule_search_locations or []), spec.origin or "."][0]).parent
    return folder.resolve()


def _installed(module: ModuleType) -> Sources:
    """Workers have an installed module themselves; its file only goes into the runs' ids."""
    file = vars(module).get("__file__")
    return Sources({"": (file, Path(file).read_bytes())} if file else {})


def _check(cls: type) -> None:
    if not issubclass(cls, Planner | Policy | Rule | Scheduler):
        raise InputError(
            f"{cls.__name__} is not a policy. Derive it from spucb.Planner and write plan(), "
            "or from spucb.Policy or spucb.Rule and write select() and admit(), "
            "or from spucb.Scheduler and write priority()."
        )
    if inspect.isabstract(cls):
        missing = " and ".join(f"{name}()" for name in sorted(vars(cls)["__abstractmethods__"]))
        raise InputError(f"{cls.__name__} lacks {missing}. Add it to the class.")


def capture(policy: type | BasePolicy) -> Code:
    """A class or an instance may differ from any file, so it is pickled as it is in memory."""
    cls = policy if isinstance(policy, type) else type(policy)
    _check(cls)
    try:
        fingerprint = Fingerprint(policy)
        try:
            pickled = copies.pickled(policy, fingerprint.modules)
        except Exception:  # a helper module that can't travel whole may be on the workers' path
            pickled = copies.pickled(policy, fingerprint.modules & {cls.__module__})
    except Exception as error:
        raise InputError(
            f"{cls.__name__} can't be sent to workers: {error}. Create such objects in start(), "
            "or put the class in a file and name it as file.py:Class."
        ) from None
    return Code(fingerprint.digest, pickled)


def arguments_of(policy: BasePolicy) -> dict[str, Any]:
    """The simple arguments of its constructor that an instance keeps under the same names."""
    kept = {
        name: getattr(policy, name, None) for name in inspect.signature(type(policy)).parameters
    }
    return {name: value for name, value in kept.items() if isinstance(value, int | float | str)}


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
