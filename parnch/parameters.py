"""Annotations that say which values a key of the case file takes.

A section of a case is a frozen dataclass. `parnch.case.values` reads its fields' types, and these
marks on them, to check and convert what the user wrote.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.floating]
Complexes = NDArray[np.complexfloating]
Indices = NDArray[np.int64]
Index = int | slice | tuple[int | slice, ...]
Function = Callable[..., Any]


@dataclass(frozen=True)
class Bound:
    """A number's lower bound."""

    lowest: float
    inclusive: bool = False


@dataclass(frozen=True)
class Variables:
    """The names that a formula may use, in the order in which it is called with them."""

    names: tuple[str, ...]
    or_number: object = None  # the type of the key's value, if it uses none of them


class Unlimited:
    """Marks a number that may be infinite."""


Limit = Annotated[float, Unlimited]
Positive = Annotated[float, Bound(0)]
NonNegative = Annotated[float, Bound(0, inclusive=True)]
Count = Annotated[int, Bound(1, inclusive=True)]
Natural = Annotated[int, Bound(0, inclusive=True)]
Duration = Annotated[float, "duration"]


def tidy(time: float) -> float:
    """A product such as 3 × 0.1 as the decimal that was meant."""
    return float(f"{time:.15g}")
