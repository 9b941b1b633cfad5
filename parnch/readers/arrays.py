"""Arrays in NumPy's files, and in MATLAB's before version 7.3."""

import math
import warnings
from pathlib import Path

import numpy as np

from parnch.grid.box import Box
from parnch.readers.data import Data, Loaded
from parnch.readers.selection import Selection


class Npy(Data):
    description = "a NumPy array"

    def __init__(self, path: Path) -> None:
        self._path, array = path, np.load(path, mmap_mode="r")
        self.shape, self.dtype = array.shape, array.dtype

    def read(self, box: Box) -> np.ndarray:
        return np.array(np.load(self._path, mmap_mode="r")[box])


def read_npz(path: Path, dataset: str | None) -> Data:
    with np.load(path) as archive:
        # A header takes 128 bytes, so a longer member holds more than one number.
        sizes = {
            name: (archive.zip.getinfo(f"{name}.npy").file_size - 128) // 8 for name in archive
        }
        name = Selection(path, dataset).only_array(sizes)
        return Loaded(archive[name], f'the array "{name}"')


def read_mat(path: Path, dataset: str | None) -> Data:
    """It is loaded whole, since SciPy cannot list a file that holds a string or another object."""
    from scipy.io import loadmat

    with warnings.catch_warnings(action="ignore"):  # it gives all objects one name, and says so
        variables = loadmat(path)
    sizes = {
        name: math.prod(array.shape)
        for name, array in variables.items()
        if not name.startswith("__") and getattr(array, "dtype", np.dtype(object)).kind in "biufc"
    }
    name = Selection(path, dataset).only_array(sizes)
    array = variables[name]
    return Loaded(array.toarray() if hasattr(array, "toarray") else array, f'the variable "{name}"')
