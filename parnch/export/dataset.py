"""A run as an xarray Dataset whose fields stay on disk."""

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from parnch.files.snapshots import MASK
from parnch.grid.box import AXES
from parnch.storage.results import Run


class _OnDisk(BackendArray):
    """It is read only as it is used."""

    shape: tuple[int, ...]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        raise NotImplementedError


class _Mask(_OnDisk):
    """It is true in the domain."""

    def __init__(self, run: Run) -> None:
        self._run, self.shape, self.dtype = run, run.case.grid.shape, np.dtype(bool)

    def _read(self, key: tuple) -> np.ndarray:
        return ~np.isnan(self._run.each_field()[0].snapshot(index=key))


class _Series(_OnDisk):
    """The view of one field at the `times` of the whole run. It is nan where it has no snapshot."""

    def __init__(self, run: Run, times: list[float]) -> None:
        by_time = {each.time: each for each in run.snapshots}
        self._run, self._snapshots = run, [by_time.get(time) for time in times]
        self.shape = (len(times), *run.case.grid.shape)
        self.dtype = np.dtype(f"f{max((each.itemsize for each in run.snapshots), default=8)}")

    def _read(self, key: tuple) -> np.ndarray:
        shape = np.broadcast_to(0, self.shape)[key].shape
        chosen = np.atleast_1d(np.arange(self.shape[0])[key[0]])
        missing = np.broadcast_to(np.nan, self.shape[1:])[key[1:]]
        snapshots = (self._snapshots[i] for i in chosen)
        fields = [self._run.read(each, key[1:]) if each else missing for each in snapshots]
        return np.array(fields, self.dtype).reshape(shape)


def as_dataset(run: Run) -> xarray.Dataset:
    """Diagnostics have a schedule of their own, so they lie along `diagnostics_time`."""
    axes, columns = AXES[: run.case.grid.dimension], dict(run.diagnostics)
    coordinates = dict(zip(axes, run.coordinates, strict=True))
    coordinates |= {"time": run.times, "diagnostics_time": columns.pop("time")}
    fields = {
        each.field or "u": xarray.Variable(
            ("time", *axes[::-1]), indexing.LazilyIndexedArray(_Series(each, run.times.tolist()))
        )
        for each in (*run.each_field(), *run.each_derived())
    }
    if run.snapshots and run.snapshots[-1].has_mask:
        fields[MASK] = xarray.Variable(tuple(axes[::-1]), indexing.LazilyIndexedArray(_Mask(run)))
    variables = {name: ("diagnostics_time", column) for name, column in columns.items()}
    return xarray.Dataset({**fields, **variables}, coordinates, {"run": str(run.path)})
