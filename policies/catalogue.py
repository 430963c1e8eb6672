"""The built-in policies, by name."""

from policies.adaptive import Adaptive
from policies.base import BasePolicy
from policies.dual_descent import DualDescent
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
    "oracle": Oracle,
    "random": Random,
}
