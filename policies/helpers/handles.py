"""Passing a tuple of arrays to compiled code cheaply, many times over."""

from typing import Generic, TypeVar

from numba import types
from numba.experimental import structref

from policies.helpers.compiled import compiled

State = TypeVar("State")


@structref.register
class _HandleType(types.StructRef):
    pass


class Handle(structref.StructRefProxy, Generic[State]):
    """A `state` that Numba has unpacked once. Passing its arrays would cost that on every call."""

    state: State


structref.define_proxy(Handle, _HandleType, ["state"])


@compiled
def handle_of(state: State) -> Handle[State]:
    return Handle(state)
