"""What every reader gives."""

from abc import ABC, abstractmethod

import numpy as np

from parnch.grid.box import Box


class Data(ABC):
    """An array indexed [z, y, x]."""

    shape: tuple[int, ...]
    dtype: np.dtype
    description: str
    is_picture = False
    """Whether its values stand for the cells of the box, and not for points."""
    is_oriented = False
    """Whether the file says which axis is x, so that it cannot have been meant transposed."""
    is_read_whole = False
    """If so, the values stay on the rank that opened it. Otherwise any rank can read any part."""
    is_snapshot = False
    may_have_gaps = False
    """Whether the format can mark a point as missing. It is then read as NaN."""

    @abstractmethod
    def read(self, box: Box) -> np.ndarray: ...


class Loaded(Data):
    """From a format that can only be read whole."""

    is_read_whole = True

    def __init__(self, array: np.ndarray, description: str) -> None:
        self._array, self.description = array, description
        self.shape, self.dtype = array.shape, array.dtype

    def __getstate__(self) -> dict:
        return vars(self) | {"_array": None}

    def read(self, box: Box) -> np.ndarray:
        return self._array[box]
