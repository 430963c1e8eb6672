"""`spucb compare`, and its like in Python."""

from collections.abc import Iterable
from os import PathLike

import polars as pl

from replay.report import comparison_sheets as words
from replay.report.comparison_page import write_comparison
from replay.results.comparison import Comparison
from spucb.terminal import say, table, warn

Folder = str | PathLike[str]


def listed(folders: Iterable[Folder | Iterable[Folder]]) -> list[Folder]:
    """Folders may be given one by one, or as a list."""
    groups = ([each] if isinstance(each, str | PathLike) else each for each in folders)
    return [folder for group in groups for folder in group]


def compare(*folders: Folder | Iterable[Folder], out: Folder | None = None) -> pl.DataFrame:
    """Write the report that `spucb compare` does, and return its table.

    That has a row for each sweep, policy and setting. `difference` is its CR less that in the
    first sweep, `reward_difference` likewise, and `paired` says whether the two met the same
    requests.
    """
    comparison = Comparison.of(listed(folders))
    write_comparison(comparison, out)
    return comparison.table


def show_comparison(comparison: Comparison) -> None:
    for title in words.titles(comparison):
        say(title)
    say()
    if comparison.differences:
        rows = [[key, *values] for key, values in comparison.differences.items()]
        table(["what differs", *comparison.names], rows, text_columns=1 + len(comparison.names))
    else:
        say("Nothing differs: the sweeps have the same trace, settings and policies.")
    show_side_by_side(comparison)


def show_side_by_side(comparison: Comparison) -> None:
    if "wait_mean" in comparison.table.columns:
        say()
        table(*words.of_waits(comparison), text_columns=2)
    for heading, own in words.settings(comparison):
        for figure, name in words.figures(comparison).items():
            say(f"\n{heading}: {name} ± 95%", "bold")
            table(words.header(comparison), words.side_by_side(comparison, own, figure))
        for sentence in words.leaders(comparison, own):
            say(sentence)
    say()
    for note in words.notes(comparison):
        warn(f"Note: {note}")
