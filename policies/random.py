"""The uninformed baseline of Shen, Xu, Glynn, Ye and Jaillet (arXiv 2602.07663)."""

import numpy as np

from policies.base import Plan, Planner, RunView
from policies.helpers.parameters import parameters


@parameters
class Random(Planner):
    """A uniform configuration; admits whatever fits."""

    max_samples = 0

    def plan(self, run: RunView) -> Plan:
        return Plan(np.full(run.configurations, 1 / run.configurations))
