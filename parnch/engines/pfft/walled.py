"""A box with walls, from the two layers beneath `PFFT`: serial transforms, and redistributions.

`PFFT` itself has no real basis for a periodic axis. See `parnch.fft.bases` for the conventions.
"""

from itertools import pairwise
from typing import Protocol

import numpy as np
from mpi4py_fft import fftw

from parnch.grid.box import extent
from parnch.grid.layout import Layout
from parnch.planning.plan import Parity


class _Plan(Protocol):
    """What is used here of a serial transform of mpi4py-fft."""

    input_array: np.ndarray

    def __call__(self) -> np.ndarray: ...


class Walled:
    """Transforms between `values` in the real box and `modes` in the mode box. Collective."""

    def __init__(self, layout: Layout) -> None:
        self._grid, self._dtype = layout.grid, layout.dtype
        pencils = layout.pencils[: self._grid.dimension]
        self._stages = [np.zeros(each.subshape, layout.complex_dtype) for each in pencils]
        self._transfers = [a.transfer(b, layout.complex_dtype) for a, b in pairwise(pencils)]
        self._values = np.zeros(layout.real_extent_3d, layout.dtype)
        self.values = self._values.reshape(extent(layout.real_box))
        self.modes = self._stages[-1].reshape(extent(layout.mode_box))
        self._plans: dict[tuple[int, bool], _Plan] = {}
        kx = np.arange(self._stages[0].shape[-1])
        self._paired = kx[kx != -kx % self._grid.points[0]]

    def forward(self, odd: Parity) -> None:
        self._along(0, self._values, odd, forward=True)
        rows = self._stages[0]
        rows[...] = self._values[..., : rows.shape[-1]]
        rows.imag[..., self._paired] = self._values[..., -self._paired]
        for axis, transfer in enumerate(self._transfers, 1):
            transfer.forward(self._stages[axis - 1], stage := self._stages[axis])
            for part in (stage.real, stage.imag):
                self._along(axis, part, odd, forward=True)

    def backward(self, odd: Parity) -> None:
        for axis, transfer in reversed(list(enumerate(self._transfers, 1))):
            for part in ((stage := self._stages[axis]).real, stage.imag):
                self._along(axis, part, odd, forward=False)
            transfer.backward(stage, self._stages[axis - 1])
        rows = self._stages[0]
        self._values[..., : rows.shape[-1]] = rows.real
        self._values[..., -self._paired] = rows.imag[..., self._paired]
        self._along(0, self._values, odd, forward=False)

    def close(self) -> None:
        for transfer in self._transfers:
            transfer.destroy()

    def _along(self, axis: int, array: np.ndarray, odd: Parity, *, forward: bool) -> None:
        """Transform a real array in place, one plane of lines at a time."""
        planes = np.moveaxis(array, 2 - axis, -1)
        plan, cosine = self._plan(axis, planes.shape[1:], forward), self._grid.walls[axis]
        numbers = -np.arange(n := planes.shape[-1]) % n if odd == axis else slice(None)
        for lines in planes:
            plan.input_array[...] = lines if forward else lines[:, numbers]
            result = plan()
            if not cosine:
                result = result.real - result.imag  # Hartley's transform is its own inverse
            lines[...] = result[:, numbers] / (1 + cosine) if forward else result

    def _plan(self, axis: int, shape: tuple[int, ...], forward: bool) -> _Plan:
        if (axis, forward) not in self._plans:
            cosine = self._grid.walls[axis]
            lines = fftw.aligned(shape, dtype=self._dtype if cosine else self._stages[0].dtype)
            make = (fftw.dctn if forward else fftw.idctn) if cosine else fftw.fftn
            self._plans[axis, forward] = make(lines, axes=(1,), flags=(fftw.FFTW_ESTIMATE,))
        return self._plans[axis, forward]
