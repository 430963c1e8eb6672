"""The process that follows a results folder into MLflow: python -m cluster.tracking.process DIR.

It logs to MLFLOW_TRACKING_URI and MLFLOW_EXPERIMENT_NAME. It reads one word: `finish` to log the
rest and end, or `abandon` to mark the sweep as killed. It ends at once if its input closes. It
writes a line of JSON as it gets on.
"""

import json
import os
import sys
import threading
import time
from typing import Any

from cluster.tracking.logbook import Logbook
from cluster.tracking.retries import one_line
from cluster.tracking.uri import Destination
from policies.helpers.errors import InputError
from replay.results.folder import ResultsFolder

_LAST_TRIES = 3  # in a row that log nothing, once the sweep is over
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 8.0  # seconds


class _Orders(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.word = ""
        self.given = threading.Event()

    def run(self) -> None:
        for line in sys.stdin:
            self.word = line.strip()
            self.given.set()
        os._exit(1)


def _say(**news: Any) -> None:
    os.write(sys.stdout.fileno(), f"{json.dumps(news)}\n".encode())  # whole, whatever the thread


def _say_error(error: Exception) -> None:
    _say(error=one_line(error, os.environ["MLFLOW_TRACKING_URI"]))


def _follow(book: Logbook, orders: _Orders) -> None:
    def tick() -> None:
        _say(logged=book.logged, error=None)

    def until_an_order() -> bool:
        tick()
        return not orders.given.is_set()

    def to_the_end() -> bool:
        tick()
        return True

    _say(logged=book.logged, experiment=book.experiment)
    while not orders.given.is_set():
        book.catch_up(until_an_order)
        orders.given.wait(0.1)
    if orders.word == "abandon":
        book.close("KILLED")
        return
    # First what makes the UI useful, as the single runs may take long.
    unattached = book.summarise(tick)
    _say(summarised=True, unattached=unattached, view=book.view)
    book.catch_up(to_the_end)
    book.conclude()
    _say(complete=True, error=None)


def main() -> None:
    folder = ResultsFolder(sys.argv[1])
    to = Destination(
        os.environ["MLFLOW_TRACKING_URI"], os.environ.pop("MLFLOW_EXPERIMENT_NAME") or None
    )
    orders = _Orders()
    orders.start()
    _say(started=True)
    tries, logged, pause = 0, 0, _FIRST_PAUSE
    while tries < _LAST_TRIES:
        book, last = None, orders.given.is_set()
        try:
            book = Logbook(folder, to, _say, _say_error)
            return _follow(book, orders)
        except InputError as error:  # trying again won't help
            return _say_error(error)
        except Exception as error:
            _say_error(error)
        if book and book.logged > logged:
            tries, logged, pause = 0, book.logged, _FIRST_PAUSE
        else:
            tries += last
        if last:
            time.sleep(_FIRST_PAUSE)
        else:
            orders.given.wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)


if __name__ == "__main__":
    main()
    os._exit(0)
