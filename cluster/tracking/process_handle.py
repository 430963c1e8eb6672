"""The driver's end of MLflow logging. Whatever the store does, the driver can end the process."""

import json
import os
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cluster.helper_process import start_helper
from cluster.tracking.uri import QUIET, Destination, sqlite_file

_WINDOW = 8.0  # seconds over which a server's pace is measured
_SLOW = 3.0  # entries a second; a slower server is awaited only if it will finish _SOON
_SOON = 20.0  # seconds
_STALLED = 90.0  # seconds without news, after which nobody waits


@dataclass
class TrackingState:
    """How far logging has got."""

    to: Destination
    started: bool = False
    experiment: str | None = None
    logged: int = 0
    view: str | None = None  # the key of the sweep's charts
    summarised: bool = False  # whether the summaries and the report are there
    unattached: str | None = None  # why the report is not
    complete: bool = False
    error: str | None = None


class TrackingProcess:
    def __init__(self, folder: Path, to: Destination) -> None:
        self._state = TrackingState(to)
        self._updates = 0
        settings = {
            "MLFLOW_TRACKING_URI": to.uri,
            "MLFLOW_EXPERIMENT_NAME": to.experiment or "",
            "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # or a dead server would cost minutes
            "MLFLOW_HTTP_REQUEST_TIMEOUT": os.environ.get("MLFLOW_HTTP_REQUEST_TIMEOUT", "30"),
            "POLARS_MAX_THREADS": "1",
        }
        self._process = start_helper("cluster.tracking.process", [str(folder)], QUIET | settings)
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines:
            for line in lines:
                with suppress(ValueError, TypeError):  # a plug-in of MLflow may print too
                    vars(self._state).update(update := json.loads(line))
                    self._updates += not update.get("error")

    def _send(self, word: str) -> None:
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):
            os.write(self._process.stdin.fileno(), f"{word}\n".encode())

    def finish(self, runs: int, wait_if_slow: bool = False) -> TrackingState:
        """Wait until all `runs` are logged. Give up on a slow server, unless `wait_if_slow`."""
        self._send("finish")
        state = self._state
        heard = time.monotonic()
        while self._listener.is_alive():
            update = self._updates
            judged = state.started and not (wait_if_slow or sqlite_file(state.to.uri))
            self._listener.join(_WINDOW)
            pace = (self._updates - update) / _WINDOW
            heard = time.monotonic() if pace else heard
            needed = min(_SLOW, (runs - state.logged) / _SOON) if state.summarised else 0.0
            slow = judged and pace <= needed
            if self._listener.is_alive() and (slow or time.monotonic() > heard + _STALLED):
                state.error = state.error or "it is too slow, or doesn't answer"
                break
        if not state.complete:
            state.error = state.error or "the process that logs ended early"
        return state

    def abandon(self) -> None:
        """Give the store a moment to mark the sweep as killed."""
        if self._state.experiment and not self._state.error:
            self._send("abandon")
            self._listener.join(2.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        assert self._process.stdin is not None
        self._process.kill()
        self._process.wait()
        self._process.stdin.close()
