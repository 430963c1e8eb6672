"""Ferreira, Simchi-Levi and Wang, "Online Network Revenue Management Using Thompson Sampling"
(Operations Research, 2018), in its form that re-solves for the budget that remains."""

from policies.base import RunView
from policies.helpers import keyed
from policies.helpers.arrays import Floats
from policies.helpers.parameters import parameters
from policies.re_solve import ReSolve


@parameters
class Thompson(ReSolve):
    """Like re-solve, but each mean surplus is drawn from its Gaussian posterior.

    `alpha` scales the posterior's standard deviation. It settles on the better configuration:

    >>> from spucb import Controller
    >>> gate = Controller("thompson", configurations=2, budget=[500], horizon=300)
    >>> for period in range(299):
    ...     _ = gate.admit(1 + gate.select() + period % 2, [1])
    >>> gate.select()
    1
    """

    def errors(self, run: RunView) -> Floats:
        count = run.configurations
        return keyed.normals(keyed.key(run.seed, "posterior"), run.period * count, count)
