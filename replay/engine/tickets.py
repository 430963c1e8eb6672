"""The requests that a live Controller has in flight."""

import secrets
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from policies.helpers.errors import InputError


class OrderError(InputError, RuntimeError):
    """A `Controller` was called out of turn."""


class Ticket(NamedTuple):
    """Stands for one request, from `Controller.open` until it is rejected or released."""

    number: int
    configuration: int  # to serve the request under, from 0
    time: float | None  # at which it was opened
    issuer: str  # tells one Controller's tickets from another's


class Held(NamedTuple):
    """What `release` needs to know of an admitted request."""

    reward: float
    estimate: float
    consumption: list[float]
    tag: int = 0  # the rule's


@dataclass
class TicketBook:
    issuer: str = field(default_factory=lambda: secrets.token_hex(8))
    opened: int = 0
    planned_at: int = 0  # how many had been opened when the last plan was made for one
    selected: int | None = None  # the ticket of `Controller.select`
    tickets: dict[int, Ticket] = field(default_factory=dict)
    held: dict[int, Held] = field(default_factory=dict)

    def issue(self, configuration: int, time: float | None) -> Ticket:
        ticket = Ticket(self.opened, configuration, time, self.issuer)
        self.tickets[ticket.number] = ticket
        self.opened += 1
        return ticket

    def check(self, ticket: Any) -> None:
        if not isinstance(ticket, Ticket) or ticket.issuer != self.issuer:
            raise OrderError(f"{ticket!r:.80} is no ticket of this Controller. Get one by open().")
        if self.tickets.get(ticket.number) != ticket:
            raise OrderError(
                f"Ticket {ticket.number} is not open. A ticket is decided once, and released only "
                "if it was admitted under capacity or never decided."
            )

    def close(self, ticket: Ticket) -> None:
        del self.tickets[ticket.number]
        self.held.pop(ticket.number, None)
        if ticket.number == self.selected:
            self.selected = None

    def as_facts(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return vars(self) | {
            "tickets": [list(ticket) for ticket in self.tickets.values()],
            "held": [[number, list(held)] for number, held in self.held.items()],
        }

    @classmethod
    def of_facts(cls, facts: dict[str, Any]) -> "TicketBook":
        tickets = {ticket.number: ticket for ticket in map(Ticket._make, facts["tickets"])}
        held = {number: Held(*fields) for number, fields in facts["held"]}
        counters = {name: facts[name] for name in ("issuer", "opened", "planned_at", "selected")}
        return cls(**counters, tickets=tickets, held=held)
