"""Evaluate online admission policies on cluster traces.

Each name is imported when it is first used, so `import spucb` loads no Ray, MLflow or Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cluster.errors import SweepError as SweepError
    from policies.base import Plan as Plan
    from policies.base import Planner as Planner
    from policies.base import Policy as Policy
    from policies.base import RunView as RunView
    from policies.base import Until as Until
    from policies.errors import InputError as InputError
    from policies.saddle.problem import Saddle as Saddle
    from policies.saddle.problem import SaddleProblem as SaddleProblem
    from policies.saddle.solve import solve_saddle as solve_saddle
    from replay.controller import Controller as Controller
    from replay.report.page import report as report
    from replay.results import load_results as load_results
    from replay.statistics import summarise as summarise
    from replay.traces.generate import write_synthetic_trace as write_synthetic_trace
    from spucb.sweeps import run as run

_HOMES = {
    "Controller": "replay.controller",
    "InputError": "policies.errors",
    "Plan": "policies.base",
    "Planner": "policies.base",
    "Policy": "policies.base",
    "RunView": "policies.base",
    "Saddle": "policies.saddle.problem",
    "SaddleProblem": "policies.saddle.problem",
    "SweepError": "cluster.errors",
    "Until": "policies.base",
    "load_results": "replay.results",
    "report": "replay.report.page",
    "run": "spucb.sweeps",
    "solve_saddle": "policies.saddle.solve",
    "summarise": "replay.statistics",
    "write_synthetic_trace": "replay.traces.generate",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'spucb' has no attribute '{name}'")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
