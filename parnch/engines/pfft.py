"""The reference engine: mpi4py-fft's `PFFT`, with the whole local array as one batch."""

from collections.abc import Iterator

from mpi4py_fft import PFFT
from mpi4py_fft.pencil import Subcomm

from parnch.engines.engine import Engine, Field, VisitLines, VisitPoints, Watch, unwatched
from parnch.errors import InputError
from parnch.grid.box import Box, Grid, plane_stacks, within
from parnch.grid.layout import Layout
from parnch.parameters import Complexes, Reals


class PfftEngine(Engine):
    def __init__(self, layout: Layout, watch: Watch = unwatched) -> None:
        self.layout = layout
        grid, division = layout.grid, layout.decomposition
        check_pfft_takes(grid)
        # PFFT works on [y, x, z] in 3D and on [1, x, y] below, so its output is already lines.
        y, z = (0, 2) if grid.dimension == 3 else (2, 0)
        shape, ranks = [1, grid.points[0], 1], [1, 1, 1]
        shape[y], shape[z] = (*grid.points, 1, 1)[1:3]
        ranks[y], ranks[z] = division.along_y, division.along_z
        reordered = layout.comm.Split(0, layout.y_comm.rank * division.along_z + layout.z_comm.rank)
        subcomm = Subcomm(reordered, ranks, reorder=False)
        reordered.Free()
        fft = PFFT(subcomm, shape, axes=(z, y, 1), planner_effort="FFTW_ESTIMATE")
        self._fft = fft
        self._forward = watch("fft", fft.forward)
        self._backward = watch("fft", fft.backward)
        self._points = fft.forward.input_array.transpose(z, y, 1)[(0,) * (3 - grid.dimension)]
        self._lines = fft.forward.output_array.reshape(layout.line_count, layout.line_length)

    def forward(self, field: Field) -> None:
        for box in plane_stacks(self.layout.real_box):
            self._chunk(box)[...] = field(box)
        self._forward(normalize=False)

    def inspect(self, visit: VisitLines) -> None:
        visit(self._lines, 0)

    def cycle(self, update: VisitLines, react: VisitPoints) -> None:
        update(self._lines, 0)
        react(self._backward().reshape(-1))
        self._forward(normalize=False)

    def backward(self, lines: Complexes) -> Iterator[tuple[Box, Reals]]:
        self._lines[...] = lines
        self._backward()
        for box in plane_stacks(self.layout.real_box):
            yield box, self._chunk(box).copy()

    def close(self) -> None:
        self._fft.destroy()

    def _chunk(self, box: Box) -> Reals:
        return self._points[within(box, self.layout.real_box)]


def check_pfft_takes(grid: Grid) -> None:
    """PFFT knows that a real axis has turned complex by its length changing, and 2 stays 2."""
    if grid.points[0] == 2:
        raise InputError(
            f"mpi4py-fft's PFFT cannot transform the {grid} grid, which has 2 points along x. "
            "Use at least 3, or the fused engine alone."
        )
