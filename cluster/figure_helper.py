"""A helper process that loads Matplotlib during the runs, and then shares the drawing of figures.

Its argument is the results folder. It reads the number of a figure from each line of its input,
and replies with that figure's files.
"""

import itertools
import os
import pickle
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Self

from cluster.helper_process import start_helper

if TYPE_CHECKING:
    from replay.report.page import Files


class FigureHelper:
    def __init__(self, folder: Path) -> None:
        self._process = start_helper(__name__, [str(folder)], {"POLARS_MAX_THREADS": "1"})
        self._numbers = itertools.count()  # whoever is free takes the next figure
        self._drawn: dict[int, Files] = {}
        self._asker = threading.Thread(target=self._ask, daemon=True)

    def start(self) -> None:
        """Call when the folder's tables are written."""
        self._asker.start()
        # The driver draws too once Ray has stopped, so load Matplotlib while it waits for that.
        threading.Thread(target=import_module, args=["replay.report.page"], daemon=True).start()

    def _ask(self) -> None:
        assert self._process.stdin and self._process.stdout
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            for number in self._numbers:
                os.write(self._process.stdin.fileno(), b"%d\n" % number)
                self._drawn[number] = pickle.load(self._process.stdout)

    def share(self, draw: "Callable[[int], Files]", count: int) -> "list[Files]":
        """All `count` figures. Any that the helper fails at is drawn here, where errors show."""
        while (number := next(self._numbers)) < count:
            self._drawn[number] = draw(number)
        self._asker.join()
        return [self._drawn[n] if n in self._drawn else draw(n) for n in range(count)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._process.kill()


def main() -> None:
    from replay.report import page
    from replay.results.folder import ResultsFolder

    view = None
    for line in sys.stdin:
        if int(line) >= len(page.FIGURES):
            break
        view = view or page.view_of(ResultsFolder(sys.argv[1]))
        pickle.dump(page.figure_files(view, int(line)), sys.stdout.buffer)
        sys.stdout.flush()
    os._exit(0)  # the driver is waiting


if __name__ == "__main__":
    main()
