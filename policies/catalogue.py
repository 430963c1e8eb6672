"""The built-in policies, by name."""

from policies.adaptive import Adaptive
from policies.adaptive_queue import AdaptiveQueue
from policies.base import BasePolicy, Planner
from policies.dual_descent import DualDescent
from policies.exponential import Exponential
from policies.first_come import FirstCome
from policies.greedy import Greedy
from policies.one_hot import OneHot
from policies.oracle import Oracle
from policies.random import Random
from policies.re_solve import ReSolve
from policies.schedulers import Easy, FairShare, Fcfs, Saf, Sjbf, Wfp
from policies.sp_ucb_olp import SpUcbOlp
from policies.thompson import Thompson
from policies.ucb_bwk import UcbBwk

POLICIES: dict[str, type[BasePolicy]] = {
    "adaptive": Adaptive,
    "sp-ucb-olp": SpUcbOlp,
    "greedy": Greedy,
    "re-solve": ReSolve,
    "thompson": Thompson,
    "dual-descent": DualDescent,
    "ucb-bwk": UcbBwk,
    "one-hot": OneHot,
    "first-come": FirstCome,
    "exponential": Exponential,
    "oracle": Oracle,
    "random": Random,
}
# These need a queue.
SCHEDULERS: dict[str, type[BasePolicy]] = {
    "adaptive-queue": AdaptiveQueue,
    "fcfs": Fcfs,
    "easy": Easy,
    "sjbf": Sjbf,
    "saf": Saf,
    "wfp": Wfp,
    "fair-share": FairShare,
}
BY_NAME = POLICIES | SCHEDULERS

# Part of a run's id. Raise a policy's with any change to its results; the others' runs are kept.
VERSIONS: dict[str, int] = dict.fromkeys(BY_NAME, 1) | {
    "adaptive": 4,
    "sp-ucb-olp": 2,
    "greedy": 2,
    "one-hot": 2,
    "oracle": 2,
}
# For users' planners. Raise it when the solver may return another of a problem's solutions.
SOLVER_VERSION = 2
# For runs under capacity, except those of the policies that look at no price or budget.
CAPACITY_VERSION = 2
_IGNORE_PRICES = FirstCome, Random, Oracle


def built_in_bases(policy: type) -> list[str]:
    """The names of the built-in policies that `policy` is, or derives from."""
    return [name for name, built_in in BY_NAME.items() if issubclass(policy, built_in)]


def versions_behind(policy: type, timed: bool = False) -> dict[str, int]:
    """The versions of its `built_in_bases`.

    A first version is left out, so that ids are those from before policies had versions.
    """
    versions = {name: VERSIONS[name] for name in built_in_bases(policy)}
    if issubclass(policy, Planner) and policy not in POLICIES.values():
        versions["solver"] = SOLVER_VERSION
    if timed and policy not in _IGNORE_PRICES:
        versions["capacity"] = CAPACITY_VERSION
    return {name: version for name, version in versions.items() if version > 1}
