"""How a built-in policy declares its parameters: as checked fields of a dataclass."""

from collections.abc import Sequence
from typing import Annotated, TypeVar, dataclass_transform

from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass

from policies.helpers.errors import InputError, suggest

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
SampleLimit = Annotated[int, Field(ge=1, le=2**30)]

T = TypeVar("T")


@dataclass_transform(kw_only_default=True)
def parameters(cls: type[T]) -> type[T]:
    config = ConfigDict(extra="forbid", allow_inf_nan=False)
    return dataclass(cls, config=config, kw_only=True)  # type: ignore[return-value]


def configuration_index(name: str | None, names: Sequence[str]) -> int:
    """What the parameter `configuration` means: a name, a number from 0, or by default 0."""
    if name is None:
        return 0
    if name in names:
        return names.index(name)
    if name.isdecimal() and int(name) < len(names):
        return int(name)
    raise InputError(f"there is no configuration '{name}'. {suggest(name, names)}")
