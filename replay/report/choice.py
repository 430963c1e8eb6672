"""What `spucb report` is asked to show for a paper: which policies, by what names, how wide."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import polars as pl

from policies.helpers.errors import InputError, suggest
from replay.common import checks, limits
from replay.results import presentation

Names = str | Iterable[str] | Mapping[str, str] | None

_NARROWEST, _WIDEST = 2.0, 20.0  # inches


class Choice(NamedTuple):
    only: list[str]  # labels, in order
    against: str | None
    names: dict[str, str]  # by label
    width: float | None


class _Labels:
    """A policy goes by its label, by what the report shows of that, or by its name."""

    def __init__(self, runs: pl.DataFrame) -> None:
        self.all = runs["label"].unique(maintain_order=True).to_list()
        by_name = runs.group_by("policy").agg(pl.col("label").unique(maintain_order=True))
        self.known: dict[str, list[str]] = dict(by_name.rows())
        self.known |= {short: [n] for n, short in presentation.short_labels(self.all).items()}
        self.known |= {label: [label] for label in self.all}

    def some(self, flag: str, given: str) -> list[str]:
        pieces = [given.strip()] if given.strip() in self.known else given.split(",")
        if any(each.strip() not in self.known for each in pieces):
            raise InputError(
                f"{flag}: the sweep has no policy '{given}'. {suggest(given, self.all)}"
            )
        return [label for each in pieces for label in self.known[each.strip()]]

    def one(self, flag: str, given: str) -> str:
        if len(found := self.some(flag, given)) > 1:
            raise InputError(
                f"{flag}: '{given}' is several policies. Give one of {'; '.join(found)}."
            )
        return found[0]

    def split(self, pair: str) -> tuple[str, str]:
        """P=TEXT, where both may have an = in them."""
        places = [at for at, each in enumerate(pair) if each == "="]
        if not places:
            raise InputError(f"--name '{pair}' isn't P=TEXT. Write it like adaptive=Ours.")
        at = max((at for at in places if pair[:at].strip() in self.known), default=places[-1])
        return pair[:at], pair[at + 1 :]


def _listed(given: str | Iterable[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else [str(each) for each in given or []]


def choice_of(
    runs: pl.DataFrame,
    only: str | Iterable[str] | None,
    against: str | None,
    name: Names,
    width: float | None,
) -> Choice | None:
    """None if nothing is asked for."""
    if not (only or against or name or width is not None):
        return None
    labels = _Labels(runs)
    shown = [label for each in _listed(only) for label in labels.some("--only", each)] or labels.all
    against = labels.one("--against", against) if against else None
    pairs = name.items() if isinstance(name, Mapping) else map(labels.split, _listed(name))
    names = {labels.one("--name", given): " ".join(str(text).split()) for given, text in pairs}
    if not all(0 < len(text) <= limits.NAME_LENGTH for text in names.values()):
        raise InputError(
            f"--name needs a text of 1 to {limits.NAME_LENGTH} characters after the =."
        )
    if (
        width is not None
        and not _NARROWEST <= (width := checks.number("--width", width)) <= _WIDEST
    ):
        raise InputError(
            f"--width must be {_NARROWEST:g} to {_WIDEST:g} inches; got {width:g}. One of two "
            "columns is about 3.3."
        )
    return Choice(list(dict.fromkeys([*shown, *filter(None, [against])])), against, names, width)
