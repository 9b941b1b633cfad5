"""What every reader gives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import Box


class Data(ABC):
    """An array indexed [z, y, x]. Unless it is `Loaded`, any rank can read any part of it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    description: str
    is_picture = False
    """Whether its values stand for the cells of the box, and not for points."""

    @abstractmethod
    def read(self, box: Box) -> np.ndarray: ...


class Loaded(Data):
    """From a format that can only be read whole. The values stay on the rank that read them."""

    def __init__(self, array: np.ndarray, description: str) -> None:
        self._array, self.description = array, description
        self.shape, self.dtype = array.shape, array.dtype

    def __getstate__(self) -> dict:
        return vars(self) | {"_array": None}

    def read(self, box: Box) -> np.ndarray:
        return self._array[box]


def choose(path: Path, wanted: str | None, sizes: Mapping[str, int]) -> str:
    """The array to read: the one named; or else `u`, or the only one that is no single number."""
    fields = [name for name, size in sizes.items() if size > 1]
    name = wanted or (fields[0] if len(fields) == 1 else "u")
    if name.strip("/") not in sizes:
        raise InputError(
            f'initial.path = "{path}" has no dataset "{name}". Set initial.dataset to one of: '
            f"{', '.join(list(sizes)[:20])}."
        )
    return name.strip("/")
