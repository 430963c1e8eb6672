"""Experiment files: their keys, the built-in ones, and flags that replace their values."""

import re
import tomllib
from collections.abc import Iterable
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from policies.base import BasePolicy
from policies.helpers.errors import InputError, suggest
from replay.common import limits
from replay.common.keys import omit_if_default
from replay.scenarios.distributions import Distribution, DistributionOrNumber
from replay.sweeps.changes import changed
from replay.traces.reading import text
from replay.traces.settings import WINDOWS, Name, Sql, TraceSettings

_SHIPPED = Path(__file__).parents[1] / "experiments"
BUILT_IN = {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"))}

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


def _listed(value: Any) -> Any:
    """One value stands for a list of it."""
    many = isinstance(value, Iterable) and not isinstance(value, str | dict)
    items: list[Any] = []
    for item in value if many else [value]:
        if len(items) == limits.RUNS:
            raise ValueError(f"a sweep may have {limits.RUNS:,} runs at most; give fewer")
        items.append(item.item() if hasattr(item, "dtype") else item)
    if not items:
        raise ValueError("give at least one")
    return items


def _by_commas(value: Any) -> Any:
    """On the command line, 0.5,0.7 is two values."""
    pieces = (item.split(",") if isinstance(item, str) else [item] for item in _listed(value))
    return list(chain.from_iterable(pieces))


def _horizon(value: Any) -> Any:
    if str(value).strip().lower() == "all":
        return "all"
    whole = re.fullmatch(r"(\d{1,13})(\.0*)?", str(value).strip())
    if not whole or not 1 <= int(whole[1]) <= limits.HORIZON:
        raise ValueError(f'{value!r} is no horizon; give a whole number from 1 to 10^12, or "all"')
    return int(whole[1])


def _policy(value: Any) -> Any:
    if not isinstance(value, str | type | BasePolicy):
        raise ValueError(
            f"{value!r:.80} is no policy; give a SPEC, or a policy's class or instance"
        )
    return value


def listed_policies(value: Any) -> list[Any]:
    try:
        return [_policy(each) for each in _listed(value)]
    except ValueError as error:
        raise InputError(f"--add-policy: {error}.") from None


def _seeds(value: Any) -> list[int]:
    ranges = []
    for part in ",".join(map(str, _listed(value))).split(","):
        found = re.fullmatch(r"\s*(\d{1,19})(?:\.0)?\s*(?:[-\u2013]\s*(\d{1,19}))?\s*", part)
        if not found or not int(found[1]) <= int(found[2] or found[1]) <= limits.SEED:
            raise ValueError(
                f"{part!r} is no seed or rising range; write them like 1-50 or 1,4,7-9"
            )
        ranges.append(range(int(found[1]), int(found[2] or found[1]) + 1))
    if (count := sum(each.stop - each.start for each in ranges)) > limits.RUNS:
        raise ValueError(f"{count:,} seeds are past the limit of {limits.RUNS:,} runs; give fewer")
    return [seed for each in ranges for seed in each]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Quote(_Table):
    """What policies see of a request before it is served, if its outcome is late."""

    reward: Sql = "1"
    use: dict[Name, Sql] = {}


class TraceConfiguration(_Table):
    name: Name
    reward: Sql
    noise: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0.0
    floor: Annotated[float, Field(allow_inf_nan=False)] | None = None
    use: dict[Name, Sql] = {}
    duration: Sql | None = omit_if_default()
    quote: Quote | None = omit_if_default()


class SyntheticConfiguration(_Table):
    name: Name
    reward: DistributionOrNumber
    use: Annotated[
        dict[Name, DistributionOrNumber], Field(min_length=1, max_length=limits.RESOURCES)
    ]
    duration: DistributionOrNumber | None = omit_if_default()
    estimate: DistributionOrNumber | None = omit_if_default()

    @model_validator(mode="after")
    def _amounts_are_not_negative(self) -> Self:
        uses = {f"use.{name}": law for name, law in self.use.items()}
        for key, law in {
            **uses,
            "duration": self.duration,
            "estimate": self.estimate,
        }.items():
            if law and law.lowest < 0:
                raise ValueError(f"{key} can be negative; add clip = [0, inf]")
        return self


class Budget(_Table):
    per_period: dict[Name, Positive] = {}
    total: dict[Name, Positive] = {}


class QueueSettings(_Table):
    scheduler: str = "easy"
    patience: Sql | None = None
    short: Positive = 10.0
    depth: Annotated[int, Field(ge=1, le=limits.HORIZON)] = 10_000


class Experiment(_Table):
    """The keys that experiments on traces and on synthetic scenarios share."""

    name: Name
    description: str = ""
    invented: str | None = omit_if_default()  # see `replay.sweeps.invented`
    horizon: Annotated[
        list[Annotated[Any, BeforeValidator(_horizon)]], BeforeValidator(_listed)
    ] = ["all"]
    seeds: Annotated[list[int], BeforeValidator(_seeds)] = list(range(1, 11))
    rho: Annotated[list[Positive], BeforeValidator(_by_commas)] = [1.0]
    policies: Annotated[
        list[Annotated[Any, BeforeValidator(_policy)]], BeforeValidator(_listed)
    ] = ["adaptive"]
    r_max: Positive | None = None
    a_max: Positive | None = None
    budget: Budget = Budget()
    capacity: dict[Name, Positive] | None = omit_if_default()
    queue: QueueSettings | None = omit_if_default()

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_a_queue(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or keys.get("queue") is None:
            return keys
        defaults: dict[str, Any] = {"policies": ["easy", "adaptive-queue"]}
        return defaults | ({"configuration": []} if "trace" in keys else {}) | keys

    @field_validator("configuration", mode="before", check_fields=False)
    @classmethod
    def _named_once(cls, tables: Any, info: ValidationInfo) -> Any:
        if tables == [] and info.data.get("queue") and info.data.get("trace"):
            return tables
        if not isinstance(tables, list) or not 1 <= len(tables) <= limits.CONFIGURATIONS:
            raise ValueError(f"give 1 to {limits.CONFIGURATIONS} [[configuration]] tables")
        names = [str(table.get("name")).strip() for table in tables if isinstance(table, dict)]
        if twice := [name for name in names if names.count(name) > 1 and name != "None"]:
            raise ValueError(f"two are named '{twice[0]}'; give each its own name")
        return tables


class TraceExperiment(Experiment):
    trace: TraceSettings
    configuration: list[TraceConfiguration]

    @property
    def configurations(self) -> list[TraceConfiguration]:
        """A queue needs none. Then every job earns alike, for the policies that ask."""
        return self.configuration or [TraceConfiguration(name="as asked", reward="1")]


class SyntheticExperiment(Experiment):
    arrival_rate: Positive | None = omit_if_default()
    configuration: list[SyntheticConfiguration]


_FLAGS = {"policies": "--policy", "seeds": "--seeds", "rho": "--rho", "horizon": "--horizon"}


def find_experiment(experiment: str | PathLike[str]) -> Path:
    if isinstance(experiment, str) and experiment.lower() in BUILT_IN:
        return BUILT_IN[experiment.lower()]
    if (path := Path(experiment).expanduser()).is_file():
        return path
    raise InputError(
        f"'{experiment}' is not a built-in experiment, a file or a results folder. "
        f"{suggest(str(experiment), BUILT_IN)}"
    )


def _lowered(table: Any, path: Path) -> Any:
    """A table whose keys are ours, not the user's names, in lower case."""
    if not isinstance(table, dict):
        return table
    lowered = {key.strip().lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"{path}: a key is given twice, in different case, among {list(table)}.")
    return lowered


def _read(path: Path, notes: list[str]) -> dict[str, Any]:
    cure = "Give a trace with --trace, or write an experiment for it with `spucb init TRACE`."
    try:
        if path.stat().st_size > limits.EXPERIMENT_BYTES or path.suffix.lower() == ".csv":
            raise InputError(f"{path} is not an experiment file of at most 1 MiB. {cure}")
        blocks = text.blocks([path.read_bytes()], str(path), None, notes)
        source = b"".join(block for _, _, block in blocks).decode()
        data = _lowered(tomllib.loads(source), path)
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in straight double quotes, a Windows "
            "path in single quotes, and write numbers with a decimal point."
        ) from None
    if not data:
        raise InputError(f"{path} is empty. `spucb init` writes an experiment file to start from.")
    for key in {"trace", "budget", "queue"} & set(data):
        data[key] = _lowered(data[key], path)
    if isinstance(data.get("configuration"), list):
        data["configuration"] = [_lowered(table, path) for table in data["configuration"]]
        for table in data["configuration"]:
            if isinstance(table, dict) and "quote" in table:
                table["quote"] = _lowered(table["quote"], path)
    return data


def load_experiment(
    path: Path, flags: dict[str, Any], notes: list[str]
) -> TraceExperiment | SyntheticExperiment:
    """Read and check the file at `path`. The `flags` that aren't None replace its values."""
    return checked_experiment({"name": path.stem} | _read(path, notes), flags, path)


def checked_experiment(
    keys: dict[str, Any], flags: dict[str, Any], path: Path
) -> TraceExperiment | SyntheticExperiment:
    flags = {key: value for key, value in flags.items() if value is not None}
    of_the_trace = {key: flags.pop(key) for key in ("window", "rows") if key in flags}
    changes = flags.pop("set", {})
    data = changed(keys, changes) | flags
    if (window := of_the_trace.get("window", "first")) not in WINDOWS:
        raise InputError(f"--window: there is no '{window}'. {suggest(str(window), WINDOWS)}")
    if isinstance(data.get("trace"), dict):
        data["trace"] = data["trace"] | of_the_trace
    elif needless := [f"--{key}" for key, value in of_the_trace.items() if value != "first"]:
        raise InputError(
            f"{data['name']} is synthetic, so each seed draws anew. Drop {needless[0]}."
        )
    try:
        return (TraceExperiment if "trace" in data else SyntheticExperiment).model_validate(data)
    except ValidationError as error:
        # A misspelt key also makes its right spelling missing; name the cause.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        top = str(first["loc"][0]) if first["loc"] else ""
        key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in first["loc"])[1:]
        where = _FLAGS[top] if top in flags else f"{path}: {top if top in _FLAGS else key}"
        if key == "trace.rows" and "rows" in of_the_trace:
            where = "--rows"
        elif any(each.lower().startswith(top) for each in changes) and top not in flags:
            where += ", after --set"
        raise InputError(f"{where}: {_explain(first, 'trace' in data)}") from None


