"""A colour for each summary that no other in sight has. The UI's own colours often clash."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import chain, count
from typing import TypeVar

from replay.results import presentation

TAG = "mlflow.runColor"
Key = TypeVar("Key", bound=Hashable)


def distinct(wishes: Mapping[Key, str | None], taken: Iterable[str | None] = ()) -> dict[Key, str]:
    """Each keeps the colour that it has, unless an earlier one has it too. The others get the
    first colours that are neither kept nor `taken`.
    """
    keepers = {colour: key for key, colour in reversed(list(wishes.items())) if colour}
    used = {*keepers, *taken}
    palette = map(presentation.colour, range(presentation.PALETTE))
    free = chain((each for each in palette if each not in used), map(presentation.colour, count()))
    kept = {key: colour for colour, key in keepers.items()}
    return {key: kept.get(key) or next(free) for key in wishes}
