"""The paper's LP on SciPy's HiGHS: the reference, and the last resort.

Minimise b.p + z subject to z >= mean of y over S_k + bonus_k, y >= r - p.a, y >= 0 and p >= 0.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from policies.helpers.arrays import Floats
from policies.saddle.program import Program


def highs(program: Program) -> tuple[Floats, Floats, Floats]:
    """Variables are ordered p, z, y. The mixture is the dual of the K rows that bound z."""
    rewards, uses, owners, shares, bonus = program
    size, options, resources = uses.shape
    means = sparse.coo_array((shares, (owners, np.arange(size))), shape=(len(bonus), size))
    each_option = sparse.kron(sparse.eye_array(size), np.ones((options, 1)))
    rows = sparse.block_array(
        [
            [None, sparse.coo_array(-np.ones((len(bonus), 1))), means],
            [sparse.coo_array(-uses.reshape(-1, resources)), None, -each_option],
        ]
    )
    bounds = np.tile([0.0, np.inf], (resources + 1 + size, 1))
    bounds[resources, 0] = -np.inf
    result = linprog(
        np.concatenate([np.ones(resources + 1), np.zeros(size)]),
        A_ub=rows,
        b_ub=-np.concatenate([bonus, rewards.ravel()]),
        bounds=bounds,
        method="highs",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise ArithmeticError(f"HiGHS could not solve the saddle problem: {result.message}")
    duals = -result.ineqlin.marginals
    taken = duals[len(bonus) :].reshape(size, options) / shares[:, None]
    return result.x[:resources], duals[: len(bonus)], taken
