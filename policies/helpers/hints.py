"""Hints to the compiler, none of which changes what plain Python would do."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

T = TypeVar("T")


def borrowed(value: T) -> T:
    """An array, or nested tuples of them, with no reference counted. Valid while a caller owns it.

    Numba counts a reference to every array of a tuple each time that the tuple is passed on. In a
    loop over named state, that costs twenty times the work itself.
    """
    return value


def frozen(array: T) -> T:
    """A borrowed array of a read-only type, so that code which writes to it doesn't compile."""
    return array


def short_loops() -> None:
    """The calling function's loops take few turns, so unrolling them only costs compile time."""


def move(array: Any, target: int, source: int, count: int) -> None:
    """Copy `count` items within a contiguous array, where the two stretches may overlap."""
    array[target : target + count] = array[source : source + count]


def without_owner(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        owner = context.data_model_manager[kind].get_field_position("meminfo")
        return builder.insert_value(value, value.type.elements[owner](None), owner)
    if isinstance(kind, types.BaseTuple):
        for index, member in enumerate(kind):
            part = without_owner(context, builder, member, builder.extract_value(value, index))
            value = builder.insert_value(value, part, index)
    elif context.enable_nrt:
        context.nrt.incref(builder, kind, value)
    return value


def _returns(function: Callable[..., Any], typer: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: typer)


_returns(borrowed, lambda value: value)
_returns(frozen, lambda array: array.copy(readonly=True))
_returns(short_loops, lambda: types.none)
_returns(move, lambda array, target, source, count: types.none)


@lower_builtin(borrowed, types.Any)
@lower_builtin(frozen, types.Array)
def _borrow(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return without_owner(context, builder, signature.args[0], arguments[0])


@lower_builtin(short_loops)
def optimise_for_size(context: Any, builder: Any, *call: Any) -> Any:
    builder.function.attributes.add("optsize")
    return context.get_dummy_value()


@lower_builtin(move, types.Array, types.Integer, types.Integer, types.Integer)
def _move(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    target, source = (builder.gep(array.data, [at]) for at in arguments[1:3])
    cgutils.raw_memmove(builder, target, source, arguments[3], array.itemsize)
    return context.get_dummy_value()
