"""Random numbers that are a function of seed, purpose and position, and of nothing else."""

import hashlib
import math
from functools import partial

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled, inlined

JITTER = 1e-6  # far above rounding error, and too small to change a ranking that matters
_TURNS = 8  # rounds of the Feistel network: twice the usual least
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# Peter Acklam's rational approximation of the normal quantile: relative error 1.15e-9.
_TAIL_MASS = 0.02425
_MARK = 1024.0  # scales the draws in the tails past any normal value, so that they can be found
_CENTRE_TOP = (
    -39.69683028665376, 220.9460984245205, -275.9285104469687,
    138.3577518672690, -30.66479806614716, 2.506628277459239,
)  # fmt: skip
_CENTRE_BOTTOM = (
    -54.47609879822406, 161.5858368580409, -155.6989798598866,
    66.80131188771972, -13.28068155288572, 1.0,
)  # fmt: skip
_TAIL_TOP = (
    -7.784894002430293e-3, -0.3223964580411365, -2.400758277161838,
    -2.549732539343734, 4.374664141464968, 2.938163982698783,
)  # fmt: skip
_TAIL_BOTTOM = (
    0.0, 7.784695709041462e-3, 0.3224671290700398,
    2.445134137142996, 3.754408661907416, 1.0,
)  # fmt: skip

_draw = partial(compiled, forceinline=True)


def key(seed: int, purpose: str) -> int:
    """The name of one stream of numbers."""
    digest = hashlib.blake2b(f"{seed}/{purpose}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


@_draw
def uniform(stream: int, position: int) -> float:
    """A draw in (0, 1): the output of SplitMix64 at `position`."""
    bits = np.uint64(stream) + np.uint64(position) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    return float(np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@_draw
def even(stream: int, position: int) -> float:
    """A low-discrepancy draw in (0, 1): consecutive positions differ by the golden ratio."""
    bits = np.uint64(stream) + np.uint64(position) * _GOLDEN
    return float(np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def tie_breaker(stream: int, position: int) -> float:
    """A factor within JITTER of 1. Policies see rewards times these; the accounts never do."""
    return 1.0 + JITTER * (2.0 * uniform(stream, position) - 1.0)


@compiled
def tie_breakers(stream: int, start: int, count: int) -> Floats:
    factors = np.empty(count)
    for i in range(count):
        factors[i] = tie_breaker(stream, start + i)
    return factors


@compiled
def uniforms(stream: int, start: int, count: int) -> Floats:
    """(count,) draws from position `start` on."""
    draws = np.empty(count)
    for i in range(count):
        draws[i] = uniform(stream, start + i)
    return draws


@compiled
def uniforms_at(stream: int, positions: Integers) -> Floats:
    draws = np.empty(len(positions))
    for i, position in enumerate(positions):
        draws[i] = uniform(stream, position)
    return draws


@inlined
def _polynomial(c: tuple[float, ...], x: float) -> float:
    return ((((c[0] * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]


@compiled
def normals(stream: int, start: int, count: int) -> Floats:
    """(count,) standard normal draws from position `start` on."""
    draws = np.empty(count)
    for i in range(count):  # vectorised; the few draws in the tails are marked, and done after
        q = uniform(stream, start + i) - 0.5
        centre = q * _polynomial(_CENTRE_TOP, q * q) / _polynomial(_CENTRE_BOTTOM, q * q)
        draws[i] = q * _MARK if abs(q) > 0.5 - _TAIL_MASS else centre
    tails = np.empty(count + 1, np.int64)
    found = 0
    for i in range(count):  # listed first, or the compiler takes a logarithm of every draw
        tails[found] = i
        found += abs(draws[i]) > _MARK / 4
    for i in tails[:found]:
        x = math.sqrt(-2.0 * math.log(0.5 - abs(draws[i]) / _MARK))
        draws[i] = math.copysign(_polynomial(_TAIL_TOP, x) / _polynomial(_TAIL_BOTTOM, x), draws[i])
    return draws


@compiled
def permuted(stream: int, size: int, start: int, count: int) -> Integers:
    """(count,) places, from `start` on, of a random order of `size`, which is never held whole.

    A Feistel network permutes the next power of four, and is applied until it falls below `size`.
    """
    bits = 4  # in each half; with fewer, some orders are likelier
    while 1 << (2 * bits) < size:
        bits += 1
    places = np.empty(count, np.int64)
    for i in range(count):
        place = start + i
        while True:
            left, right = place >> bits, place & ((1 << bits) - 1)
            for turn in range(_TURNS):
                scramble = int(uniform(stream, right * _TURNS + turn) * (1 << bits))
                left, right = right, left ^ scramble
            place = (left << bits) | right
            if place < size:
                break
        places[i] = place
    return places
