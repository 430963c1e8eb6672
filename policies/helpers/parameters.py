"""How a built-in policy declares its parameters: as checked fields of a dataclass."""

from typing import Annotated, TypeVar, dataclass_transform

from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
SampleLimit = Annotated[int, Field(ge=1, le=2**30)]

T = TypeVar("T")


@dataclass_transform(kw_only_default=True)
def parameters(cls: type[T]) -> type[T]:
    config = ConfigDict(extra="forbid", allow_inf_nan=False)
    return dataclass(cls, config=config, kw_only=True)  # type: ignore[return-value]
