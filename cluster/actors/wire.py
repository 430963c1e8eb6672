"""A batch of saddle problems as one message, and their solutions as another.

A request is d, and then for each problem: its numbers of cells and of classes, its sizes, bonus,
shares, budget and starting price, and the filled part of its samples. A reply has each problem's
mixture, price, value and gap. The answers are those of `solve`, bit for bit.
"""

from collections.abc import Callable

import numpy as np

from policies.helpers.arrays import Floats, Integers, lengthened
from policies.helpers.compiled import compiled
from policies.helpers.hints import short_loops
from policies.saddle.columns import solve_into
from policies.saddle.problem import CERTIFIED, Answers, Problems, Saddle, SaddleProblem
from policies.saddle.solve import OVERFLOW, solve_generally
from policies.samples import WHOLE_CELLS, Pieces, Samples


def solve_by(ask: Callable[[bytes], bytes], problems: Problems) -> Answers:
    """Have `answer` solve them, wherever `ask` takes it. Each needs its bonus and `near`."""
    resources = len(problems[0].budget)
    message = np.empty(1024 * len(problems))
    message[0] = resources
    at = 1
    for samples, budget, bonus, near in problems:
        arrays = samples.values, samples.sizes, bonus, samples.shares, budget, near
        while (end := _pack(*arrays, message, at)) > len(message):  # type: ignore[arg-type]
            message = lengthened(message[:at], 2 * end)
        at = end
    reply = np.frombuffer(bytearray(ask(message[:at].tobytes())))
    answers: list[Saddle | ArithmeticError] = []
    at = 0
    for problem in problems:
        middle = at + len(problem.samples.sizes)
        end = middle + resources
        mixture = problem.samples.mixture_of(reply[at:middle])
        saddle = Saddle(mixture, reply[middle:end], reply.item(end), reply.item(end + 1))
        answers.append(saddle if saddle.gap < np.inf else ArithmeticError(OVERFLOW))
        at = end + 2
    return answers


def compile_both_ends() -> None:
    one = np.ones(1)
    solve_by(answer, [SaddleProblem(Samples(np.ones((1, 1, 2, 1)), np.array([1])), one, one, one)])


def answer(request: bytes) -> bytes:
    message = np.frombuffer(request)
    reply = np.empty(len(message))  # a reply is always shorter than its request
    at, filled = 1, 0
    while True:
        at, filled = _solve_from(message, at, reply, filled, WHOLE_CELLS)
        if at == len(message):
            return reply[:filled].tobytes()
        values, sizes, bonus, shares, budget, _, at = _unpack(message, at)
        own = reply[filled : filled + len(sizes) + len(budget) + 2]
        _solve_generally(Samples(values, sizes, shares), budget, bonus, own)
        filled += len(own)


def _solve_generally(samples: Samples, budget: Floats, bonus: Floats, answer: Floats) -> None:
    """Improve on `answer` in place. An infinite gap says that the problem overflows."""
    fast = Saddle(answer[: len(bonus)], answer[len(bonus) : -2], answer[-2], answer[-1])
    try:
        saddle = solve_generally(samples, budget, bonus, fast)
    except ArithmeticError:
        answer[-1] = np.inf
    else:
        answer[:] = *saddle.mixture.ravel(), *saddle.price, saddle.value, saddle.gap


@compiled
def _pack(
    values: Floats,
    sizes: Integers,
    bonus: Floats,
    shares: Floats,
    budget: Floats,
    near: Floats,
    message: Floats,
    at: int,
) -> int:
    """Write a problem at `at`, if it fits there, and return where it ends."""
    cells, resources = len(sizes), len(budget)
    end = at + 2 + 2 * cells + len(shares) + 2 * resources
    for size in sizes:
        end += size * (resources + 1)
    if end > len(message):
        return end
    message[at] = cells
    message[at + 1] = len(shares)
    at += 2
    for part in (sizes.astype(np.float64), bonus, shares, budget, near):
        for value in part:
            message[at] = value
            at += 1
    for k in range(cells):
        for row in range(resources + 1):
            for i in range(sizes[k]):
                message[np.uint64(at + i)] = values[k, 0, row, i]
            at += sizes[k]
    return end


@compiled
def _unpack(
    message: Floats, at: int
) -> tuple[Floats, Integers, Floats, Floats, Floats, Floats, int]:
    """The arguments of `_pack` for the problem at `at`, and where it ends."""
    cells, classes, resources = int(message[at]), int(message[at + 1]), int(message[0])
    header = message[at + 2 : at + 2 + 2 * cells + classes + 2 * resources].copy()
    sizes, bonus = header[:cells].astype(np.int64), header[cells : 2 * cells]
    shares = header[2 * cells : -2 * resources]
    budget, near = header[-2 * resources : -resources], header[-resources:]
    at += 2 + len(header)
    values = np.empty((cells, 1, resources + 1, max(1, sizes.max())))
    for k in range(cells):
        for row in range(resources + 1):
            for i in range(sizes[k]):
                values[k, 0, row, i] = message[np.uint64(at + i)]
            at += sizes[k]
    return values, sizes, bonus, shares, budget, near, at


@compiled
def _solve_from(
    message: Floats, at: int, reply: Floats, filled: int, pieces: Pieces
) -> tuple[int, int]:
    """Solve until an answer isn't certified. Returns where that problem and that answer start."""
    short_loops()
    while at < len(message):
        values, sizes, bonus, shares, budget, near, end = _unpack(message, at)
        own = reply[filled : filled + len(sizes) + len(budget) + 2]
        solve_into(values, sizes, shares, pieces, budget, bonus, near, own)
        if not own[-1] <= CERTIFIED * abs(own[-2]):
            break
        at = end
        filled += len(own)
    return at, filled
