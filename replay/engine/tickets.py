"""The requests that a live Controller has in flight."""

import secrets
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from policies.base import Outcome, Stay
from policies.helpers.errors import InputError

REMEMBERED = 1000  # tickets that admission closed


class OrderError(InputError, RuntimeError):
    """A `Controller` was called out of turn."""


class Ticket(NamedTuple):
    """Stands for one request, from `Controller.open` until nothing is left to do for it."""

    number: int
    configuration: int  # to serve the request under, from 0
    time: float | None  # at which it was opened
    issuer: str  # names its Controller, and after a dot the loading that issued it, if any


@dataclass
class Pending:
    """What is still to do for an open ticket. Until it is admitted, that is to decide it."""

    ticket: Ticket
    context: int = 0
    stay: Stay | None = None  # while it holds capacity
    outcome: Outcome | None = None  # until it is settled: its quotes, and the truth so far
    awaits_reward: bool = False
    awaits_use: bool = False
    start: float | None = None  # of its stay
    is_retry: bool = False

    @property
    def is_admitted(self) -> bool:
        return bool(self.stay or self.outcome)


class Served(NamedTuple):
    """What is kept of a ticket that admission closed, since it can still fail."""

    issuer: str
    reward: float
    use: list[float]
    is_retry: bool


@dataclass
class TicketBook:
    issuer: str = field(default_factory=lambda: secrets.token_hex(8))
    selected: int | None = None  # the ticket of `Controller.select`
    open: dict[int, Pending] = field(default_factory=dict)
    served: dict[int, Served] = field(default_factory=dict)

    def issue(self, number: int, configuration: int, time: float | None, context: int) -> Ticket:
        ticket = Ticket(number, configuration, time, self.issuer)
        self.open[number] = Pending(ticket, context)
        return ticket

    def find(self, ticket: Any) -> Pending:
        pending = self.open.get(ticket.number) if isinstance(ticket, Ticket) else None
        if pending and pending.ticket == ticket:
            return pending
        if not isinstance(ticket, Ticket) or _origin(ticket.issuer) != _origin(self.issuer):
            raise OrderError(f"{ticket!r:.80} is no ticket of this Controller. Get one by open().")
        lost = " Or it was opened after the save that this Controller was loaded from."
        raise OrderError(
            f"Ticket {ticket.number} is not open. A ticket is decided once, settled once if it was "
            "admitted on quotes, and released only if it was admitted under capacity or never "
            f"decided. It fails once at most: if admission closed it, before {REMEMBERED:,} "
            f"more are admitted.{lost if ticket.issuer != self.issuer else ''}"
        )

    def remember(self, pending: Pending, reward: float, use: list[float]) -> None:
        ticket = pending.ticket
        self.served[ticket.number] = Served(ticket.issuer, reward, use, pending.is_retry)
        if len(self.served) > REMEMBERED:
            del self.served[next(iter(self.served))]

    def take_back(self, ticket: Any) -> Served | None:
        """A ticket that is remembered, which it then no longer is."""
        entry = self.served.get(ticket.number) if isinstance(ticket, Ticket) else None
        return self.served.pop(ticket.number) if entry and entry.issuer == ticket.issuer else None

    def close_if_done(self, pending: Pending) -> None:
        """Call after a ticket is decided, released or settled."""
        number = pending.ticket.number
        if not pending.is_admitted:
            del self.open[number]
        if number == self.selected:
            self.selected = None

    def as_json(self) -> dict[str, Any]:
        entries = [
            vars(each) | {name: _as_json(getattr(each, name)) for name in _RECORDS}
            for each in self.open.values()
        ]
        return vars(self) | {"open": entries, "served": [[n, *e] for n, e in self.served.items()]}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "TicketBook":
        """Numbers that were issued after the save will be issued again, so the issuer changes."""
        book = cls(f"{_origin(saved['issuer'])}.{secrets.token_hex(8)}", saved["selected"])
        for entry in saved["open"]:
            records = {name: _from_json(kind, entry.get(name)) for name, kind in _RECORDS.items()}
            book.open[entry["ticket"]["number"]] = Pending(**entry | records)
        book.served = {number: Served(*entry) for number, *entry in saved.get("served", [])}
        return book


_RECORDS = {"ticket": Ticket, "stay": Stay, "outcome": Outcome}


def _origin(issuer: object) -> str:
    return str(issuer).partition(".")[0]


def _as_json(record: Any) -> dict[str, Any] | None:
    if record is None:
        return None
    fields = record._asdict().items()
    return {name: each.tolist() if hasattr(each, "tolist") else each for name, each in fields}


def _from_json(kind: Any, saved: dict[str, Any] | None) -> Any:
    if saved is None:
        return None
    return kind(**{name: np.array(v) if isinstance(v, list) else v for name, v in saved.items()})
