"""Small dense linear systems. LAPACK's call overhead, and its threads, would cost more."""

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import inlined
from policies.helpers.hints import short_loops


@inlined
def factor(matrix: Floats, swaps: Integers) -> None:
    """Overwrite `matrix` with its LU factors, by partial pivoting."""
    short_loops()
    size = len(swaps)
    for j in range(size):
        pivot = j
        for i in range(j + 1, size):
            if abs(matrix[i, j]) > abs(matrix[pivot, j]):
                pivot = i
        swaps[j] = pivot
        for c in range(size):
            matrix[j, c], matrix[pivot, c] = matrix[pivot, c], matrix[j, c]
        matrix[j, j] = 1.0 / matrix[j, j]  # the diagonal is kept inverted
        for i in range(j + 1, size):
            multiple = matrix[i, j] = matrix[i, j] * matrix[j, j]
            for c in range(j + 1, size):
                matrix[i, c] -= multiple * matrix[j, c]


@inlined
def substitute(lu: Floats, swaps: Integers, x: Floats) -> None:
    """Overwrite the right-hand side `x` with the solution."""
    short_loops()
    size = len(swaps)
    for i in range(size):
        x[i], x[swaps[i]] = x[swaps[i]], x[i]
        for j in range(i):
            x[i] -= lu[i, j] * x[j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            x[i] -= lu[i, j] * x[j]
        x[i] *= lu[i, i]


@inlined
def substitute_transposed(lu: Floats, swaps: Integers, x: Floats) -> None:
    """Like `substitute`, for the transposed matrix."""
    short_loops()
    size = len(swaps)
    for i in range(size):
        for j in range(i):
            x[i] -= lu[j, i] * x[j]
        x[i] *= lu[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            x[i] -= lu[j, i] * x[j]
    for i in range(size - 1, -1, -1):
        x[i], x[swaps[i]] = x[swaps[i]], x[i]
