"""Printing. Users' text is never read as markup, and can't send codes to the terminal."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.table import Table
from rich.text import Text

_GAP = 2  # between columns
_FOLDED = 16  # the least width that text is folded to
_QUIET = 1.5  # seconds
_LOG_WIDTH = 2000


def _console(stderr: bool = False, width: int | None = None) -> Console:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


def _plain(text: object) -> Text:
    return Text(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", str(text)))


def say(text: object = "", style: str | None = None, stderr: bool = False) -> None:
    _console(stderr).print(_plain(text), style=style, soft_wrap=True)


def warn(text: object) -> None:
    say(text, "yellow", stderr=True)


@contextmanager
def meanwhile() -> Iterator[Callable[[str], None]]:
    """Shows the latest news of a long step: beside a spinner, or in a log now and then."""
    console = _console(stderr=True)
    status = console.status("")
    due = time.monotonic() + _QUIET

    def notify(news: str) -> None:
        nonlocal due
        if console.is_terminal:
            status.update(_plain(news))
            status.start()
        elif time.monotonic() > due:
            due = time.monotonic() + 2 * _QUIET
            say(news, stderr=True)

    try:
        yield notify
    finally:
        status.stop()


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """Numbers are set to the right, and never cut or folded.

    On a narrow terminal text is folded, and columns that still don't fit go on in a table below.
    """
    cells = [[_plain(cell) for cell in row] for row in [header, *rows]]
    widths = [max(cell.cell_len for cell in column) + _GAP for column in zip(*cells, strict=True)]
    console = _console()
    if not (console.is_terminal or "COLUMNS" in os.environ):
        console = _console(width=_LOG_WIDTH)  # a row stays on one line, where it can be searched
    room = console.width + _GAP
    texts = list(range(text_columns))
    for_numbers = room - sum(min(widths[column], _FOLDED) for column in texts)
    groups: list[list[int]] = [[]]
    for column in range(text_columns, len(header)):
        if groups[-1] and sum(widths[each] for each in [*groups[-1], column]) > for_numbers:
            groups.append([])
        groups[-1].append(column)
    for numbers in groups:
        grid = Table(box=None, header_style="bold", pad_edge=False)
        for column in texts:
            grid.add_column(cells[0][column], overflow="fold")
        for column in numbers:
            grid.add_column(cells[0][column], justify="right", no_wrap=True)
        for row in cells[1:]:
            grid.add_row(*(row[column] for column in texts + numbers))
        console.print(grid)
