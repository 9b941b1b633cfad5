"""Annotations that say which values a key of the case file takes.

A section of a case is a frozen dataclass. `parnch.case.values` reads its fields' types, and these
marks on them, to check and convert what the user wrote.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import Flag, auto
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.floating]
Complexes = NDArray[np.complexfloating]
Indices = NDArray[np.int64]
Index = int | slice | tuple[int | slice, ...]
Function = Callable[..., Any]
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Bound:
    """A number's lower bound."""

    lowest: float
    inclusive: bool = False
    or_zero: bool = False  # Whether exactly zero is allowed, though numbers next to it are not.


class Extras(Flag):
    """What a formula may hold beside functions of its variables."""

    NONE = 0
    MAPS = auto()
    OPERATORS = auto()
    MU = auto()
    ALL = MAPS | OPERATORS | MU


@dataclass(frozen=True)
class Variables:
    """The names that a formula may use, in the order in which it is called with them."""

    names: tuple[str, ...]
    or_number: object = None  # the type of the key's value, if it uses none of them
    extras: Extras = Extras.NONE


class Named(Mapping[str, _Value]):
    """A table of a case whose keys are the user's own names. It cannot be changed."""

    def __init__(self, values: Mapping[str, _Value] | None = None) -> None:
        self._values = dict(values or {})

    def __getitem__(self, name: str) -> _Value:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self))

    def __repr__(self) -> str:
        return repr(self._values)


class Unlimited:
    """Marks a number that may be infinite."""


Limit = Annotated[float, Unlimited]
Positive = Annotated[float, Bound(0)]
NonNegative = Annotated[float, Bound(0, inclusive=True)]
PositiveOrZero = Annotated[float, Bound(0, or_zero=True)]
Count = Annotated[int, Bound(1, inclusive=True)]
Natural = Annotated[int, Bound(0, inclusive=True)]
Duration = Annotated[float, "duration"]

OfPlace = Annotated[Function, Variables(("x", "y", "z"), extras=Extras.MAPS)]

OF_FIELDS = ("u", "x", "y", "z", "t")
InMu = Annotated[Function, Variables(OF_FIELDS, extras=Extras.MAPS | Extras.OPERATORS)]
"""A formula that has a part in the chemical potential."""
WithMu = Annotated[Function, Variables(OF_FIELDS, extras=Extras.ALL)]
"""One that may use it."""


def tidy(time: float) -> float:
    """A product such as 3 × 0.1 as the decimal that was meant."""
    return float(f"{time:.15g}")
