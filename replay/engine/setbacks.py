"""What only a live run meets: configurations that fail, and requests that not all may serve."""

import numpy as np
from numpy.typing import NDArray

from policies.accounts import Accounts
from policies.helpers import keyed
from policies.samples import Samples
from replay.engine.active_plan import ActivePlan

Mask = NDArray[np.bool_]  # (K,) the configurations that a request is allowed

_KEPT = 1 - 1 / 200  # of the tries and failures, for each request
_KEPT_BARRED = 1 - 1 / 20  # for each request of the class
_LATELY = 0.1  # a share of barred requests, which takes three in a row
_WARM_UP = 2  # the most samples of a configuration that a built-in planner waits for


def count_decision(accounts: Accounts, k: int, is_tried: bool) -> None:
    accounts.tried[...] *= _KEPT
    accounts.tried[k] += is_tried
    if accounts.totals[0]["setbacks"]:  # until then, these are 0
        accounts.failed[...] *= _KEPT
        accounts.unretried[...] *= _KEPT


def count_failure(accounts: Accounts, k: int, is_retry: bool) -> bool:
    """Returns whether the failures have doubled, which is worth a new plan."""
    accounts.totals[0]["setbacks"] += 1
    accounts.unretried[k] += 1
    accounts.failed[k] += not is_retry
    return not is_retry and int(accounts.failed[k]).bit_count() == 1


def count_retry(accounts: Accounts, allowed: Mask) -> bool:
    """Whether a request is taken for a retry, as it is barred from one that has just failed.

    A retry is not counted as tried or failed. The request itself may be at fault, and would then
    make each configuration that it goes on to look down.
    """
    waiting = accounts.unretried * ~allowed
    if is_retry := bool(waiting.max() > 0.5):
        accounts.unretried[waiting.argmax()] = max(waiting.max() - 1, 0.0)
    return is_retry


def count_restriction(accounts: Accounts, context: int, allowed: Mask | None) -> bool:
    """Returns whether it is the run's first setback, which is worth a new plan."""
    totals = accounts.totals[0]
    if totals["setbacks"]:
        accounts.barred[context] *= _KEPT_BARRED
    if allowed is None:
        return False
    accounts.barred[context] += (1 - _KEPT_BARRED) * ~allowed
    totals["setbacks"] += 1
    return totals["setbacks"] == 1


def instead(plan: ActivePlan, accounts: Accounts, allowed: Mask, position: int) -> int:
    """The plan's fallback; else a draw from what is left of its mixture; else the most chosen."""
    control, context, options = plan.control[0], accounts.totals[0]["context"], allowed.nonzero()[0]
    if control["has_fallback"]:
        return int(options[plan.fallback[context, options].argmax()])
    weights = (plan.mixtures[context] if control["by_class"] else plan.mixture)[options].cumsum()
    if weights[-1] > 0:
        point = keyed.uniforms(~plan.choice_key, position, 1)[0] * weights[-1]
        return int(options[weights.searchsorted(point)])
    return int(options[accounts.counts[options].argmax()])


def lend_a_sample(accounts: Accounts, samples: Samples, lender: int) -> bool:
    """A warm-up waits for samples of every configuration, and would never end if one is not
    allowed. So one that is barred lately gets a copy of the `lender`'s. Returns whether any did.
    """
    is_barred = accounts.barred[accounts.totals[0]["context"]] > _LATELY
    lacking = np.flatnonzero(is_barred & (accounts.counts < min(_WARM_UP, samples.values.shape[3])))
    for k in lacking:
        for array in filter(len, (samples.values, samples.periods, samples.contexts)):
            array[k, ..., samples.sizes[k]] = array[lender, ..., samples.sizes[lender] - 1]
        samples.sizes[k] += 1
        accounts.counts[k] += 1
    return bool(len(lacking))
