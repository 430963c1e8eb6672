"""Passing a NamedTuple of arrays to compiled code as one pointer.

By value, every function that passes it on handles each word of each array, and that takes most of
the time to compile and to call. Behind a reference, compiled code reads the fields as it would the
tuple's, and a field that is a NamedTuple itself is again a reference. A function that reads one is
taken to have `short_loops`.
"""

from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate

from policies.helpers.compiled import compiled
from policies.helpers.hints import optimise_for_size, without_owner

Fields = TypeVar("Fields", bound=tuple[Any, ...])

_WORDS = 1024  # of memory for a tuple. An array takes 5, and 2 for each dimension.


class _ReferenceType(types.Type):
    def __init__(self, fields: Any) -> None:
        self.target = fields
        super().__init__(f"&{fields.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.target


class _Reference:
    """In Python, it only keeps the arrays alive."""

    __slots__ = ("_numba_type_", "address", "owned")

    def __init__(self, kind: _ReferenceType, address: int) -> None:
        self._numba_type_ = kind
        self.address = address
        self.owned: object = None


@extending.register_model(_ReferenceType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, models: Any, kind: _ReferenceType) -> None:
        super().__init__(models, kind, models[kind.target].get_value_type().as_pointer())


def _field(kind: _ReferenceType, name: str) -> tuple[int, Any]:
    """Its place in the tuple, and its type."""
    place = kind.target.fields.index(name)
    member = kind.target[place]
    return place, _ReferenceType(member) if isinstance(member, types.BaseNamedTuple) else member


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = _ReferenceType

    def generic_resolve(self, kind: _ReferenceType, name: str) -> Any:
        return _field(kind, name)[1] if name in kind.target.fields else None


@extending.lower_getattr_generic(_ReferenceType)
def _read(context: Any, builder: Any, kind: _ReferenceType, pointer: Any, name: str) -> Any:
    optimise_for_size(context, builder)
    place, member = _field(kind, name)
    steps = [context.get_constant(types.int32, each) for each in (0, place)]
    pointer = builder.gep(pointer, steps, inbounds=True)
    if isinstance(member, _ReferenceType):
        return pointer
    value = builder.load(pointer)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # a tuple never changes
    return without_owner(context, builder, member, value)


@extending.unbox(_ReferenceType)
def _from_python(kind: _ReferenceType, reference: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(reference, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), c.context.get_value_type(kind))
    c.pyapi.decref(address)
    return extending.NativeValue(pointer)


@extending.box(_ReferenceType)
def _to_python(kind: _ReferenceType, pointer: Any, c: Any) -> Any:
    make, its_type = (c.pyapi.unserialize(c.pyapi.serialize_object(x)) for x in (_Reference, kind))
    address = c.box(types.uintp, c.builder.ptrtoint(pointer, c.context.get_value_type(types.uintp)))
    reference = c.pyapi.call_function_objargs(make, (its_type, address))
    for each in (make, its_type, address):
        c.pyapi.decref(each)
    return reference


@extending.intrinsic
def _store(typing: Any, fields: Any, memory: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        assert context.get_abi_sizeof(arguments[0].type) <= 8 * _WORDS
        start = context.make_array(memory)(context, builder, arguments[1]).data
        pointer = builder.bitcast(start, arguments[0].type.as_pointer())
        builder.store(arguments[0], pointer)
        return pointer

    return _ReferenceType(fields)(fields, memory), generate


def _stored(fields: NamedTuple, memory: Any) -> _Reference:
    return _store(fields, memory)


_stored = compiled(_stored, _nrt=False)


def reference_to(fields: Fields) -> Fields:
    """For compiled code alone. It goes stale when one of the arrays is replaced."""
    memory = np.empty(_WORDS, np.int64)
    reference = _stored(cast(NamedTuple, fields), memory)
    reference.owned = fields, memory
    return cast(Fields, reference)
