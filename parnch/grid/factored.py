"""A table over the modes that needs no storage, because it separates along the last axis."""

from typing import Generic, NamedTuple, TypeVar

_Array = TypeVar("_Array")


class Factored(NamedTuple, Generic[_Array]):
    """The table offset + scale·along. Only `along` varies along the last axis, and only there."""

    offset: _Array
    scale: _Array
    along: _Array
