"""A synthetic gateway that always has tickets in flight, in every state that they can be in."""

import numpy as np

CLASSES = ["easy", "hard", "rare"]
REQUESTS = 600


def route(gate, start, stop):
    """Take steps `start` to `stop`. Ticket t is opened at step t and decided one step later.

    Its reward and its bill come 3 and 6 steps after the opening, in either order, and any capacity
    is given back after 5. Returns a letter for each configuration, in upper case if it admitted.
    """
    random = np.random.default_rng(4)
    kinds = random.choice(3, REQUESTS, p=[0.5, 0.45, 0.05])
    rewards = (
        np.array([[0.8, 0.9], [0.1, 0.9], [0.5, 0.2]])[kinds] + random.random((REQUESTS, 2)) / 5
    )
    bills = random.uniform(0.5, 1.5, (REQUESTS, 1)) * [0.1, 1.0]
    slots, decisions = [1.0] * len(gate.in_use), ""
    for step in range(start, stop):
        gate.open(float(step), CLASSES[kinds[step]])
        for ticket in gate.tickets:
            t, k = ticket.number, ticket.configuration
            if step - t == 1:
                admitted = gate.decide(ticket, 1.0, [*slots, [0.1, 1.0][k]], 4.0 if slots else None)
                decisions += ("AB" if admitted else "ab")[k]
            if step - t == (3 if t % 2 else 6):
                gate.settle(ticket, reward=rewards[t, k])
            if step - t == (6 if t % 2 else 3):
                gate.settle(ticket, consumption=[*slots, bills[t, k]])
            if step - t == 5 and slots:
                gate.release(ticket, float(step))
    return decisions
