"""Agrawal and Devanur, "Bandits with Concave Rewards and Convex Knapsacks" (EC 2014)."""

import math

import numpy as np

from policies.base import Plan, Planner, Planning, RunView, Until
from policies.helpers.arrays import Floats
from policies.helpers.parameters import NotNegative, SampleLimit, parameters
from policies.helpers.schedules import grown_by_a_tenth, round_robin, tried_all
from policies.saddle.problem import SaddleProblem
from policies.samples import Samples


@parameters
class UcbBwk(Planner):
    """Bandits with knapsacks: learns a mixture, but admits whatever fits.

    It solves the LP on upper bounds of mean rewards and lower bounds of mean use. The source has
    values in [0, 1], so each is measured against the largest seen; `alpha` scales its radius.
    A period can't be skipped here, so the weight that the LP leaves idle goes to the other arms,
    and the budget runs out early instead.
    """

    alpha: NotNegative = 0.1
    max_samples: SampleLimit = 2**16

    def _radius(self, run: RunView, means: Floats, largest: Floats) -> Floats:
        gamma = math.log(run.configurations * run.outlook * run.resources) / run.counts[:, None]
        return self.alpha * (np.sqrt(gamma * np.abs(means) * largest) + gamma * largest)

    def plan(self, run: RunView) -> Planning:
        if not tried_all(run):
            return round_robin(run, observe_only=False)
        seen = [run.samples.values[k, 0, :, :size] for k, size in enumerate(run.samples.sizes)]
        means = np.array([rows.mean(axis=1) for rows in seen])
        largest = np.max([np.abs(rows).max(axis=1) for rows in seen], axis=0)
        radius = self._radius(run, means, largest)
        # One sample an arm, and a last arm that idles, which a tiny bonus makes the way to idle.
        arms = np.zeros((run.configurations + 1, run.resources + 1))
        arms[:-1, 0] = means[:, 0] + radius[:, 0]
        arms[:-1, 1:] = np.maximum(means - radius, 0.0)[:, 1:]
        idle = np.append(np.zeros(run.configurations), 1e-9 * largest[0])
        samples = Samples(arms[:, None, :, None], np.ones(len(arms), np.int64))
        saddle = yield SaddleProblem(samples, run.budget / run.horizon, idle)
        weights = saddle.mixture[:-1] if saddle.mixture[:-1].any() else np.ones(run.configurations)
        return Plan(weights / weights.sum(), until=Until(counts=grown_by_a_tenth(run)))
