"""Matching names of columns and resources as people retype them."""

import re
import unicodedata
from collections.abc import Collection


def simplified(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold()) or name


def find(name: str, names: Collection[str]) -> str | None:
    """`name` itself, else the only one of `names` that differs in case, spaces or punctuation."""
    alike = [name] if name in names else [n for n in names if simplified(n) == simplified(name)]
    return alike[0] if len(alike) == 1 else None
