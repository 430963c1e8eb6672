"""Views of arrays for compiled code: without reference counting, or read-only.

Numba counts a reference to every array of a tuple each time that the tuple is passed on, even to a
function that is @inlined. In a loop over named state, that costs twenty times the work itself.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _without_owner(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        owner = context.data_model_manager[kind].get_field_position("meminfo")
        return builder.insert_value(value, value.type.elements[owner](None), owner)
    if isinstance(kind, types.BaseTuple):
        for index, member in enumerate(kind):
            part = _without_owner(context, builder, member, builder.extract_value(value, index))
            value = builder.insert_value(value, part, index)
    else:
        context.nrt.incref(builder, kind, value)
    return value


@intrinsic
def _borrowed(typing: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _without_owner(context, builder, kind, arguments[0])

    return kind(kind), generate


@intrinsic
def _frozen(typing: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, kind, arguments[0])
        return arguments[0]

    return kind.copy(readonly=True)(kind), generate


# borrowed(value) is `value`, an array or nested tuples of them. It is valid while a caller owns it.
borrowed: Any = _borrowed
# frozen(array) is `array` with a read-only type, so that code which writes to it doesn't compile.
frozen: Any = _frozen
