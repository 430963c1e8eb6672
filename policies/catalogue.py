"""The built-in policies, by name."""

from policies.adaptive import Adaptive
from policies.base import BasePolicy
from policies.dual_descent import DualDescent
from policies.exponential import Exponential
from policies.first_come import FirstCome
from policies.greedy import Greedy
from policies.one_hot import OneHot
from policies.oracle import Oracle
from policies.random import Random
from policies.sp_ucb_olp import SpUcbOlp
from policies.ucb_bwk import UcbBwk

POLICIES: dict[str, type[BasePolicy]] = {
    "adaptive": Adaptive,
    "sp-ucb-olp": SpUcbOlp,
    "greedy": Greedy,
    "dual-descent": DualDescent,
    "ucb-bwk": UcbBwk,
    "one-hot": OneHot,
    "first-come": FirstCome,
    "exponential": Exponential,
    "oracle": Oracle,
    "random": Random,
}

# Part of a run's id. Raise a policy's with any change to its results; the others' runs are kept.
VERSIONS: dict[str, int] = dict.fromkeys(POLICIES, 1) | {"adaptive": 2}


def versions_behind(policy: type) -> dict[str, int]:
    """Those of the built-in policies that `policy` is or derives from.

    A first version is left out, so that ids are those from before policies had versions.
    """
    return {
        name: VERSIONS[name]
        for name, built_in in POLICIES.items()
        if issubclass(policy, built_in) and VERSIONS[name] > 1
    }
