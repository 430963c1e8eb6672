"""Python's and NumPy's global generators, seeded for one run of a user's Python code."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from policies.helpers import keyed
from replay.engine.solving import Solving


class GlobalDraws:
    """Runs take turns, so each has states of its own, which are in force during its turns."""

    def __init__(self, seed: int) -> None:
        own = keyed.key(seed, "global") % 2**32
        self._states: Any = random.Random(own).getstate(), np.random.RandomState(own).get_state()

    def _swap(self) -> None:
        others = random.getstate(), np.random.get_state()
        random.setstate(self._states[0])
        np.random.set_state(self._states[1])
        self._states = others

    @contextmanager
    def in_force(self) -> Iterator[None]:
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def during(self, playing: Solving[None]) -> Solving[None]:
        answer: Any = None
        while True:
            try:
                with self.in_force():
                    problem = playing.send(answer)
            except StopIteration:
                return
            answer = yield problem
