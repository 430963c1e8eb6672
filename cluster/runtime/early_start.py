"""Starting the embedded Ray while a long trace is still being read."""

import threading
import time
from contextlib import suppress
from typing import Self

from cluster.runtime.session import ray_session

_LONG = 0.3  # seconds of reading. Before that, bad input shouldn't have to wait for Ray to stop.


class EarlyStart:
    """Holds a session open for `ray_session` to find, on a thread that Ray depends on."""

    def __init__(self, workers: int | None) -> None:
        self._thread = threading.Thread(target=self._keep, args=[workers], daemon=True)
        self._due: float | None = None
        self._once = threading.Lock()
        self._started = threading.Event()
        self._over = threading.Event()

    def still_reading(self) -> None:
        """Call now and again, from any thread, once the trace and its cache have been found."""
        self._due = self._due or time.monotonic() + _LONG
        if time.monotonic() > self._due and self._once.acquire(blocking=False):
            self._thread.start()

    def _keep(self, workers: int | None) -> None:
        # If it fails, the driver starts Ray in the usual way, and reports why.
        with suppress(Exception), ray_session(None, workers, after_use=self._over.set):
            self._started.set()
            self._over.wait()
        self._started.set()

    def wait(self) -> None:
        """While Ray starts, HOME is its private folder, which nothing else may see."""
        if not self._once.acquire(blocking=False):
            self._started.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._once.acquire(blocking=False)
        if self._thread.is_alive():
            self._thread.join()
