"""A scenario's queue."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from policies.base import BasePolicy, QueueTerms
from policies.schedulers import Easy
from replay.scenarios.arrivals import QueueColumns


@dataclass(frozen=True)
class Queueing:
    terms: QueueTerms = field(default_factory=QueueTerms)
    columns: QueueColumns = field(default_factory=QueueColumns)
    scheduler: Callable[[], BasePolicy] = Easy  # for the policies that aren't one
    scheduler_digest: str = ""
    scheduler_folder: Path | None = None  # that a user's SPEC is relative to
    speedup: float = 1.0  # of the arrivals, against the log's own
    users_scheduler: str | None = None  # its label, if it isn't built in
