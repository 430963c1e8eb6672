"""Going on from a Controller of format 2, which kept plain sums and another rule for `adaptive`."""

import numpy as np

from policies.base import Rule
from policies.dual_descent import Sums
from policies.exponential import Seen
from policies.helpers.means import sums_so_far
from replay.engine.snapshots import Snapshot, of_rule

_ADAPTIVES = "rule/tally/seen"  # among the arrays of the rule that it had


def unpickled(old: Snapshot, rule: Rule) -> Snapshot:
    """With the upgraded arrays of a built-in rule, which a pickle has in the rule itself."""
    is_built_in = isinstance(getattr(rule, "state", None), Sums | Seen)
    return upgraded(old | of_rule(rule) if is_built_in else old)


def upgraded(old: Snapshot) -> Snapshot:
    """Whatever a rule's state then lacks stays as its `start` made it."""
    period = int(old["accounts/totals/period"][0])
    timed = bool(np.isfinite(old["accounts/capacity"]).any())
    saved = {n: a for n, a in old.items() if _ADAPTIVES not in old or not n.startswith("rule/")}
    if "accounts/totals/estimates" in old:
        saved["accounts/estimates"] = sums_so_far(old["accounts/totals/estimates"], period, True)
    for name in saved.keys() & {"rule/all_rewards", "rule/all_uses", "rule/priced"}:
        saved[name] = sums_so_far(old[name], period, timed)
    if "rule/rewards" in saved:  # `exponential` keeps gains and losses apart
        both = np.maximum(np.array([1, -1]) * old["rule/rewards"], 0.0)
        saved["rule/rewards"] = sums_so_far(both, period, timed)
    return saved
