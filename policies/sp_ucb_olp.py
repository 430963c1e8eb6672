"""Algorithm 1 of Shen, Xu, Glynn, Ye and Jaillet, "A Two-Layer Framework for Joint Online
Configuration Selection and Admission Control" (arXiv 2602.07663)."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from policies.arrays import Floats
from policies.base import RunView
from policies.greedy import Greedy
from policies.parameters import NotNegative, Positive, parameters


@parameters
class SpUcbOlp(Greedy):
    """The paper's algorithm: the saddle problem with a confidence radius on each surplus.

    Its regret theorem needs alpha >= 1.

    >>> SpUcbOlp(alpha="0.01").alpha
    0.01
    """

    alpha: NotNegative = 0.1
    c_g: Positive = 1.0
    c_0: Positive = 1.0
    delta: Annotated[float, Field(gt=0, le=1)] | None = None
    p_max: Positive | None = None
    r_max: Positive | None = None
    a_max: Positive | None = None

    def start(self, run: RunView) -> None:
        super().start(run)
        horizon, resources = run.horizon, run.resources
        r_max, a_max = self.r_max or run.bounds.r_max, self.a_max or run.bounds.a_max
        p_max = self.p_max or 2 * r_max * horizon / run.budget.min()
        delta = self.delta or horizon**-2.0
        cover = self.c_0 * resources * p_max * a_max * horizon / r_max
        confidence = resources * math.log(cover) + math.log(run.configurations * horizon / delta)
        self._first_radius = self.alpha * self.c_g * r_max * math.sqrt(max(confidence, 0.0))

    def radius(self, run: RunView) -> Floats:
        return self._first_radius / np.sqrt(run.counts)
