"""The paper's LP on SciPy's HiGHS: the reference, and the last resort.

Minimise b.p + z subject to z >= mean of y over S_k + bonus_k, y >= r - p.a, y >= 0 and p >= 0.
With classes, each has a z of its own.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from policies.helpers.arrays import Floats
from policies.saddle.program import Program


def highs(program: Program) -> tuple[Floats, Floats, Floats]:
    """Variables are ordered p, z, y. The mixture is the dual of the rows that bound z."""
    rewards, uses, owners, weights, bonus = program
    classes, cells = len(bonus), bonus.size
    size, options, resources = uses.shape
    means = sparse.coo_array((weights, (owners, np.arange(size))), shape=(cells, size))
    each_cell = sparse.kron(sparse.eye_array(classes), np.ones((cells // classes, 1)))
    each_option = sparse.kron(sparse.eye_array(size), np.ones((options, 1)))
    rows = sparse.block_array(
        [
            [None, -each_cell, means],
            [sparse.coo_array(-uses.reshape(-1, resources)), None, -each_option],
        ]
    )
    bounds = np.tile([0.0, np.inf], (resources + classes + size, 1))
    bounds[resources : resources + classes, 0] = -np.inf
    result = linprog(
        np.concatenate([np.ones(resources + classes), np.zeros(size)]),
        A_ub=rows,
        b_ub=-np.concatenate([bonus.ravel(), rewards.ravel()]),
        bounds=bounds,
        method="highs",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not result.success:
        raise ArithmeticError(f"HiGHS could not solve the saddle problem: {result.message}")
    duals = -result.ineqlin.marginals
    taken = duals[cells:].reshape(size, options) / weights[:, None]
    return result.x[:resources], duals[:cells], taken
