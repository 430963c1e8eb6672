"""The distributions that a synthetic scenario's TOML can name, each drawn by its quantile."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from policies.helpers.arrays import Floats
from replay.common.keys import omit_if_default

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Pair = tuple[Number, Number]
End = Annotated[float, Field(strict=True)]


class Distribution(BaseModel):
    """One of `constant`, `uniform` = [low, high], `normal` = [mean, sd] and `exponential` = mean.

    `clip` = [low, high] moves values onto the limits; `truncate` conditions a normal on them.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, ser_json_inf_nan="constants")

    constant: Number | None = None
    uniform: Pair | None = None
    normal: Pair | None = None
    exponential: Annotated[Number, Field(gt=0)] | None = omit_if_default()
    clip: tuple[End, End] | None = None
    truncate: tuple[End, End] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.constant, self.uniform, self.normal, self.exponential].count(None) != 3:
            raise ValueError(
                "give one of normal = [mean, sd], uniform = [low, high], exponential = mean and "
                "constant = value"
            )
        if self.normal and self.normal[1] <= 0:
            raise ValueError("the sd of a normal must be positive; for no spread, give a number")
        for name in ("uniform", "clip", "truncate"):
            if (ends := getattr(self, name)) and not ends[0] < ends[1]:
                raise ValueError(f"{name} = [low, high] needs low < high")
        if self.truncate and (self.clip or not self.normal):
            raise ValueError("truncate goes with normal, and in place of clip")
        if self.truncate and not np.isfinite(self.quantile(np.array([1e-16, 1 - 1e-16]))).all():
            raise ValueError("truncate leaves nothing of this normal; move the limits nearer")
        return self

    @property
    def lowest(self) -> float:
        low = -math.inf
        if self.uniform:
            low = self.uniform[0]
        elif self.exponential:
            low = 0.0
        elif self.constant is not None:
            low = self.constant
        return float(self._within_limits(np.array(low)))

    def _within_limits(self, values: Floats) -> Floats:
        if ends := self.clip or self.truncate:
            return np.clip(values, ends[0], ends[1])
        return values

    def quantile(self, levels: Floats) -> Floats:
        """The values at `levels`, which lie strictly between 0 and 1."""
        if self.uniform:
            values = self.uniform[0] + levels * (self.uniform[1] - self.uniform[0])
        elif self.exponential:
            values = -self.exponential * np.log1p(-levels)
        elif self.normal:
            from scipy.special import ndtr, ndtri  # slow to load, and a trace needs neither

            mean, sd = self.normal
            low, high = (np.array(self.truncate or (-math.inf, math.inf)) - mean) / sd
            if low > 0:  # digits are kept in the left tail, so work there
                sd, low, high, levels = -sd, -high, -low, 1 - levels
            values = mean + sd * ndtri(ndtr(low) + levels * (ndtr(high) - ndtr(low)))
            if not np.isfinite(values).all():
                return values
        else:
            values = np.full(len(levels), self.constant, np.float64)
        return self._within_limits(values)


def _number_is_constant(value: Any) -> Any:
    return {"constant": value} if isinstance(value, int | float) else value


DistributionOrNumber = Annotated[Distribution, BeforeValidator(_number_is_constant)]
