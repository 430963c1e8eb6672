"""The `[trace]` table of an experiment file."""

import codecs
import re
import unicodedata
from fractions import Fraction
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from policies.helpers.errors import InputError, suggest
from replay.common import limits
from replay.common.keys import omit_if_default
from replay.traces.formats import FORMATS, Format


def _printable(name: str) -> str:
    if not name.strip() or len(name) > limits.NAME_LENGTH:
        raise ValueError(f"give a name of 1 to {limits.NAME_LENGTH} characters")
    if any(unicodedata.category(character) == "Cc" for character in name):
        raise ValueError("remove the line break or control character from this name")
    return name.strip()


def _number_is_text(value: Any) -> Any:
    return repr(value) if type(value) in (int, float) else value


Window = Literal["first", "random", "disjoint", "shuffled"]
WINDOWS = get_args(Window)
Name = Annotated[str, AfterValidator(_printable)]
Sql = Annotated[str, BeforeValidator(_number_is_text)]


class TraceSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    path: str | None = None
    synthetic_rows: Annotated[int, Field(ge=1, le=10**9)] | None = None
    format: str | None = None
    time: Sql | None = None
    where: dict[Name, Sql] | None = None  # the reason for a drop, and the condition to be kept
    resources: dict[Name, Sql] | None = None
    duration: Sql | Literal[True] | None = omit_if_default()  # true: the format's
    estimate: Sql | None = omit_if_default()
    wait: Sql | None = omit_if_default()
    speedup: Annotated[float, Field(gt=0, allow_inf_nan=False)] = omit_if_default(1.0)
    rows: str | None = omit_if_default()  # of the kept ones; `start` counts from their first
    start: Annotated[int, Field(ge=0, le=limits.HORIZON)] = 0
    window: Window = omit_if_default("first")
    history: Annotated[int, Field(ge=0, le=limits.HORIZON)] = omit_if_default(0)
    seasons: Annotated[int, Field(ge=1)] | None = omit_if_default()
    group: Sql | None = omit_if_default()
    context: Sql | None = omit_if_default()
    delay: Annotated[int, Field(ge=0, le=limits.HORIZON)] | None = omit_if_default()
    served_by: Sql | None = omit_if_default()
    # For files that leave these open.
    member: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dates: Literal["day-first", "month-first"] | None = None

    def completed(self, format: Format | None) -> Self:
        """With the expressions of the declared `format` for its resources and its duration."""
        resources = self.resources or (format.resources if format else {})
        duration, estimate = self.duration, self.estimate
        if duration is True:
            if not (format and format.duration):
                needed = "Elapsed, or Start and End" if format else "a trace.format"
                raise InputError(
                    f'trace.duration = true needs {needed}. Give an expression: "end - start".'
                )
            duration, estimate = format.duration, estimate or format.estimate
        return self.model_copy(
            update={"resources": resources, "duration": duration, "estimate": estimate}
        )

    def span(self, kept: int) -> tuple[int, int]:
        """Where `rows` begin and end among so many `kept` ones."""

        def place(text: str, default: int) -> int:
            if text.endswith("%"):
                return kept * Fraction(text[:-1]) // 100
            return min(int(text), kept) if text else default

        first, _, stop = (self.rows or "").partition(":")
        return place(first, 0), place(stop, kept)

    def named_resources(self) -> dict[str, str]:
        """Of completed settings."""
        resources = self.resources or {}
        if not 1 <= len(resources) <= limits.RESOURCES:
            raise InputError(
                f"trace.resources needs 1 to {limits.RESOURCES} resources, such as "
                f'{{ cpu = "cores", mem = "bytes / 1e9" }}; it has {len(resources)}.'
            )
        return resources

    @model_validator(mode="before")
    @classmethod
    def _start_after_the_history(cls, table: Any) -> Any:
        if isinstance(table, dict) and type(rows := table.get("history")) is int and rows > 0:
            return {"start": rows} | table
        return table

    @model_validator(mode="after")
    def _history_fits(self) -> Self:
        if self.start < self.history:
            raise ValueError(
                f"history = {self.history} needs as many rows before start = {self.start}. "
                "Raise start, or leave it out"
            )
        if (self.seasons or 0) > self.history:
            raise ValueError(
                f"seasons = {self.seasons} divides the history, which has {self.history} rows. "
                "Set history to the rows of those seasons together"
            )
        return self

    @field_validator("rows", mode="before")
    @classmethod
    def _a_range(cls, value: Any) -> Any:
        text, end = re.sub(r"[\s_]", "", str(value)), r"(\d{1,13}|(100|\d\d?(\.\d{1,9})?)%)?"
        if value is not None and not re.fullmatch(f"{end}:{end}", text, re.ASCII):
            raise ValueError(
                f"{value!r:.80} is no range of rows; give two numbers or per cents with a colon, "
                "like 0:50%, 50%: or 1000:5000"
            )
        return value and text

    @field_validator("where", mode="before")
    @classmethod
    def _one_condition(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return {f"not ({' '.join(value.split())[:120]})": value} if value.strip() else {}

    @field_validator("format")
    @classmethod
    def _known_format(cls, name: str | None) -> str | None:
        if name is not None and (name := name.strip().lower()) not in FORMATS:
            raise ValueError(f"there is no format '{name}'. {suggest(name, FORMATS)}")
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if not name:
            return name
        try:
            "".encode(name)  # refuses codecs that are not of text, such as base64
            return codecs.lookup(name).name
        except LookupError:
            raise ValueError(f"there is no encoding '{name}'; try cp1252, cp1251 or gbk") from None
