"""The paper's LP as it writes it, on HiGHS with default options: the baseline and the reference.

It shares no code with our solver.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from policies.helpers.arrays import Floats
from policies.saddle.problem import Saddle


def paper_lp(
    rewards: Sequence[Floats], uses: Sequence[Floats], budget: Floats, bonus: Floats | None = None
) -> Saddle:
    """Minimise b.p + z with z >= mean(y_k) + bonus_k, y >= r - p.a, and p, y >= 0."""
    count = len(rewards)
    resources = len(budget)
    size = sum(map(len, rewards))
    means = sparse.block_diag([np.full((1, len(each)), 1 / len(each)) for each in rewards])
    rows = sparse.bmat(
        [
            [None, sparse.coo_matrix(-np.ones((count, 1))), means],
            [sparse.coo_matrix(-np.vstack(uses)), None, -sparse.identity(size)],
        ]
    )
    result = linprog(
        np.concatenate([budget, [1.0], np.zeros(size)]),
        A_ub=rows,
        b_ub=-np.concatenate([np.zeros(count) if bonus is None else bonus, *rewards]),
        bounds=[(0, None)] * resources + [(None, None)] + [(0, None)] * size,
        method="highs",
    )
    mixture = np.maximum(-result.ineqlin.marginals[:count], 0.0)
    return Saddle(mixture / mixture.sum(), np.maximum(result.x[:resources], 0.0), result.fun, 0.0)