def _explain(error: Any, has_trace: bool) -> str:
    *parents, last = [part for part in error["loc"] if isinstance(part, str)]
    if last == "quote" and not has_trace:
        return "quotes need a trace. Add a [trace] table with delay = 0, or drop this key."
    if last == "quote" and error["type"] == "model_type":
        return 'give the quote of each budget, as in quote.use = { dollars = "0.01" }.'
    if error["type"] == "extra_forbidden":
        inner: type[BaseModel] = TraceConfiguration if has_trace else SyntheticConfiguration
        models: dict[str, type[BaseModel]] = {
            "": TraceExperiment,
            "trace": TraceSettings,
            "budget": Budget,
            "queue": QueueSettings,
            "configuration": inner,
            "configuration.quote": Quote,
        }
        model = models.get(".".join(parents), Distribution)
        keys = [*model.model_fields, *([] if parents or has_trace else ["arrival_rate"])]
        return f"unknown key '{last}'. {suggest(last, keys)}"
    if error["type"] == "missing":
        return "this key is missing; add it."
    if error["type"] == "value_error":
        return str(error["ctx"]["error"]).rstrip(".") + "."
    if error["type"] == "model_type" and parents[:1] == ["configuration"]:
        return "give a number or a distribution; an expression needs a [trace] table."
    positive = "must be positive" if error["type"] == "greater_than" else None
    return (
        f"{positive or error['msg'].replace('Input should', 'must')}; got {error['input']!r:.80}."
    )
