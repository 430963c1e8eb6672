"""The model in plain Python, with no heap, running sum or compiled code. The engine must agree."""

from typing import NamedTuple

import numpy as np


class Requests(NamedTuple):
    """T requests under K configurations and d resources."""

    rewards: np.ndarray  # (T, K)
    uses: np.ndarray  # (T, K, d)
    times: np.ndarray  # (T,)
    durations: np.ndarray  # (T, K)
    estimates: np.ndarray  # (T, K)
    classes: np.ndarray  # (T,)
    quoted_rewards: np.ndarray  # (T, K) the truth, unless outcomes are late
    quoted_uses: np.ndarray  # (T, K, d) likewise, and always for a capacity


class Result(NamedTuple):
    decisions: list  # each request's configuration, and whether it was admitted
    reward: float
    blocked: int
    used: np.ndarray  # (d,) of a capacity, what was held times how long, up to the last arrival


def reference(requests, limits, held, plan, delay=0):
    """`plan(period)` gives each class a configuration, and a price (d,). `held` (d,) marks the
    capacities. A request's truth is known once `delay` more requests are decided.
    """
    rewards, uses, times, durations, estimates, classes, quoted_rewards, quotes = requests
    admitted, decisions, blocked = [], [], 0
    for t, now in enumerate(times):
        # A capacity is taken by the requests that haven't ended, and a budget by all.
        taken = np.zeros(len(limits))
        for s, k in admitted:
            known = uses[s, k] if s + delay < t else quotes[s, k]
            taken += known * (~held | (times[s] + durations[s, k] > now))

        choices, price = plan(t)
        k = choices[classes[t]]
        # A capacity is priced for each unit of time, on the estimate: the duration is hidden.
        cost = price @ (quotes[t, k] * np.where(held, estimates[t, k], 1.0))
        wanted = quoted_rewards[t, k] > cost
        fits = (taken + quotes[t, k] <= limits * (1 + 1e-9 * held)).all()

        decisions.append((k, bool(wanted and fits)))
        blocked += wanted and not fits
        if wanted and fits:
            admitted.append((t, k))

    used, reward = np.zeros(len(limits)), 0.0
    for s, k in admitted:
        used += uses[s, k] * np.where(held, min(durations[s, k], times[-1] - times[s]), 1.0)
        if (held | (used <= limits)).all():  # nothing is earned past a budget
            reward += rewards[s, k]
    return Result(decisions, reward, blocked, used)
