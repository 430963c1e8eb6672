"""The error for bad input, which the command line reports with status 2."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the cause and the cure."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest choice, and the others."""
    by_case = {choice.lower(): choice for choice in choices}
    if not by_case:
        return "There are none to choose from."
    names = list(by_case.values())
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    nearest = get_close_matches(word.lower(), by_case, n=1)
    guess = f"Did you mean '{by_case[nearest[0]]}'? " if nearest else ""
    return f"{guess}Choose from: {listed}."
