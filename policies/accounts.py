"""A run's accounts: the one place where its state is kept. Only the engine writes to them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats, Integers

# Compiled code can change a number only inside an array, so the scalars share one record.
TOTALS = np.dtype(
    [
        ("period", np.int64),  # how many requests are decided
        ("horizon", np.int64),
        ("outlook", np.int64),  # the horizon; with no budget, a guess that doubles as the run grows
        ("opened", np.int64),  # requests that a live Controller has opened
        ("context", np.int64),  # the class of the current request; 0 without classes
        ("accepted", np.int64),
        ("reservations", np.int64),  # admitted requests whose true use is still to come
        ("blocked", np.int64),  # requests that were wanted, but didn't fit
        ("unrewarded", np.int64),  # under capacity, requests turned down that would earn nothing
        ("setbacks", np.int64),  # live, requests that failed, or that `allowed` restricted
        ("reward", np.float64),
        ("recent", np.float64),  # live with `until`, the number of requests, fading with their age
        ("time", np.float64),  # of the current request
        ("first_time", np.float64),  # NaN until the first arrival
    ],
    align=True,
)


class Accounts(NamedTuple):
    """A resource that is given back is also budgeted in resource-time, so that a policy written for
    budgets runs unchanged. Its `budget` is what the horizon would offer at the rate of arrivals so
    far, and `used` is what has been held, times how long.
    """

    totals: NDArray[Any]  # one record of TOTALS
    held: NDArray[np.bool_]  # (d,) which resources are given back; the others have a budget
    timed: bool  # whether any resource is given back
    endless: bool  # whether all are, so that nothing has to last for the horizon
    late: bool  # whether a request shows quotes, and its true reward and use come after serving
    by_cell: bool  # whether the run is late or has classes, and so keeps the arrays at the end
    counts: Integers  # (K,) how often each configuration was chosen
    pending: Integers  # (K,) requests that a live Controller has opened and not yet decided
    budget: Floats  # (d,) for the whole run
    used: Floats  # (d,) if late, what is settled and what is reserved
    capacity: Floats  # (d,) infinite for a resource under a budget
    in_use: Floats  # (d,) 0 for a resource under a budget
    in_use_error: Floats  # (d,) the rounding error of `in_use`, kept so that no capacity leaks
    peak: Floats  # (d,) the highest `in_use` so far
    estimates: Floats  # the running sum of all requests' estimated durations: see `helpers.means`
    sampled: Floats  # running sums of the samples' absolute rewards, and of each priced use

    # A cell is a class under a configuration. Without classes, C is 1.
    class_counts: Integers  # (C,) how many requests of each class have come
    served: Integers  # (C, K) how many were admitted
    awaited: Integers  # (C, K, 2) how many of those still await their reward, and their use
    fits: Floats  # (C, K, 1 + d, 6) of the settled rewards and uses: see `helpers.regression`
    worst_losses: Floats  # (C, K) the lowest settled reward, or 0 if none was below that
    settled: Floats  # (d,) the true use that is known, of each budget
    # (K, 1 + d, room, 4) the latest that went into `fits`, in a ring: see `helpers.changes`
    outcomes: Floats
    outcome_counts: Integers  # (K, 1 + d) how many have gone into each ring

    # Live. These fade with each request: see `replay.engine.setbacks`.
    tried: Floats  # (K,) admitted requests
    failed: Floats  # (K,) those that their configuration didn't serve
    unretried: Floats  # (K,) failures that no retry has followed
    barred: Floats  # (C, K) the share of a class's requests that a configuration wasn't allowed
