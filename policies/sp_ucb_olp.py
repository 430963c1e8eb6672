"""Algorithm 1 of Shen, Xu, Glynn, Ye and Jaillet, "A Two-Layer Framework for Joint Online
Configuration Selection and Admission Control" (arXiv 2602.07663)."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from policies.base import RunView
from policies.greedy import Greedy
from policies.helpers.arrays import Floats
from policies.helpers.parameters import NotNegative, Positive, parameters


@parameters
class SpUcbOlp(Greedy):
    """The paper's algorithm: the saddle problem with a confidence radius on each surplus.

    Its regret theorem needs alpha >= 1. The radius makes it go back to a configuration that began
    badly, which `greedy` never does:

    >>> from spucb import Controller
    >>> def tries(spec):
    ...     gate, chosen = Controller(spec, configurations=2, budget=[500], horizon=100), []
    ...     for period in range(100):
    ...         chosen.append(gate.select())
    ...         gate.admit([1, 2 * (period > 1)][chosen[-1]], [1])
    ...     return sum(chosen)
    >>> tries("greedy"), tries("sp-ucb-olp") > 50
    (1, True)
    """

    alpha: NotNegative = 0.1
    c_g: Positive = 1.0
    c_0: Positive = 1.0
    delta: Annotated[float, Field(gt=0, le=1)] | None = None
    p_max: Positive | None = None
    r_max: Positive | None = None
    a_max: Positive | None = None

    def _calibrate(self, run: RunView) -> None:
        super()._calibrate(run)
        horizon, resources = run.outlook, run.resources
        r_max = self.r_max or run.bounds.r_max
        a_max = self.a_max or run.bounds.a_max
        if run.timed and not self.a_max:  # a stay counts for no more than the whole run offers
            a_max = min(a_max, run.budget.max())
        p_max = self.p_max or 2 * r_max * run.horizon / run.budget.min()
        delta = self.delta or horizon**-2.0
        cover = self.c_0 * resources * p_max * a_max * horizon / r_max
        confidence = resources * math.log(cover) + math.log(run.configurations * horizon / delta)
        self._first_radius = self.alpha * self.c_g * r_max * math.sqrt(max(confidence, 0.0))

    def radius(self, run: RunView) -> Floats:
        return self._first_radius / np.sqrt(run.counts)
