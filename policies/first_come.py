"""No admission control at all: the baseline of every sweep under capacity."""

import numpy as np

from policies.base import Plan, Planner, RunView
from policies.helpers.parameters import configuration_index, parameters


@parameters
class FirstCome(Planner):
    """One configuration, by default the first; admits whatever fits.

    >>> from spucb import Controller
    >>> gate = Controller("first-come", configurations=1, budget=[2], horizon=3)
    >>> [gate.decide(gate.open(), reward, [1]) for reward in (1, 1, 100)]
    [True, True, False]
    """

    configuration: str | None = None
    max_samples = 0

    def start(self, run: RunView) -> None:
        configuration_index(self.configuration, run.names)

    def plan(self, run: RunView) -> Plan:
        chosen = configuration_index(self.configuration, run.names)
        return Plan(np.arange(run.configurations) == chosen)
