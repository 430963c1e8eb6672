"""Calling an actor by name. If it dies, the driver starts another under the same name."""

import time
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from cluster.actors.watchdog import LONGEST


class Service:
    def __init__(self, name: str) -> None:
        self._name = name
        self._actor: Any = None

    def send(self, method: str, *args: Any) -> Any:
        """Start a call, and return its reference, or None while there is no such actor."""
        if self._actor is None:
            with suppress(ValueError):
                self._actor = ray.get_actor(self._name)
        if self._actor is None:
            return None
        return getattr(self._actor, method).remote(*args)

    def receive(self, reference: Any) -> Any:
        """What the call returned, or None if the actor or its answer was lost."""
        if reference is None:
            return None
        try:
            return ray.get(reference)
        except RayTaskError:
            raise
        except RayError:
            self._actor = None
            return None


class Deadline:
    """Limits how long a caller waits for a service to come back."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._deadline = time.monotonic() + LONGEST

    def wait(self) -> None:
        if time.monotonic() > self._deadline:
            raise TimeoutError(f"The {self._what} did not come back in {LONGEST:.0f} s.")
        time.sleep(0.05)
