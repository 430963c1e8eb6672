"""The process that follows a results folder into MLflow: python -m cluster.tracking.process DIR.

Its store is MLFLOW_TRACKING_URI. It reads one word: `finish` to log the rest and end, or `abandon`
to mark the sweep as killed. It ends at once if its input closes. It writes a line of JSON as it
gets on.
"""

import json
import os
import sys
import threading
from typing import Any

from cluster.tracking.logbook import Logbook
from replay.common.redact import redact
from replay.results.folder import ResultsFolder

_LAST_TRIES = 3  # in a row that log nothing, once the sweep is over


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
    print(json.dumps(news), flush=True)


def _follow(book: Logbook, orders: _Orders) -> None:
    def go_on() -> bool:
        _say(logged=book.logged, error=None)
        return orders.word != "abandon"

    _say(logged=book.logged, experiment=book.experiment)
    while not orders.given.is_set():
        book.catch_up(go_on)
        orders.given.wait(0.1)
    if orders.word == "abandon":
        book.close("KILLED")
        return
    book.catch_up(go_on)
    book.conclude(go_on)
    _say(complete=True, error=None)


def main() -> None:
    folder = ResultsFolder(sys.argv[1])
    uri = os.environ["MLFLOW_TRACKING_URI"]
    orders = _Orders()
    orders.start()
    _say(started=True)
    tries, logged = 0, 0
    while tries < _LAST_TRIES:
        book = None
        last = orders.given.is_set()
        try:
            return _follow(book := Logbook(folder, uri, _say), orders)
        except Exception as error:
            _say(error=redact(" ".join(str(error).split()), uri)[:300] or type(error).__name__)
            tries = 0 if book and book.logged > logged else tries + last
            logged = book.logged if book else logged
            threading.Event().wait(0.5)


if __name__ == "__main__":
    main()
    os._exit(0)
