"""The requests that a live Controller has in flight."""

import secrets
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from policies.base import Stay
from policies.helpers.errors import InputError


class OrderError(InputError, RuntimeError):
    """A `Controller` was called out of turn."""


class Ticket(NamedTuple):
    """Stands for one request, from `Controller.open` until it is rejected or released."""

    number: int
    configuration: int  # to serve the request under, from 0
    time: float | None  # at which it was opened
    issuer: str  # tells one Controller's tickets from another's


@dataclass
class TicketBook:
    issuer: str = field(default_factory=lambda: secrets.token_hex(8))
    selected: int | None = None  # the ticket of `Controller.select`
    tickets: dict[int, Ticket] = field(default_factory=dict)
    stays: dict[int, Stay] = field(default_factory=dict)  # of the tickets that hold capacity

    def issue(self, number: int, configuration: int, time: float | None) -> Ticket:
        ticket = self.tickets[number] = Ticket(number, configuration, time, self.issuer)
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
        self.stays.pop(ticket.number, None)
        if ticket.number == self.selected:
            self.selected = None

    def as_json(self) -> dict[str, Any]:
        stays = [
            [number, stay._asdict() | {"consumption": stay.consumption.tolist()}]
            for number, stay in self.stays.items()
        ]
        return vars(self) | {"tickets": [*map(list, self.tickets.values())], "stays": stays}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "TicketBook":
        tickets = {fields[0]: Ticket(*fields) for fields in saved["tickets"]}
        stays = {
            number: Stay(**fields | {"consumption": np.array(fields["consumption"])})
            for number, fields in saved["stays"]
        }
        return cls(saved["issuer"], saved["selected"], tickets, stays)
