"""Users' policies inside the pickled Controllers of tests/fixtures, which name this module."""

import gzip
import pickle
from typing import NamedTuple

import numpy as np

import spucb


def opened(path):
    if path.suffix == ".npz":
        return spucb.Controller.load(path)
    return pickle.loads(gzip.decompress(path.read_bytes()))


class Remembering(spucb.Planner):
    """Holds on to its run, its samples and a solution, and draws from the run's generator."""

    def start(self, run):
        self.run, self.samples, self.saddle = run, run.samples, None

    def plan(self, run):
        until = spucb.Until(self.run.period + int(run.random.integers(5, 20)))
        if run.period == 0:
            return spucb.Plan(np.full(3, 1 / 3), until=until)
        budget = self.run.remaining / (run.horizon - run.period)
        self.saddle = yield spucb.SaddleProblem(self.samples, budget)
        return spucb.Plan(self.saddle.mixture, self.saddle.price, until)


class Coin(spucb.Policy):
    def select(self, run):
        return int(run.random.integers(run.configurations))

    def admit(self, run, k, reward, consumption):
        self.price = run.used / run.budget
        return reward > self.price @ consumption


class Tally(NamedTuple):
    step: float
    ended: np.ndarray


class Counting(spucb.Rule):
    """Raises its price with each request that has ended."""

    def start(self, run):
        self.state = Tally(1e-3, np.zeros(1))

    @staticmethod
    def ended(state, run, stay):
        state.ended[0] += 1
        run.price[0] = state.step * state.ended[0]


class Derived(spucb.Adaptive):
    def plan(self, run):
        self.plans = getattr(self, "plans", 0) + 1
        return super().plan(run)


class Scores(NamedTuple):
    earned: np.ndarray
    served: np.ndarray


class BestForClass(spucb.Rule):
    """Learns from late outcomes which configuration earns most in each class."""

    def start(self, run):
        shape = len(run.contexts), run.configurations
        self.state = Scores(np.ones(shape), np.ones(shape))

    @staticmethod
    def select(state, run):
        return np.argmax(state.earned[run.context] / state.served[run.context])

    @staticmethod
    def settled(state, run, outcome):
        state.earned[outcome.context, outcome.configuration] += outcome.reward
        state.served[outcome.context, outcome.configuration] += 1
