"""A grid divided among some ranks, with the engine that transforms fields on it."""

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from parnch.case.schema import Parallel
from parnch.engines.engine import Engine, Field
from parnch.engines.fused.engine import FusedEngine
from parnch.engines.line import LineEngine
from parnch.engines.pfft.engine import PfftEngine
from parnch.engines.timer import UNTIMED, Timer
from parnch.errors import ParnchError
from parnch.grid.box import Box, Grid, extent
from parnch.grid.decomposition import Decomposition, decompose
from parnch.grid.layout import Layout
from parnch.parameters import Reals
from parnch.ranks import neighbours_on_a_node, node_of, together
from parnch.vector import cache
from parnch.vector.target import target


def decompose_among(comm: MPI.Intracomm, grid: Grid, parallel: Parallel) -> Decomposition:
    """The process grid that suits these ranks and the nodes that they are on. Collective."""
    return decompose(grid, comm.size, parallel.decomposition, neighbours=neighbours_on_a_node(comm))


def engine_for(grid: Grid, parallel: Parallel) -> type[Engine]:
    if parallel.engine == "pfft" or (grid.dimension == 1 and grid.has_walls):
        return PfftEngine
    return LineEngine if grid.dimension == 1 else FusedEngine


class DistributedGrid:
    """Its engine carries up to `slots` quantities at once. Every method is collective."""

    def __init__(
        self,
        grid: Grid,
        parallel: Parallel,
        comm: MPI.Intracomm,
        dtype: DTypeLike = float,
        slots: int = 1,
        timer: Timer = UNTIMED,
        decomposition: Decomposition | None = None,
    ) -> None:
        decomposition = decomposition or decompose_among(comm, grid, parallel)
        self.grid, self.parallel = grid, parallel
        self.comm = MPI.Intracomm(comm.Split())  # our messages never meet the caller's
        with node_of(self.comm) as node:
            cache.saves = node.rank == 0
        with together(self.comm):
            target()  # it may be refused on some nodes only
        self.layout = Layout(decomposition, self.comm, dtype)
        self.engine = self._new_engine(slots, timer)

    def renew_engine(self, slots: int) -> None:
        """Replace it by one that carries so many quantities, unless it does."""
        if slots != self.engine.slots:
            timer = self.engine.timer
            self.engine.close()
            del self.engine  # Its work arrays go before the new ones come.
            self.engine = self._new_engine(slots, timer)

    def coefficients(self, field: Field) -> np.ndarray:
        """The transform of a field that may fail on some ranks; then all ranks raise."""
        failures: list[Exception] = []

        def guarded(box: Box) -> Reals:
            try:
                return np.zeros(extent(box)) if failures else field(box)
            except (ParnchError, OSError) as error:
                failures.append(error)
                return guarded(box)

        modes = self.engine.transform(guarded)
        with together(self.comm):
            if failures:
                raise failures[0]
        return modes

    def close(self) -> None:
        self.engine.close()
        self.layout.close()
        self.comm.Free()

    def _new_engine(self, slots: int, timer: Timer) -> Engine:
        if (kind := engine_for(self.grid, self.parallel)) is FusedEngine:
            return FusedEngine(self.layout, slots, timer, self.parallel.group_size)
        return kind(self.layout, slots, timer)
