"""Evaluate online admission policies on cluster traces.

Each name is imported when it is first used, so `import spucb` loads no Ray, MLflow, Numba or
Gymnasium.
"""

import ast
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spucb.name_clashes import resolve_name_clashes

if TYPE_CHECKING:
    from cluster.sweep_error import SweepError as SweepError
    from policies.adaptive import Adaptive as Adaptive
    from policies.adaptive_queue import AdaptiveQueue as AdaptiveQueue
    from policies.base import History as History
    from policies.base import Outcome as Outcome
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
    from policies.re_solve import ReSolve as ReSolve
    from policies.saddle.problem import Saddle as Saddle
    from policies.saddle.problem import SaddleProblem as SaddleProblem
    from policies.saddle.solve import solve_saddle as solve_saddle
    from policies.scheduler import Scheduler as Scheduler
    from policies.schedulers import Easy as Easy
    from policies.schedulers import FairShare as FairShare
    from policies.schedulers import Fcfs as Fcfs
    from policies.schedulers import Saf as Saf
    from policies.schedulers import Sjbf as Sjbf
    from policies.schedulers import Wfp as Wfp
    from policies.sp_ucb_olp import SpUcbOlp as SpUcbOlp
    from policies.thompson import Thompson as Thompson
    from policies.ucb_bwk import UcbBwk as UcbBwk
    from replay.controller import Controller as Controller
    from replay.engine.tickets import Ticket as Ticket
    from replay.report.page import report as report
    from replay.results.folder import load_results as load_results
    from replay.results.statistics import summarise as summarise
    from replay.traces.generate import write_synthetic_trace as write_synthetic_trace
    from spucb.api import compile as compile
    from spucb.api import evaluate as evaluate
    from spucb.api import run as run
    from spucb.as_arrays import arrivals as arrivals
    from spucb.comparing import compare as compare
    from spucb.environment import Environment as Environment
    from spucb.viewing import ui as ui

# The imports above are the one list of the public names. This reads each one's module from them.
_MODULES = {
    alias.asname: node.module or ""
    for node in ast.walk(ast.parse(Path(__file__).read_bytes()))
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
    if alias.asname
}
# `import *` must not hide the built-in `compile`, nor need an extra.
__all__ = [name for name in _MODULES if name not in ("compile", "Environment")]


def _version() -> str:
    try:
        return import_module("importlib.metadata").version("spucb-replay")
    except ModuleNotFoundError:  # as when a Ray job ships the source
        return "not installed"


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return _version()
    if name not in _MODULES:
        raise AttributeError(f"module 'spucb' has no attribute '{name}'")
    resolve_name_clashes()
    value = globals()[name] = getattr(import_module(_MODULES[name]), name)
    return value


def __dir__() -> list[str]:
    return [name for name in _MODULES if name != "Environment" or find_spec("gymnasium")]
