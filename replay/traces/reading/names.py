"""Matching names of columns and resources as people retype them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import lru_cache


@lru_cache(maxsize=2**15)
def simplified(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold()) or name


class Finder:
    def __init__(self, names: Iterable[str]) -> None:
        self._alike: dict[str, list[str]] = defaultdict(list)
        for name in names:
            self._alike[simplified(name)].append(name)

    def find(self, name: str) -> str | None:
        """`name` itself, else the only one that differs in case, spaces or punctuation."""
        alike = self._alike.get(simplified(name), [])
        if name in alike:
            return name
        return alike[0] if len(alike) == 1 else None


def find(name: str, names: Collection[str]) -> str | None:
    return name if name in names else Finder(names).find(name)
