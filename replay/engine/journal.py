"""What became of each request of a chunk, for runs that are asked to tell."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.base import Request
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import inlined
from replay.engine.orders import ONLY_OBSERVE, Orders

OUTCOMES = ("admitted", "priced out", "no room", "observed")
ADMITTED, PRICED_OUT, NO_ROOM, OBSERVED = range(len(OUTCOMES))


class Journal(NamedTuple):
    """Each has a row for each request of the chunk, or none where no journal is kept."""

    configuration: Integers
    outcome: NDArray[np.uint8]
    cost: Floats


def new_journal(rows: int) -> Journal:
    return Journal(np.zeros(rows, np.int64), np.zeros(rows, np.uint8), np.zeros(rows))


@inlined
def enter(journal: Journal, row: int, orders: Orders, request: Request, wanted: bool) -> None:
    """The cost is worked out again, as a rule may set its price when it sees the request."""
    outcome = OBSERVED if orders.terms[0].admit == ONLY_OBSERVE else PRICED_OUT
    if wanted:
        outcome = ADMITTED if request.fits else NO_ROOM
    cost = 0.0
    for j in range(len(orders.price)):
        cost += orders.price[j] * request.priced[j]
    journal.configuration[row] = request.configuration
    journal.outcome[row] = outcome
    journal.cost[row] = cost
