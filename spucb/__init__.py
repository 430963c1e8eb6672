"""Evaluate online admission policies on cluster traces.

Each name is imported when it is first used, so `import spucb` loads no Ray, MLflow or Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spucb.namesakes import make_way

if TYPE_CHECKING:
    from cluster.sweep_error import SweepError as SweepError
    from policies.adaptive import Adaptive as Adaptive
    from policies.base import History as History
    from policies.base import Plan as Plan
    from policies.base import Planner as Planner
    from policies.base import Policy as Policy
    from policies.base import Rule as Rule
    from policies.base import RunView as RunView
    from policies.base import Until as Until
    from policies.dual_descent import DualDescent as DualDescent
    from policies.exponential import Exponential as Exponential
    from policies.first_come import FirstCome as FirstCome
    from policies.greedy import Greedy as Greedy
    from policies.helpers.errors import InputError as InputError
    from policies.one_hot import OneHot as OneHot
    from policies.oracle import Oracle as Oracle
    from policies.random import Random as Random
    from policies.saddle.problem import Saddle as Saddle
    from policies.saddle.problem import SaddleProblem as SaddleProblem
    from policies.saddle.solve import solve_saddle as solve_saddle
    from policies.sp_ucb_olp import SpUcbOlp as SpUcbOlp
    from policies.ucb_bwk import UcbBwk as UcbBwk
    from replay.controller import Controller as Controller
    from replay.engine.tickets import Ticket as Ticket
    from replay.report.page import report as report
    from replay.results.folder import load_results as load_results
    from replay.results.statistics import summarise as summarise
    from replay.traces.generate import write_synthetic_trace as write_synthetic_trace
    from spucb.api import compile as compile
    from spucb.api import run as run

_HOMES = {
    "Adaptive": "policies.adaptive",
    "Controller": "replay.controller",
    "DualDescent": "policies.dual_descent",
    "Exponential": "policies.exponential",
    "FirstCome": "policies.first_come",
    "Greedy": "policies.greedy",
    "History": "policies.base",
    "InputError": "policies.helpers.errors",
    "OneHot": "policies.one_hot",
    "Oracle": "policies.oracle",
    "Plan": "policies.base",
    "Planner": "policies.base",
    "Policy": "policies.base",
    "Random": "policies.random",
    "Rule": "policies.base",
    "RunView": "policies.base",
    "Saddle": "policies.saddle.problem",
    "SaddleProblem": "policies.saddle.problem",
    "SpUcbOlp": "policies.sp_ucb_olp",
    "SweepError": "cluster.sweep_error",
    "Ticket": "replay.engine.tickets",
    "UcbBwk": "policies.ucb_bwk",
    "Until": "policies.base",
    "compile": "spucb.api",
    "load_results": "replay.results.folder",
    "report": "replay.report.page",
    "run": "spucb.api",
    "solve_saddle": "policies.saddle.solve",
    "summarise": "replay.results.statistics",
    "write_synthetic_trace": "replay.traces.generate",
}
__all__ = [name for name in _HOMES if name != "compile"]  # `import *` must not hide the built-in


def _version() -> str:
    try:
        return import_module("importlib.metadata").version("spucb-replay")
    except ModuleNotFoundError:  # as when a Ray job ships the source
        return "not installed"


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return _version()
    if name not in _HOMES:
        raise AttributeError(f"module 'spucb' has no attribute '{name}'")
    make_way()
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return list(_HOMES)
