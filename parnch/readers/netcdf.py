"""NetCDF's classic formats, through xarray. NetCDF 4 is HDF5, and is read as that."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray

from parnch.errors import ParnchError
from parnch.readers.labelled import Dimension, Labelled, with_default_fill
from parnch.readers.selection import Selection


class ClassicNetcdf(Labelled):
    def __init__(self, path: Path, dataset: str | None, dimension: int) -> None:
        self._path, selection = path, Selection(path, dataset)
        with path.open("rb") as file:
            self._engine = "netcdf4" if file.read(4) == b"CDF\x05" else "scipy"
        if self._engine == "netcdf4" and not find_spec("netCDF4"):
            raise ParnchError(
                f"{path} is in NetCDF's format for huge variables, which needs one more library. "
                "Install it with `pip install netCDF4`."
            )
        with xarray.open_dataset(
            path, engine=self._engine, decode_times=False, decode_coords="all"
        ) as file:
            sizes = {
                str(name): each.size * (each.dtype.kind in "biuf") for name, each in file.items()
            }
            self._name = selection.array(sizes)
            dimensions = [
                Dimension(str(name), size, file[name].values, file[name].attrs.get("axis", ""))
                if name in file.coords
                else Dimension(str(name), size)
                for name, size in file[self._name].sizes.items()
            ]
        with self._raw() as file:
            array = file[self._name]
            attributes = with_default_fill(array.attrs, array.dtype)
            super().__init__(selection, dimensions, attributes, array.dtype, dimension)
        self.description = f'the variable "{self._name}"{self.description}'

    def _stored(self, index: tuple[int | slice, ...]) -> np.ndarray:
        with self._raw() as file:
            return np.array(file[self._name].variable[index])

    def _raw(self) -> xarray.Dataset:
        return xarray.open_dataset(self._path, engine=self._engine, decode_cf=False)
