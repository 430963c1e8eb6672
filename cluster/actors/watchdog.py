"""How long to wait while a sweep has no worker, and what to say meanwhile."""

import time
from collections.abc import Callable

import ray

from cluster.runtime import internals
from cluster.sweep_error import SweepError
from policies.helpers.errors import InputError

LONGEST = 900.0  # seconds; Ray gives a runtime environment 600 to install
_QUIET = 6.0  # seconds before the user is told about the wait
_FOR_AN_AUTOSCALER = 15.0  # seconds within which an autoscaler reacts, if there is one


class StartupWatchdog:
    def __init__(self, say: Callable[[str], None], embedded: bool) -> None:
        self._say = say
        self._embedded = embedded
        self._said = ""
        self._since = self._last_promising = time.monotonic()
        self._worked = False
        self._cpus: int | None = None
        self._starting = False  # whether a CPU was free for our workers, which then took it

    def check(self, cpus: int, working: bool) -> None:
        """Call before workers are asked for, and then now and again."""
        now = time.monotonic()
        grown = self._cpus is not None and cpus > self._cpus
        self._cpus = cpus
        if working:
            self._since, self._worked, self._starting, self._said = now, True, False, ""
            return
        self._starting |= grown or ray.available_resources().get("CPU", 0) >= 1
        coming = not self._starting and internals.nodes_are_coming()
        if coming or self._starting or self._worked:
            self._last_promising = now
        if now > self._last_promising + _FOR_AN_AUTOSCALER:
            raise InputError(
                f"The Ray cluster has no free CPU for a worker ({cpus} in all), and is adding no "
                "node. Add one, wait for its other jobs, or run with --local."
            )
        if now > self._since + LONGEST:
            raise SweepError(f"The Ray cluster has had no worker for {LONGEST:.0f} s.")
        reason = "Waiting for the Ray cluster to add a node or free a CPU."
        if self._starting:
            reason = "Waiting for a worker to start, which may be installing its environment."
        if now > self._since + _QUIET and reason != self._said and not self._embedded:
            self._say(reason)
            self._said = reason
