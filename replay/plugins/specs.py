"""Policy SPECs: `name`, `name:key=value,key=value`, `file.py:Class` and `module:Class`."""

import dataclasses
import hashlib
import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from policies.base import BasePolicy
from policies.catalogue import BY_NAME, versions_behind
from policies.helpers.errors import InputError, suggest
from policies.scheduler import Scheduler
from replay.common import limits
from replay.plugins import user_policy

_USERS = re.compile(r"(?P<source>.+?\.py|[\w.]+):(?P<name>\w+)(?::(?P<parameters>.*))?")
_LIST = re.compile(r"(?<==)\s*\[([^\[\]]*)\](?=\s*(?:,|$))")

Spec = str | type | BasePolicy


@dataclass(frozen=True, eq=False)
class PolicySpec:
    label: str  # as typed
    name: str
    parameters: dict[str, Any]  # with the defaults filled in
    code: user_policy.Code | None = None  # of a user's own policy
    folder: Path | None = None  # that its SPEC is relative to; None for one given as an object

    @property
    def cls(self) -> type[BasePolicy]:
        return self.code.cls if self.code else BY_NAME[self.name]

    @property
    def digest(self) -> str:
        return self.digest_under(timed=False)

    def digest_under(self, timed: bool) -> str:
        """A digest of everything about the policy that affects a result."""
        facts: list[Any] = [self.name, self.parameters, self.code.digest if self.code else None]
        if versions := versions_behind(self.cls, timed):
            facts.append(versions)
        return hashlib.sha256(json.dumps(facts, sort_keys=True, default=repr).encode()).hexdigest()

    @property
    def clairvoyant(self) -> bool:
        return self.cls.clairvoyant

    @property
    def is_a_scheduler(self) -> bool:
        return issubclass(self.cls, Scheduler)

    @property
    def max_samples(self) -> int:
        """For planning memory. A user's policy is taken to keep as many as the paper's."""
        if self.code:
            return BasePolicy.max_samples
        return int(self.parameters.get("max_samples", BY_NAME[self.name].max_samples))

    def build(self) -> BasePolicy:
        """A new instance, for one run."""
        return self.code.build(self.parameters) if self.code else self.cls(**self.parameters)


def _label(name: str, parameters: dict[str, Any]) -> str:
    pairs = ",".join(f"{key}={value}" for key, value in parameters.items())
    return f"{name}:{pairs}" if pairs else name


def _from_python(policy: type | BasePolicy) -> PolicySpec:
    cls = policy if isinstance(policy, type) else type(policy)
    for name, built_in in BY_NAME.items():
        if cls is built_in:
            defaults, given = vars(built_in()), {} if policy is cls else vars(policy)
            changed = {
                key: given[key] for key in defaults if key in given and given[key] != defaults[key]
            }
            return parse_spec(_label(name, changed))
    code = user_policy.capture(policy)
    if isinstance(policy, type):
        return PolicySpec(cls.__name__, cls.__name__, user_policy.bind(cls, {}), code)
    parameters = user_policy.arguments_of(policy)
    return PolicySpec(_label(cls.__name__, parameters), cls.__name__, parameters, code)


def parse_specs(
    specs: Iterable[Spec], folder: Path, earlier: dict[str, PolicySpec] | None = None
) -> dict[str, PolicySpec]:
    """By label. A list of values makes a policy of each. Clashing labels are numbered."""
    found = dict(earlier or {})
    for given in specs:
        for each in _expanded(given) if isinstance(given, str) else [given]:
            spec = parse_spec(each, folder)
            label, number = spec.label, 1
            while label in found and found[label].digest != spec.digest:
                number += 1
                label = f"{spec.label} ({number})"
            found[label] = dataclasses.replace(spec, label=label)
    return found


def _expanded(spec: str) -> list[str]:
    """alpha=[0.01,0.1] stands for a SPEC with each value, and several lists for their grid."""
    pieces = _LIST.split(spec)  # the lists are at the odd places
    choices = [[piece] for piece in pieces]
    for at in range(1, len(pieces), 2):
        choices[at] = [value.strip() for value in pieces[at].split(",") if value.strip()]
    if not 0 < (count := math.prod(map(len, choices))) <= limits.POLICIES:
        raise InputError(
            f"Policy '{spec[:200]}' makes {count:,} policies. Give 1 to {limits.POLICIES:,}."
        )
    return ["".join(chosen) for chosen in product(*choices)]


def parse_spec(spec: Spec, folder: Path = Path()) -> PolicySpec:
    """Check a SPEC, whose file is relative to `folder`. A class or an instance will do too."""
    if not isinstance(spec, str):
        return _from_python(spec)
    label = spec.strip()
    if len(label) > 5 * limits.NAME_LENGTH:
        raise InputError(f"A policy SPEC may have {5 * limits.NAME_LENGTH} characters at most.")
    name, _, rest = (part.strip() for part in label.partition(":"))
    try:
        if name.lower() in BY_NAME:
            return PolicySpec(label, name.lower(), _checked(BY_NAME[name.lower()], _pairs(rest)))
        if users := _USERS.fullmatch(label):
            cls, code = user_policy.load(users["source"], users["name"], folder)
            given = {key: _literal(text) for key, text in _pairs(users["parameters"] or "").items()}
            return PolicySpec(label, users["name"], user_policy.bind(cls, given), code, folder)
    except InputError as error:
        raise InputError(f"Policy '{label}': {error}") from None
    raise InputError(
        f"Unknown policy '{name}'. {suggest(name, BY_NAME)} "
        "Name your own as path/to/file.py:Class or module:Class."
    )


def source_file(spec: str) -> Path | None:
    """Where a user's SPEC would have its code, relative to its folder."""
    if spec.partition(":")[0].strip().lower() in BY_NAME or not (found := _USERS.fullmatch(spec)):
        return None
    source = found["source"]
    return Path(source if source.endswith(".py") else source.partition(".")[0]).expanduser()


def _pairs(text: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in filter(str.strip, text.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise InputError(f"'{item}' isn't key=value. Write parameters as name:a=1,b=[2,3].")
        if key in pairs:
            raise InputError(f"{key} is given twice. Keep one.")
        pairs[key] = value
    return pairs


def _literal(text: str) -> Any:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def _checked(cls: Any, given: dict[str, str]) -> dict[str, Any]:
    known = [field.name for field in dataclasses.fields(cls)]
    for key in given:
        if key not in known:
            raise InputError(f"it has no parameter '{key}'. {suggest(key, known)}")
    try:
        return dataclasses.asdict(cls(**given))
    except ValidationError as error:
        key = str(error.errors()[0]["loc"][0])
        wanted = [each["msg"] for each in error.errors() if each["loc"][0] == key]
        cure = ", or ".join(text.removeprefix("Input should be ").split(",")[0] for text in wanted)
        raise InputError(f"{key}={given[key]} is not allowed. It should be {cure}.") from None
