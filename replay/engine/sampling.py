"""Keeping requests as samples: all of them at first, and past a limit a uniform reservoir."""

import math
from typing import Any, NamedTuple

import numpy as np

from policies.accounts import Accounts
from policies.base import Request
from policies.helpers import means
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import inlined
from policies.helpers.keyed import uniform
from policies.samples import Replacements


class SampleArrays(NamedTuple):
    """The arrays of the run's `Samples`, and what the reservoir needs."""

    values: Floats
    sizes: Integers
    periods: Integers
    contexts: Integers
    replacements: Replacements  # has no entries until a configuration reaches the limit
    limit: int  # the policy's `max_samples`
    key: int  # the reservoir's stream of random numbers
    newest: Floats  # (1 + d,) the sample being added


@inlined
def keep(samples: SampleArrays, accounts: Accounts, request: Request) -> None:
    """Call before the request is counted."""
    k, period = np.uint64(request.configuration), accounts.totals[0].period
    slot = seen = accounts.counts[k]
    _fill_newest(samples, accounts, request)
    if seen >= samples.limit:
        slot = int(uniform(samples.key, period) * (seen + 1))
        if slot >= samples.limit:
            return
        _log_replacement(samples, k, slot)
    samples.periods[k, slot] = period
    if accounts.by_cell and len(samples.contexts):
        samples.contexts[k, slot] = accounts.totals[0].context
    for row in range(len(samples.newest)):
        samples.values[k, 0, row, slot] = samples.newest[row]
    samples.sizes[k] = min(seen + 1, samples.limit)


@inlined
def _fill_newest(samples: SampleArrays, accounts: Accounts, request: Request) -> None:
    """Under capacity its numbers are capped, so that one extreme request dominates no mean."""
    sample, values = samples.newest, samples.values
    sample[0] = request.reward
    for j in range(len(request.priced)):
        sample[j + 1] = request.priced[j]
    for row in range(len(sample) if accounts.timed else 0):
        size = means.add(accounts.sampled[row], abs(sample[row]), np.inf)
        sample[row] = math.copysign(size, sample[row])
        # The run's first sample can be capped only now that there is a second.
        for k in range(len(values) if accounts.totals[0].period == 1 else 0):
            if samples.sizes[k] and abs(values[k, 0, row, 0]) > means.MOST * size > 0.0:
                values[k, 0, row, 0] = math.copysign(means.MOST * size, values[k, 0, row, 0])


@inlined
def _log_replacement(samples: SampleArrays, k: Any, slot: int) -> None:
    log = samples.replacements
    entry = log.total[0] % len(log.samples)
    log.total[0] += 1
    log.samples[entry, 0] = k
    log.samples[entry, 1] = slot
    for row in range(len(samples.newest)):
        log.values[0, 0, row, entry] = samples.values[k, 0, row, slot]
        log.values[1, 0, row, entry] = samples.newest[row]


@inlined
def is_full(samples: SampleArrays, count: int) -> bool:
    """Whether a configuration that was chosen `count` times needs room for its next sample."""
    in_reservoir = len(samples.replacements.samples) > 0
    return samples.limit > 0 and count >= samples.values.shape[3] and not in_reservoir
