"""The solver as a Python object, for scripts that do their own output."""

import math
import warnings
from types import TracebackType
from typing import Self

import numpy as np
from mpi4py import MPI

from parnch.case.schema import Case, require_case
from parnch.errors import InputError, ParnchWarning
from parnch.grid.box import extent, within
from parnch.parameters import Reals
from parnch.solver.solver import Solver


class Simulation:
    """A case at t = 0 on any communicator, by default the world. It writes no files.

    Every method is collective. Use it in a `with` block, or call `close`.
    """

    def __init__(self, case: Case, comm: MPI.Intracomm | None = None) -> None:
        world = MPI.COMM_WORLD if comm is None else comm

        def warn(message: str) -> None:
            if world.rank == 0:
                warnings.warn(message, ParnchWarning, stacklevel=2)

        self.case = require_case(case)
        self._open: Solver | None = Solver(case, world, warn)
        self._clock = self._open.clock

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._open:
            self._open.__exit__(kind, error, trace)
        self._open = None

    def close(self) -> None:
        self.__exit__(None, None, None)

    @property
    def time(self) -> float:
        return self._clock.time

    @property
    def step(self) -> int:
        return self._clock.step

    def advance(self, until: float | None = None) -> None:
        """Go to a time, by default `time.end`. Fixed steps stop on the step nearest to it."""
        until = self.case.time.end if until is None else float(until)
        if not self.time - self._clock.last_step / 2 <= until < math.inf:
            raise InputError(
                f"cannot advance from t = {self.time:g} to {until:g}. Give a later time."
            )
        self._solver.advance(until)

    def energy(self) -> float:
        return self._solver.measure().energy

    def diagnostics(self) -> dict[str, float]:
        """energy, mean, u_min, u_max and length_scale."""
        return self._solver.measure()._asdict()

    def local_field(self) -> tuple[tuple[slice, ...], Reals]:
        """This rank's slices of the [z, y, x] array, and its values there."""
        box = self._solver.layout.real_box
        block = np.empty(extent(box))
        with self._solver.field() as chunks:
            for part, values in chunks:
                block[within(part, box)] = values
        return box, block

    def gather(self) -> Reals | None:
        """The whole field u[z, y, x] on rank 0, and None on the others."""
        comm = self._solver.comm
        box, block = self.local_field()
        boxes = comm.gather(box)
        if boxes is None:
            comm.Send(block, 0)
            return None
        field = np.empty(self.case.grid.shape)
        for rank, box in enumerate(boxes):
            if rank:
                comm.Recv(block := np.empty(extent(box)), rank)
            field[box] = block
        return field

    @property
    def _solver(self) -> Solver:
        if self._open is None:
            raise InputError("this Simulation is closed. Use it inside its `with` block.")
        return self._open
