"""Solving in another process: a batch carries only the samples that the other side hasn't seen.

The `Mirror` holds copies of samples and nothing else, so its answers are those of `solve`, bit for
bit, and losing it costs one larger message.
"""

import math
import mmap
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats, Integers, lengthened, read_only
from policies.helpers.compiled import compiled
from policies.saddle.columns import solve_into
from policies.saddle.problem import CERTIFIED, Answers, Problems, Saddle
from policies.saddle.solve import solve_generally
from policies.samples import Samples


class _Batch(NamedTuple):
    """B problems, padded to the same K."""

    capacity: int  # the most samples that any configuration has room for
    heads: Integers  # (B, 2 + 2 K) slot, configurations, then how many samples are sent, then sizes
    terms: Floats  # (B, K + 2 d) bonus, budget, and the price to start near
    fresh: Floats  # each new or rewritten sample: its column, reward and uses

    def to_bytes(self) -> bytes:
        shape = np.array([self.capacity, *self.heads.shape, self.terms.shape[1]])
        return b"".join([shape.data, self.heads.data, self.terms.data, self.fresh.data])

    @classmethod
    def from_bytes(cls, message: bytes) -> "_Batch":
        words = np.frombuffer(message, np.int64)
        capacity, rows, head, term = words[:4].tolist()
        heads = words[4 : 4 + rows * head]
        numbers = words[4 + rows * head :].view(np.float64)
        terms, fresh = numbers[: rows * term], numbers[rows * term :]
        return cls(capacity, heads.reshape(rows, head), terms.reshape(rows, term), fresh)


@compiled
def _pack(
    values: Floats,
    sizes: Integers,
    rewritten: NDArray[np.bool_],
    budget: Floats,
    bonus: Floats,
    near: Floats,
    heads: Integers,
    terms: Floats,
    row: int,
    fresh: Floats,
    at: int,
) -> int:
    """Fill one row of a batch, whose head comes with the sizes that the mirror has.

    Returns where its samples end. If that is past the end of `fresh`, nothing is done.
    """
    width = heads.shape[1] // 2 - 1
    resources = len(budget)
    end = at
    for k in range(len(sizes)):
        count = sizes[k] - heads[row, 2 + k]
        for i in range(heads[row, 2 + k] if rewritten.size else 0):
            count += rewritten[k, i]
        end += count * (resources + 2)
    if end > len(fresh):
        return end
    heads[row, 1] = len(sizes)
    for j in range(resources):
        terms[row, width + j] = budget[j]
        terms[row, width + resources + j] = near[j]
    for k in range(len(sizes)):
        known = heads[row, 2 + k]
        heads[row, 2 + k] = 0
        terms[row, k] = bonus[k]
        heads[row, 2 + width + k] = sizes[k]
        for i in range(0 if rewritten.size else known, sizes[k]):
            if i >= known or rewritten[k, i]:
                fresh[at] = i
                for j in range(resources + 1):
                    fresh[at + 1 + j] = values[k, 0, j, i]
                at += resources + 2
                heads[row, 2 + k] += 1
                if rewritten.size:
                    rewritten[k, i] = False
    return end


