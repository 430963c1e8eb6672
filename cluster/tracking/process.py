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

from cluster.tracking.retries import one_line
from cluster.tracking.tracker import Tracker
from cluster.tracking.uri import Destination
from policies.helpers.errors import InputError
from replay.results.folder import ResultsFolder

_LAST_TRIES = 3  # after the sweep, give up once this many tries in a row log nothing
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 8.0  # seconds


class _Commands(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.word = ""
        self.given = threading.Event()

    def run(self) -> None:
        for line in sys.stdin:
            self.word = line.strip()
            self.given.set()
        os._exit(1)


def _say(**update: Any) -> None:
    os.write(sys.stdout.fileno(), f"{json.dumps(update)}\n".encode())  # whole, whatever the thread


def _say_error(error: Exception) -> None:
    _say(error=one_line(error, os.environ["MLFLOW_TRACKING_URI"]))


def _follow(tracker: Tracker, commands: _Commands) -> None:
    def tick() -> None:
        _say(logged=tracker.logged, error=None)

    def until_a_command() -> bool:
        tick()
        return not commands.given.is_set()

    def to_the_end() -> bool:
        tick()
        return True

    _say(logged=tracker.logged, experiment=tracker.experiment)
    while not commands.given.is_set():
        tracker.catch_up(until_a_command)
        commands.given.wait(0.1)
    if commands.word == "abandon":
        tracker.close("KILLED")
        return
    # First what makes the UI useful, as the single runs may take long.
    unattached = tracker.summarise(tick)
    _say(summarised=True, unattached=unattached, view=tracker.view)
    tracker.catch_up(to_the_end)
    tracker.conclude()
    _say(complete=True, error=None)


def main() -> None:
    folder = ResultsFolder(sys.argv[1])
    to = Destination(
        os.environ["MLFLOW_TRACKING_URI"], os.environ.pop("MLFLOW_EXPERIMENT_NAME") or None
    )
    commands = _Commands()
    commands.start()
    _say(started=True)
    tries, logged, pause = 0, 0, _FIRST_PAUSE
    while tries < _LAST_TRIES:
        tracker, last = None, commands.given.is_set()
        try:
            tracker = Tracker(folder, to, _say, _say_error)
            return _follow(tracker, commands)
        except InputError as error:  # trying again won't help
            return _say_error(error)
        except Exception as error:
            _say_error(error)
        if tracker and tracker.logged > logged:
            tries, logged, pause = 0, tracker.logged, _FIRST_PAUSE
        else:
            tries += last
        if last:
            time.sleep(_FIRST_PAUSE)
        else:
            commands.given.wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)


if __name__ == "__main__":
    main()
    os._exit(0)
