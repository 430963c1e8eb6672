"""Keys that experiment files gained after the first release."""

from typing import Any

from pydantic import Field


def omit_if_default(default: Any = None) -> Any:
    """A field that is left out of dumps while it has its default, so that older run ids hold."""
    return Field(default, exclude_if=lambda value: value == default)