class Sender:
    """Has a new mirror solve, by `ask`, and remembers what it has been sent."""

    def __init__(self, ask: Callable[[bytes], bytes]) -> None:
        self._ask = ask
        self._slots: dict[int, int] = {}
        self._sources: dict[int, Samples] = {}
        self._sent = np.zeros((0, 1), np.int64)

    def solve(self, problems: Problems) -> Answers:
        """Each problem must have its bonus and `near` set."""
        batch = self._pack(problems)
        answers = np.frombuffer(self._ask(batch.to_bytes()))
        return _unpack(batch, answers.reshape(len(problems), -1).copy())

    def _pack(self, problems: Problems) -> _Batch:
        slots = [self._slots.setdefault(run, len(self._slots)) for run, _ in problems]
        width = max(self._sent.shape[1], *(len(problem[0].sizes) for _, problem in problems))
        if self._sent.shape != (len(self._slots), width):
            more = np.subtract((len(self._slots), width), self._sent.shape)
            self._sent = np.pad(self._sent, [(0, more[0]), (0, more[1])])
        heads = np.zeros((len(problems), 2 + 2 * width), np.int64)
        heads[:, 0] = slots
        heads[:, 2 : 2 + width] = self._sent[slots]
        terms = np.zeros((len(problems), width + 2 * len(problems[0][1].budget)))
        fresh = np.empty(64 * len(problems))
        at = 0
        sources = self._sources
        for row, (run, (samples, budget, bonus, near)) in enumerate(problems):
            if sources.get(run) is not samples:
                sources[run] = samples
                heads[row, 2 : 2 + width] = 0
            while True:
                end = _pack(
                    samples.values, samples.sizes, samples.rewritten,
                    budget, bonus, near,  # type: ignore[arg-type]
                    heads, terms, row, fresh, at,
                )  # fmt: skip
                if end <= len(fresh):
                    break
                fresh = lengthened(fresh[:at], end + end // 2)
            at = end
        self._sent[slots] = heads[:, 2 + width :]
        capacity = max(problem[0].values.shape[3] for _, problem in problems)
        return _Batch(capacity, heads, terms, fresh[:at])


def _unpack(batch: _Batch, answers: Floats) -> Answers:
    resources = (batch.terms.shape[1] - batch.heads.shape[1] // 2 + 1) // 2
    sizes = batch.heads[:, 1].tolist()
    values, gaps = answers[:, -2:].T.tolist()
    prices = answers[:, -2 - resources : -2]
    return [
        Saddle(answer[:size], price, value, gap)
        if gap < np.inf
        else ArithmeticError("The saddle problem overflows: bring its numbers closer together.")
        for answer, size, price, value, gap in zip(
            answers, sizes, prices, values, gaps, strict=True
        )
    ]


@compiled
def _solve_batch(
    copies: Floats, heads: Integers, terms: Floats, fresh: Floats, answers: Floats
) -> None:
    width = heads.shape[1] // 2 - 1
    resources = copies.shape[3] - 1
    at = 0
    for row in range(len(heads)):
        count = heads[row, 1]
        values, sizes = copies[heads[row, 0]][:count], heads[row][2 + width : 2 + width + count]
        for k in range(count):
            for _ in range(heads[row, 2 + k]):
                for j in range(resources + 1):
                    values[k, 0, j, int(fresh[at])] = fresh[at + 1 + j]
                at += resources + 2
        budget, near = terms[row][width : width + resources], terms[row][width + resources :]
        answer = answers[row][width - count :]
        solve_into(values, sizes, budget, terms[row][:count], near, answer)
        for k in range(count):
            answers[row, k] = answer[k]


class Mirror:
    """The solver's copy of one sender's samples."""

    def __init__(self) -> None:
        self._copies = np.empty((0, 0, 1, 0, 0))
        self._sizes = np.zeros((0, 0), np.int64)

    def answer(self, message: bytes) -> bytes:
        """(B, K + d + 2) numbers: mixture, price, value and gap."""
        batch = _Batch.from_bytes(message)
        # Numba compiles anew for read-only arrays, which the solver must not be handed.
        heads = batch.heads.copy()
        terms = batch.terms.copy()
        fresh = read_only(batch.fresh)
        width = heads.shape[1] // 2 - 1
        resources = (terms.shape[1] - width) // 2
        self._reserve(heads[:, 0].max() + 1, width, resources, batch.capacity)
        self._sizes[heads[:, 0]] = heads[:, 2 + width :]
        answers = np.empty((len(heads), width + resources + 2))
        _solve_batch(self._copies, heads, terms, fresh, answers)
        for row in np.flatnonzero(~(answers[:, -1] <= CERTIFIED * np.abs(answers[:, -2]))):
            slot, count = heads[row, :2]
            samples = Samples(self._copies[slot, :count], heads[row, 2 + width :][:count])
            answer, budget = answers[row], terms[row, width : width + resources]
            fast = Saddle(answer[:count], answer[width:-2], answer[-2], answer[-1])
            try:
                saddle = solve_generally(samples, budget, terms[row, :count], fast)
            except ArithmeticError:
                answer[-1] = np.inf
            else:
                answer[:count] = saddle.mixture
                answer[width:-2] = saddle.price
                answer[-2:] = saddle.value, saddle.gap
        return answers.tobytes()

    def _reserve(self, slots: int, width: int, resources: int, capacity: int) -> None:
        old = self._copies
        shape = np.maximum(old.shape, (slots, width, 1, resources + 1, capacity)).tolist()
        if shape != list(old.shape):
            self._copies = _untouched(shape)
            sizes = self._sizes
            self._sizes = np.zeros(shape[:2], np.int64)
            for (slot, k), filled in np.ndenumerate(sizes):
                self._copies[slot, k, :, :, :filled] = old[slot, k, :, :, :filled]
                self._sizes[slot, k] = filled


def _untouched(shape: list[int]) -> Floats:
    """An array that takes memory only where it is written. NumPy's own would take huge pages."""
    pages = mmap.mmap(-1, max(1, 8 * math.prod(shape)), flags=mmap.MAP_PRIVATE)
    return np.ndarray(shape, np.float64, pages)
