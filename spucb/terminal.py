"""Printing. Users' text is never read as markup, and can't send codes to the terminal."""

import re
import sys
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text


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


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """Numbers are set to the right. No cell is cut or folded, however narrow the terminal."""
    grid = Table(box=None, header_style="bold", pad_edge=False)
    for index, name in enumerate(header):
        grid.add_column(_plain(name), justify="left" if index < text_columns else "right")
    for row in rows:
        grid.add_row(*map(_plain, row))
    _console(width=2000).print(grid)
