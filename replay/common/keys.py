"""Keys that experiment files gained after the first release."""

from typing import Any

from pydantic import Field


def later_key(default: Any = None) -> Any:
    """Left out of a dump while it has its default, so that older experiments keep their run ids."""
    return Field(default, exclude_if=lambda value: value == default)
