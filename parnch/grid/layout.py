"""Which points and which modes belong to this rank."""

import math

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Pencil, Subcomm

from parnch.grid.box import Box, extent
from parnch.grid.decomposition import Decomposition
from parnch.parameters import Complexes
from parnch.vector import aligned_zeros


class Layout:
    """This rank's blocks under a decomposition. Making and closing one are collective.

    In real space a rank holds `real_box`, with x whole. In spectral space it holds `mode_box`, with
    the last transformed axis whole (kz in 3D), and stores it as *lines* along that axis: an array
    [line, k] that is the [ky, kx, kz] block with its first two indices merged.
    """

    def __init__(self, decomposition: Decomposition, comm: MPI.Intracomm) -> None:
        self.decomposition = decomposition
        self.grid = grid = decomposition.grid
        self.comm = comm
        self._subcomm = Subcomm(
            comm, [decomposition.along_z, decomposition.along_y, 1], reorder=False
        )
        self.z_comm: MPI.Intracomm = self._subcomm[0]
        self.y_comm: MPI.Intracomm = self._subcomm[1]

        points = Pencil(self._subcomm, (1, 1, *grid.shape)[-3:], axis=2)
        rows = Pencil(self._subcomm, (1, 1, *grid.spectral_shape)[-3:], axis=2)
        self.real_extent_3d = extent(_box(points))  # planes, rows, and points in a row
        self.real_box = _box(points)[-grid.dimension :]
        self.mode_box = _box(rows.pencil(1).pencil(0))[-grid.dimension :]
        self.line_length = extent(self.mode_box)[0]
        self.line_count = math.prod(extent(self.mode_box)[1:])

    def new_lines(self) -> Complexes:
        """A zero spectral field."""
        return aligned_zeros(self.line_count * self.line_length).reshape(self.line_count, -1)

    def as_block(self, lines: Complexes) -> Complexes:
        """A view of lines as the [kz, ky, kx] block in `mode_box`."""
        length, *across = extent(self.mode_box)
        return np.moveaxis(lines.reshape(*across, length), -1, 0)

    @property
    def holds_mean(self) -> bool:
        """Whether the first mode of the first line here is k = 0."""
        return all(part.start == 0 for part in self.mode_box)

    def close(self) -> None:
        self._subcomm.destroy()


def _box(pencil: Pencil) -> Box:
    return tuple(
        slice(start, start + n) for start, n in zip(pencil.substart, pencil.subshape, strict=True)
    )
