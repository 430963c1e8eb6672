"""Policy SPECs: `name`, `name:key=value,key=value`, `file.py:Class` and `module:Class`."""

import dataclasses
import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from policies.base import BasePolicy
from policies.catalogue import POLICIES, versions_behind
from policies.helpers.errors import InputError, suggest
from replay.common import limits
from replay.plugins import user_policy

_USERS = re.compile(r"(?P<source>.+?\.py|[\w.]+):(?P<name>\w+)(?::(?P<parameters>.*))?")


@dataclass(frozen=True, eq=False)
class PolicySpec:
    label: str  # as typed
    name: str
    parameters: dict[str, Any]  # with the defaults filled in
    code: user_policy.Code | None = None  # of a user's own policy

    @property
    def cls(self) -> type[BasePolicy]:
        return self.code.cls if self.code else POLICIES[self.name]

    @property
    def digest(self) -> str:
        """Of all about the policy that decides a result."""
        facts: list[Any] = [self.name, self.parameters, self.code.digest if self.code else None]
        if versions := versions_behind(self.cls):
            facts.append(versions)
        return hashlib.sha256(json.dumps(facts, sort_keys=True, default=repr).encode()).hexdigest()

    @property
    def clairvoyant(self) -> bool:
        return self.cls.clairvoyant

    @property
    def max_samples(self) -> int:
        """For planning memory. A user's policy is taken to keep as many as the paper's."""
        if self.code:
            return BasePolicy.max_samples
        return int(self.parameters.get("max_samples", POLICIES[self.name].max_samples))

    def build(self) -> BasePolicy:
        """A new instance, for one run."""
        return self.cls(**self.parameters)


def parse_spec(spec: str | type, folder: Path = Path()) -> PolicySpec:
    """Check a SPEC, whose file is relative to `folder`. From Python, a class will do too."""
    if isinstance(spec, type):
        for name, built_in in POLICIES.items():
            if spec is built_in:
                return parse_spec(name)
        code = user_policy.capture(spec)
        return PolicySpec(spec.__name__, spec.__name__, user_policy.bind(spec, {}), code)
    label = spec.strip()
    if len(label) > 5 * limits.NAME_LENGTH:
        raise InputError(f"A policy SPEC may have {5 * limits.NAME_LENGTH} characters at most.")
    name, _, rest = (part.strip() for part in label.partition(":"))
    try:
        if name.lower() in POLICIES:
            return PolicySpec(label, name.lower(), _checked(POLICIES[name.lower()], _pairs(rest)))
        if users := _USERS.fullmatch(label):
            cls, code = user_policy.load(users["source"], users["name"], folder)
            given = {key: _literal(text) for key, text in _pairs(users["parameters"] or "").items()}
            return PolicySpec(label, users["name"], user_policy.bind(cls, given), code)
    except InputError as error:
        raise InputError(f"Policy '{label}': {error}") from None
    raise InputError(
        f"Unknown policy '{name}'. {suggest(name, POLICIES)} "
        "Name your own as path/to/file.py:Class or module:Class."
    )


def _pairs(text: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in filter(str.strip, text.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise InputError(f"'{item}' isn't key=value. Write parameters as name:a=1,b=2.")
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
