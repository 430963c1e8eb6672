"""Which parts of an experiment are still as `spucb init` invented them.

A draft's `invented` key has a short digest of each invented value. A value that the user has
changed no longer matches its digest, so nobody has to remember to remove a mark.
"""

import hashlib
from collections.abc import Iterator, Sequence

from replay.sweeps.experiment import Experiment, TraceExperiment
from replay.traces.reading.names import find


def _digests(experiment: TraceExperiment) -> Iterator[tuple[str, str]]:
    """Each value that a draft invents: the part that it belongs to, and its digest."""
    values: list[tuple[str, object]] = [("rewards", c.reward) for c in experiment.configuration]
    values += [("limits", each) for each in (experiment.capacity or {}).items()]
    values += [("limits", ("budget", *each)) for each in experiment.budget.per_period.items()]
    values += [("configurations", (c.name, c.use)) for c in experiment.configuration if c.use]
    for part, value in values:
        yield part, hashlib.sha256(f"{part} {value}".encode()).hexdigest()[:6]


def mark(draft: TraceExperiment) -> str:
    return " ".join(digest for _, digest in _digests(draft))


def invented_parts(experiment: Experiment, resources: Sequence[str]) -> list[str]:
    if not (experiment.invented and isinstance(experiment, TraceExperiment)):
        return []
    parts = {part for part, digest in _digests(experiment) if digest in experiment.invented.split()}
    budget = experiment.budget
    given = [*(experiment.capacity or {}), *budget.per_period, *budget.total]
    if set(resources) - {find(name, list(resources)) for name in given}:  # a default is ours too
        parts.add("limits")
    return [part for part in ("rewards", "limits", "configurations") if part in parts]
