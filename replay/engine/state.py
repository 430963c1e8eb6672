"""All that the compiled loop keeps of a run, and the handle by which it is given that."""

from typing import Any, NamedTuple

from numba import types
from numba.experimental import structref
from numpy.typing import NDArray

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from replay.engine.accounts import Accounts
from replay.engine.curves import Curves
from replay.engine.holdings import Holdings
from replay.engine.journal import Journal
from replay.engine.orders import Orders


class Kept(NamedTuple):
    """The arrays of the run's `Samples`."""

    values: Floats
    sizes: Integers
    rewritten: NDArray[Any]
    periods: Integers


class AtHand(NamedTuple):
    """The arrays of the `Request` being decided."""

    consumption: Floats
    priced: Floats


class Shown(NamedTuple):
    """Read-only views for the rule, so that one which writes to them doesn't compile."""

    budget: Floats
    used: Floats
    capacity: Floats
    in_use: Floats
    counts: Integers
    pending: Integers
    consumption: Floats
    priced: Floats


class State(NamedTuple):
    accounts: Accounts
    holdings: Holdings
    orders: Orders
    samples: Kept
    curves: Curves
    journal: Journal
    at_hand: AtHand
    shown: Shown


@structref.register
class _HandleType(types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    """A `State` that Numba has unpacked once. Passing its arrays would cost that on every call."""

    state: State


structref.define_proxy(Handle, _HandleType, ["state"])


@compiled
def handle_of(state: State) -> Handle:
    return Handle(state)
