"""Arguments that several routines have in common, and that change too often to be bound each time.

A routine is bound to the word that holds such an argument, and reads that whenever it is called.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from parnch.vector.memory import Memory
from parnch.vector.values import Real


@dataclass(frozen=True, eq=False)
class Indirect:
    """What a routine is bound to. Without a `dtype`, the word is a real, and else an address."""

    word: np.ndarray
    dtype: np.dtype | None = None
    offset: int = 0  # The array starts so many numbers after that address.


class SharedNumber:
    """Routines that are given its `argument` see the value that was `set` last."""

    def __init__(self) -> None:
        word = np.zeros(1)
        self._word, self.argument = word.data, cast(Real, Indirect(word))

    def set(self, value: float) -> None:
        self._word[0] = value  # type: ignore[call-overload]


class SharedArray:
    """The same for arrays that are all `like` one. Their owner has to keep them alive."""

    def __init__(self, like: np.ndarray) -> None:
        self._word, self._dtype, self._row_size = np.zeros(1, np.int64), like.dtype, like[0].size

    def row(self, number: int) -> Memory:
        """The part of the array that has this first index, as the argument of a routine."""
        return cast(Memory, Indirect(self._word, self._dtype, number * self._row_size))

    def set(self, array: np.ndarray) -> None:
        self._word[0] = array.ctypes.data
