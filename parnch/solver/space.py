"""The spatial half of a solver: a layout, an engine on it, and tables over its modes."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parnch.case.schema import Parallel
from parnch.compiled import compile_pending
from parnch.engines.engine import Engine, Field, Watch, unwatched
from parnch.engines.fused.engine import FusedEngine
from parnch.engines.line import LineEngine
from parnch.engines.pfft import PfftEngine
from parnch.errors import ParnchError
from parnch.grid.box import Box, Grid, chunks, extent
from parnch.grid.decomposition import decompose
from parnch.grid.layout import Layout
from parnch.grid.modes import Modes
from parnch.parameters import Complexes, Reals
from parnch.ranks import together


class Space:
    """Implements `parnch.physics.kernels.Space`. Every method is collective."""

    def __init__(
        self, grid: Grid, parallel: Parallel, comm: MPI.Intracomm, watch: Watch = unwatched
    ) -> None:
        decomposition = decompose(grid, comm.size, parallel.decomposition)
        self.grid = grid
        self.comm = MPI.Intracomm(comm.Split())  # our messages never meet the caller's
        compile_pending(self.comm)
        self.layout = Layout(decomposition, self.comm)
        self.modes = Modes(self.layout)
        self.k2, self.product = self.modes.k2, self.modes.product
        self.engine: Engine
        if parallel.engine == "pfft":
            self.engine = PfftEngine(self.layout, watch)
        elif grid.dimension == 1:
            self.engine = LineEngine(self.layout, watch)
        else:
            self.engine = FusedEngine(self.layout, watch, parallel.group_size)

    def coefficients(self, field: Field) -> Complexes:
        """The transform of a field that may fail on some ranks; then all ranks raise."""
        failures: list[Exception] = []

        def guarded(box: Box) -> Reals:
            try:
                return np.zeros(extent(box)) if failures else field(box)
            except (ParnchError, OSError) as error:
                failures.append(error)
                return guarded(box)

        lines = self.engine.transform(guarded)
        with together(self.comm):
            if failures:
                raise failures[0]
        return lines

    def transform(self, radial: Callable[[Reals], Reals]) -> Reals:
        lines = self.coefficients(lambda box: radial(self.grid.radius(box)))
        return self.grid.volume * lines.real[:, : self.modes.width]

    def integrate(self, radial: Callable[[Reals], Reals]) -> float:
        with together(self.comm):
            total = sum(radial(self.grid.radius(box)).sum() for box in chunks(self.layout.real_box))
        return float(self.grid.cell_volume * self.comm.allreduce(total))

    def close(self) -> None:
        self.engine.close()
        self.layout.close()
        self.comm.Free()
