"""What became of each request of a chunk, for runs with groups or --decisions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.base import Request
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import inlined
from replay.engine.active_plan import ONLY_OBSERVE, ActivePlan

OUTCOMES = ("admitted", "priced out", "no room", "observed", "no reward", "expired")
ADMITTED, PRICED_OUT, NO_ROOM, OBSERVED, NO_REWARD, EXPIRED = range(len(OUTCOMES))


class DecisionLog(NamedTuple):
    """Period t is in row t % rows. There are as many rows as a chunk has, or none for no log."""

    configuration: Integers
    outcome: NDArray[np.uint8]
    cost: Floats


def new_decision_log(rows: int) -> DecisionLog:
    return DecisionLog(np.zeros(rows, np.int64), np.zeros(rows, np.uint8), np.zeros(rows))


@inlined
def enter(log: DecisionLog, period: int, plan: ActivePlan, request: Request, wanted: bool) -> None:
    """The cost is computed again, since a rule may set its price when it sees the request.

    In a queue, a wanted request's outcome is not yet known, and its fate will replace this.
    """
    if wanted:
        outcome = ADMITTED if request.fits else NO_ROOM
    elif plan.control[0].admit == ONLY_OBSERVE:
        outcome = OBSERVED
    else:
        outcome = PRICED_OUT if request.reward > 0.0 else NO_REWARD
    cost = 0.0
    for j in range(len(plan.price)):
        cost += plan.price[j] * request.priced[j]
    row = period % len(log.outcome)
    log.configuration[row] = request.configuration
    log.outcome[row] = outcome
    log.cost[row] = cost
