"""How many requests a live run expects before its budget ends."""

import math
from typing import Any

FIRST_GUESS = 1024  # of the requests to come, before their rate is known
_MEMORY = 1 / 20  # of the run's length: the age at which a request counts 1/e in the recent rate
_NOISE = 2.0  # standard errors, within which the recent rate is taken for the mean one


def memory_of(first_time: float, until: float) -> float:
    return _MEMORY * (until - first_time)


def count_arrival(totals: Any, now: float, until: float) -> float:
    """Move the clock to an arrival, and return how many more to expect at the recent rate."""
    if not (earlier := int(totals["opened"])):
        totals["first_time"] = totals["time"] = now
    first, last = float(totals["first_time"]), float(totals["time"])
    totals["time"] = now = max(now, last)
    if now == first:
        totals["recent"] += 1
        return max(FIRST_GUESS, earlier)
    memory = memory_of(first, until)
    recent = float(totals["recent"]) * math.exp((last - now) / memory)
    totals["recent"] = recent + 1
    window = -memory * math.expm1((first - now) / memory)
    usual = earlier / (now - first) * window
    # A fading count of random arrivals has half its mean as its variance.
    excess, noise = recent - usual, _NOISE**2 * usual / 2
    shrunk = excess - noise / excess if excess**2 > noise else 0.0
    return (usual + shrunk) / window * (until - now)
