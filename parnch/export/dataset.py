"""A run as an xarray Dataset whose fields stay on disk."""

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from parnch.grid.box import AXES
from parnch.storage.results import Run


class _Series(BackendArray):
    def __init__(self, run: Run) -> None:
        self._run, self._snapshots = run, run.snapshots
        self.shape = (len(self._snapshots), *run.case.grid.shape)
        self.dtype = np.dtype(f"f{max((each.itemsize for each in self._snapshots), default=8)}")

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        shape = np.broadcast_to(0, self.shape)[key].shape
        chosen = np.atleast_1d(np.arange(self.shape[0])[key[0]])
        fields = [self._run.read(self._snapshots[i], key[1:]) for i in chosen]
        return np.array(fields, self.dtype).reshape(shape)


def as_dataset(run: Run) -> xarray.Dataset:
    """Diagnostics have a schedule of their own, so they lie along `diagnostics_time`."""
    axes, columns = AXES[: run.case.grid.dimension], dict(run.diagnostics)
    coordinates = dict(zip(axes, run.coordinates, strict=True))
    coordinates |= {"time": run.times, "diagnostics_time": columns.pop("time")}
    fields = {
        each.field or "u": xarray.Variable(
            ("time", *axes[::-1]), indexing.LazilyIndexedArray(_Series(each))
        )
        for each in run.each_field()
    }
    variables = {name: ("diagnostics_time", column) for name, column in columns.items()}
    return xarray.Dataset({**fields, **variables}, coordinates, {"run": str(run.path)})
