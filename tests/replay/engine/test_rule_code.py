"""The key under which a user's rule is kept on disk."""

import ctypes
import math
import subprocess
import sys
from types import ModuleType

import numba
import numpy as np
import pytest

import spucb
from replay.engine.rule_code import compiled_methods
from tests.support.sweeps import play


def rule_with(level):
    class Mine(spucb.Rule):
        @staticmethod
        def admit(state, run, request):
            return request.reward > level(request.cost)

    return Mine


def key_with(level):
    return compiled_methods([rule_with(level).admit])[1]


def adding(amount, **options):
    return numba.njit(**options)(lambda cost: cost + amount[0])


def from_a_library(amount):
    library = ModuleType("library")
    library.__file__, library.level = np.__file__, adding(amount)
    return numba.njit(lambda cost: library.level(cost))


def test_it_changes_with_all_that_the_code_reaches_and_nothing_else():
    def keys():
        levels = [math.sqrt, np.sqrt, adding((1.0,)), adding((2.0,)), adding((1.0,), fastmath=True)]
        levels += [adding(np.ones(1)), adding(np.zeros(1)), *map(from_a_library, [(1,), (2,)])]
        return [*map(key_with, levels)]

    assert keys() == keys() and len(set(keys()) - {None}) == len(keys())


def test_code_that_cannot_be_seen_has_no_key():
    pointer = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(lambda cost: cost)
    eager = numba.njit("float64(float64)")(lambda cost: cost)
    assert [key_with(each) for each in (pointer, eager, lambda cost: cost)] == [None] * 3


@pytest.mark.slow
def test_nor_has_any_once_numba_is_extended():
    script = """
import numba.extending, numpy as np, spucb
from replay.engine.rule_code import compiled_methods
class Mine(spucb.Rule):
    admit = staticmethod(lambda state, run, request: np.i0(request.cost) > 1)
print(compiled_methods([Mine.admit])[1] is None)
numba.extending.overload(np.i0)(lambda x: lambda x: x)
print(compiled_methods([Mine.admit])[1] is None)
"""
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"False", b"True"]


@pytest.mark.slow
def test_a_helper_that_is_compiled_already_sees_a_changed_global():
    amount = np.zeros(1)
    level = adding(amount)
    assert level(0.0) == 0.0
    amount[0] = 1e9
    assert play("example-1", policies=rule_with(level), seeds=1)["accepted"][0] == 0
