"""Which column of a trace's table holds each expression of an experiment."""

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Integers
from policies.helpers.errors import InputError
from replay.scenarios.arrivals import NO_COLUMN, NO_CONTEXT, UNQUOTED, UNTIMED, QueueColumns
from replay.scenarios.served import ServedLog
from replay.sweeps.amounts import resource
from replay.sweeps.experiment import Quote, TraceExperiment
from replay.sweeps.served_table import sorted_by_cell
from replay.traces.expression_set import DURATION, Derived, Role
from replay.traces.expressions import quoted
from replay.traces.spool import Spool

# Where a request is in the trace, for --decisions.
_ORIGIN: tuple[Role, ...] = ("file", "line", "time")


class TableLayout:
    """The columns of a trace's table: the resources, and then each distinct expression."""

    def __init__(
        self,
        settings: TraceExperiment,
        resources: list[str],
        held: NDArray[np.bool_],
        decisions: bool,
    ) -> None:
        self.derived: list[Derived] = []
        self._first = len(resources)
        self.uses = np.tile(np.arange(len(resources)), (len(settings.configurations), 1))
        self.rewards, timing = [], []
        self.time = self.duration = None
        if settings.trace.duration:
            self.time = self._column("trace.time", "time")
            self.duration = self._column("trace.duration", "duration", DURATION)
        served_by = settings.trace.served_by
        self._owners = [each.name if served_by else None for each in settings.configurations]
        for k, each in enumerate(settings.configurations):
            key = f"configuration[{k + 1}]"
            self.rewards.append(self._column(f"{key}.reward", "reward", each.reward, k))
            uses = {resource(f"{key}.use", n, resources): (n, t) for n, t in each.use.items()}
            if served_by:  # each configuration needs columns of its own
                uses = {j: (name, quoted(name)) for j, name in enumerate(resources)} | uses
            for j, (name, text) in uses.items():
                self.uses[k, j] = self._column(f"{key}.use.{name}", "use", text, k)
            if settings.trace.duration:
                text = each.duration or DURATION
                duration = estimate = self._column(f"{key}.duration", "duration", text, k)
                if settings.trace.estimate:
                    estimate = self._column(f"{key}.duration", "estimate", text, k)
                timing.append([self.time, duration, estimate])
        self.timing = np.array(timing) if timing else UNTIMED
        self.quotes = self._quotes(settings, resources, held)
        self.context, self.tags = NO_CONTEXT, {}
        if context := settings.trace.context:
            self.context = self.tags["group"] = self._column("trace.context", "context", context)
        if group := settings.trace.group:
            self.tags["group"] = self._column("trace.group", "group", group)
        self.queue = QueueColumns(group=self.tags.get("group", NO_COLUMN))
        if settings.queue and (patience := settings.queue.patience):
            own = self._column("queue.patience", "patience", patience)
            self.queue = self.queue._replace(own_patience=own)
        if settings.queue and self.duration and (wait := settings.trace.wait):
            logged = self._column("trace.wait", "wait", wait)
            self.queue = self.queue._replace(logged_wait=logged, logged_duration=self.duration)
        self.served = self._column("trace.served_by", "served_by", served_by) if served_by else None
        if decisions:
            self.tags |= {role: self._column("trace", role) for role in _ORIGIN}

    def _quotes(
        self, settings: TraceExperiment, resources: list[str], held: NDArray[np.bool_]
    ) -> Integers:
        """A capacity's use is never late, so it is its own quote."""
        rows = []
        for k, each in enumerate(settings.configurations):
            key, quote = f"configuration[{k + 1}].quote", each.quote or Quote()
            if settings.trace.delay is None:
                if each.quote:
                    raise InputError(
                        f"{key} needs trace.delay, to know when the truth comes. Under [trace], "
                        "add delay = 0, or the number of requests that it takes."
                    )
                continue
            uses = np.where(held, self.uses[k], -1)
            for name, text in quote.use.items():
                if held[j := resource(f"{key}.use", name, resources)]:
                    raise InputError(
                        f"{key}.use names {name}, a capacity, whose use is never late. Remove "
                        f"it, or give {name} a budget."
                    )
                uses[j] = self._column(f"{key}.use.{name}", "use", text, k)
            if lacking := [name for name, use in zip(resources, uses, strict=True) if use < 0]:
                raise InputError(
                    f"trace.delay needs a quote for each budget, to reserve at admission, and "
                    f"configuration[{k + 1}] ({each.name}) has none for {', '.join(lacking)}. "
                    f'Add one to it, as in quote.use = {{ {lacking[0]} = "0.01" }}.'
                )
            rows.append([self._column(f"{key}.reward", "reward", quote.reward, k), *uses])
        return np.array(rows, np.int64) if rows else UNQUOTED

    def _column(self, key: str, role: Role, text: str = "", k: int | None = None) -> int:
        """`k` is the configuration whose outcome or quote it is."""
        owner = None if k is None else self._owners[k]
        for index, each in enumerate(self.derived):
            if (each.role, each.text, each.owner) == (role, text, owner):
                return self._first + index
        self.derived.append(Derived(key, role, text, owner))
        return self._first + len(self.derived) - 1

    def as_a_log(self, rows: Spool, history: int, classes: int) -> tuple[ServedLog | None, Spool]:
        if self.served is None:
            return None, rows
        numbered = list(enumerate(self.derived, self._first))
        own = [[at for at, each in numbered if each.owner == name] for name in self._owners]
        log, rows = sorted_by_cell(rows, history, self.served, self.context, own, classes or 1)
        if lacking := [str(self._owners[k]) for k in np.flatnonzero(log.counts.sum(axis=0) == 0)]:
            raise InputError(
                f"trace.served_by names {', '.join(lacking)} in no usable row, so nothing is known "
                "of that. Give each configuration the name that the log has for it, or remove it."
            )
        return log, rows
