"""Which points and which modes belong to this rank, and how it stores the modes."""

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Pencil, Subcomm
from numpy.typing import DTypeLike

from parnch.grid.box import Box, extent
from parnch.grid.decomposition import Decomposition
from parnch.vector import Vectors, aligned_zeros, compiler


class Layout:
    """This rank's blocks under a decomposition. Making and closing one are collective.

    In real space a rank holds `real_box`, with x whole. In spectral space it holds `mode_box`, with
    the last transformed axis whole: kz in 3D, and ky in 2D. A spectral *field* is an array
    [tile, k, part, lane]. A tile is the lines along that axis for a few neighbouring kx, one in
    each lane, with real and imaginary parts apart. Tiles run through kx and then through the
    ky of 3D, each of which is a *plane* of modes. In 1D a line has a single mode. Spare lanes hold
    zero.
    """

    def __init__(
        self, decomposition: Decomposition, comm: MPI.Intracomm, dtype: DTypeLike = float
    ) -> None:
        self.decomposition = decomposition
        self.grid = grid = decomposition.grid
        self.comm = comm
        # Ranks exchange whole vectors, so if their processors differ, all take the narrowest.
        self.vectors = Vectors.of(dtype, comm.allreduce(compiler.vector_bytes(), min))
        self.dtype, self.lanes = self.vectors
        self.complex_dtype = np.result_type(self.dtype, 1j)
        self._subcomm = Subcomm(
            comm, [decomposition.along_z, decomposition.along_y, 1], reorder=False
        )
        self.z_comm: MPI.Intracomm = self._subcomm[0]
        self.y_comm: MPI.Intracomm = self._subcomm[1]

        points = Pencil(self._subcomm, (1, 1, *grid.shape)[-3:], axis=2)
        rows = Pencil(self._subcomm, (1, 1, *grid.spectral_shape)[-3:], axis=2)
        self.pencils = rows, rows.pencil(1), rows.pencil(1).pencil(0)  # whole along x, y and z
        self.real_extent_3d = extent(_box(points))  # planes, rows, and points in a row
        self.real_box = _box(points)[-grid.dimension :]
        self.mode_box = _box(self.pencils[2])[-grid.dimension :]
        *across, self.columns = extent(self.mode_box)
        self.line_length, self.mode_planes = (*across, 1, 1)[:2]
        self.tiles_in_plane = -(-self.columns // self.lanes)
        self.tile_count = self.mode_planes * self.tiles_in_plane
        self.field_shape = self.tile_count, self.line_length, 2, self.lanes

    def new_field(self) -> np.ndarray:
        return self.new_array(self.field_shape)

    def new_fields(self, count: int) -> np.ndarray:
        """So many spectral fields, along a first index."""
        return self.new_array((count, *self.field_shape))

    def new_array(self, shape: int | tuple[int, ...]) -> np.ndarray:
        return aligned_zeros(shape, self.dtype)

    def block(self, field: np.ndarray, span: slice = slice(None)) -> np.ndarray:
        """A copy of a field as the complex block in `mode_box`, or of a span of its first index."""
        parts = self._parts(field, span)
        block = np.empty(parts[0].shape, self.complex_dtype)
        block.real, block.imag = parts
        block = block.reshape(len(block), self.mode_planes, -1)[..., : self.columns]
        if self.grid.dimension == 1:
            return block[0, 0]
        return block[:, 0] if self.grid.dimension == 2 else block

    def set_block(self, field: np.ndarray, block: np.ndarray, span: slice = slice(None)) -> None:
        """The inverse of `block`."""
        real, imaginary = self._parts(field, span)
        padded = np.zeros((len(real), self.mode_planes, real[0, 0].size), block.dtype)
        padded[..., : self.columns] = block.reshape(len(real), self.mode_planes, self.columns)
        real[...], imaginary[...] = padded.real.reshape(real.shape), padded.imag.reshape(real.shape)

    @property
    def holds_mean(self) -> bool:
        """Whether the first number of a field here is that of k = 0."""
        return all(part.start == 0 for part in self.mode_box)

    def mean(self, field: np.ndarray) -> float:
        """The mean of what a spectral field stands for. Collective."""
        return float(self.comm.bcast(field.flat[0]))

    def means(self, fields: np.ndarray) -> list[float]:
        """The same for each of several."""
        return list(self.comm.bcast(at_zero(fields).tolist()))

    def exchange(self, layer: np.ndarray, axis: int, side: int) -> np.ndarray:
        """Trade a layer of points for that of the next rank on one side. Collective."""
        if not axis:
            return layer
        comm, received = (
            self.z_comm if axis == 2 else self.y_comm,
            np.empty(layer.shape, layer.dtype),
        )
        receiver, sender = ((comm.rank + step) % comm.size for step in (-side, side))
        comm.Sendrecv(np.ascontiguousarray(layer), receiver, recvbuf=received, source=sender)
        return received

    def close(self) -> None:
        self._subcomm.destroy()

    def _parts(self, field: np.ndarray, span: slice) -> np.ndarray:
        """A view [part, k, plane, tile of the plane, lane]. A 1D field is never cut."""
        tiles = field.reshape(self.mode_planes, -1, *field.shape[1:])
        return tiles.transpose(3, 2, 0, 1, 4)[:, span if self.grid.dimension > 1 else slice(None)]


def at_zero(fields: np.ndarray) -> np.ndarray:
    """A view of the first number of each of several spectral fields, which may be their means."""
    return fields[:, 0, 0, 0, 0]


def _box(pencil: Pencil) -> Box:
    return tuple(
        slice(start, start + n) for start, n in zip(pencil.substart, pencil.subshape, strict=True)
    )
