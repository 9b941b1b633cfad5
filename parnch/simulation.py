"""The solver as a Python object, for scripts and notebooks that do their own output."""

import math
import signal
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from time import monotonic
from types import TracebackType
from typing import TYPE_CHECKING, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from parnch.case.derived import figure_names
from parnch.case.fields import chosen_field
from parnch.case.schema import Case
from parnch.errors import InputError, ParnchWarning
from parnch.grid.box import Box, extent, within
from parnch.parameters import Reals
from parnch.physics.initial import check_array
from parnch.ranks import together
from parnch.readers.field_file import finite
from parnch.running import signals
from parnch.running.report import Report, is_watched
from parnch.setup.loading import require_case
from parnch.solver import abandoned
from parnch.solver.initial_state import within_mask
from parnch.solver.solver import Solver
from parnch.threads import in_turn, require_one_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUIET_SECONDS = 1.0  # a call that is over by then shows no progress


class Simulation:
    """A case that you advance and inspect yourself. It writes no files.

    Under mpirun, every rank must make the same calls in the same order. Use it in a `with` block,
    or call `close` when you are done. Calls from several threads take turns.

    Args:
        case: What to solve, from `load_case`. The simulation begins at its initial field.
        comm: The mpi4py communicator of the ranks that take part. By default all do.

    Example:
        >>> case = parnch.load_case("interface-1d")
        >>> with parnch.Simulation(case) as simulation:
        ...     first = simulation.energy()
        ...     simulation.advance(0.1)
        ...     simulation.energy() < first
        True
    """

    @in_turn
    def __init__(self, case: Case, comm: MPI.Intracomm | None = None) -> None:
        world = MPI.COMM_WORLD if comm is None else comm

        def warn(message: str) -> None:
            if world.rank == 0:
                warnings.warn(message, ParnchWarning, stacklevel=2)

        self.case = require_case(case)
        require_one_thread(world)
        abandoned.close_abandoned(world)
        self._open: Solver | None = Solver(case, world, warn)
        abandoned.watch(self, self._open.distributed)
        self._clock = self._open.clock

    def __repr__(self) -> str:
        state = f"t = {self.time:g}, step {self.step}" + (", closed" if self._open is None else "")
        return f"<Simulation of {self.case.name}: {self.case.grid} points, {state}>"

    def __enter__(self) -> Self:
        return self

    @in_turn
    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._open:
            abandoned.forget(self._open.distributed)
            self._open.__exit__(kind, error, trace)
        self._open = None

    def close(self) -> None:
        """Free the memory and the communicators. Only `time` and `step` can be read afterwards."""
        self.__exit__(None, None, None)

    @property
    def time(self) -> float:
        """The time of the present state."""
        return self._clock.time

    @property
    def step(self) -> int:
        """The number of steps taken so far."""
        return self._clock.step

    @property
    def coordinates(self) -> tuple[Reals, ...]:
        """The positions of the grid points: one array for each axis, in the order x, y, z."""
        return tuple(map(self.case.grid.coordinates, range(self.case.grid.dimension)))

    @in_turn
    def advance(self, until: float | None = None, *, steps: int | None = None) -> None:
        """Take time steps. Ctrl-C stops between two steps, and leaves a state that can go on.

        Args:
            until: The time to reach, by default `time.end`. Fixed steps stop on the nearest step.
            steps: A number of steps to take instead.

        Raises:
            BlowUpError: The solution left every sensible bound.

        Example:
            >>> simulation.advance(until=0.1)
            >>> simulation.advance(steps=10)
        """
        if steps is not None:
            if until is not None or not isinstance(steps, Integral) or steps < 0:
                raise InputError("give advance either a time, or steps = a whole number from 0 up.")
            with self._progress(
                lambda: self.time + (last - self.step) * self._clock.last_step
            ) as tick:
                last = self.step + int(steps)
                self._solver.take_steps(int(steps), tick)
            return
        end = self.case.time.end if until is None else float(until)
        if not self.time - self._clock.last_step / 2 <= end < math.inf:
            raise InputError(
                f"cannot advance from t = {self.time:g} to {end:g}. Give a later time."
            )
        with self._progress(lambda: end) as tick:
            self._solver.advance(end, tick)

    def through(self, times: Iterable[float]) -> Iterator[float]:
        """A loop that advances to each of some times in turn.

        Args:
            times: Times in rising order.

        Yields:
            The time that was reached.

        Example:
            >>> energies = [simulation.energy() for time in simulation.through([0.1, 0.2])]
        """
        for time in times:
            self.advance(time)
            yield self.time

    @in_turn
    def energy(self) -> float:
        """The free energy E of the present state.

        Returns:
            The integral over the whole box, on every rank.

        Example:
            >>> simulation.energy() > 0
            True
        """
        return self._solver.measure().energy

    @in_turn
    def diagnostics(self, *, field: str | None = None) -> dict[str, float]:
        """The numbers that a run would write to diagnostics.csv now.

        Args:
            field: The name of one field, to get only its numbers.

        Returns:
            A dictionary, on every rank. If the case has [fields] and none is chosen, a field's own
            names start with that of the field, as in "a_mean". Any [output.averages] come last.

        Example:
            >>> list(simulation.diagnostics())
            ['energy', 'mean', 'u_min', 'u_max', 'length_scale']
        """
        if field:
            return self._solver.measure(chosen_field(self.case, field))._asdict()
        names = ["energy", *figure_names(self.case.given_names), *self.case.further_columns]
        return dict(zip(names, self._solver.figures(), strict=True))

    @in_turn
    def local_field(self, *, field: str | None = None) -> tuple[tuple[slice, ...], Reals]:
        """This rank's part of the field. Use it where the whole would not fit on one rank.

        Args:
            field: The name of a field. It is needed only if the case has several.

        Returns:
            The slices of u[z, y, x] that this rank holds, and a copy of its values there. Writing
            to the copy changes nothing; use `set_field` for that.

        Example:
            >>> slices, block = simulation.local_field()
        """
        number = chosen_field(self.case, field)
        with self._solver.fields() as fields:
            return self._joined(fields[number])

    @in_turn
    def gather(self, *, field: str | None = None) -> Reals | None:
        """The whole field.

        Args:
            field: The name of a field. It is needed only if the case has several.

        Returns:
            A new array u[z, y, x] on rank 0, and None on the others.

        Example:
            >>> simulation.gather().shape == simulation.coordinates[0].shape
            True
        """
        return self._gathered(*self.local_field(field=field))

    @in_turn
    def chemical_potential(self, *, field: str | None = None) -> Reals | None:
        """The chemical potential μ = ε²𝓛u + F'(u) of the present state.

        Args:
            field: The name of a field. It is needed only if the case has several.

        Returns:
            A new array μ[z, y, x] on rank 0, and None on the others.

        Example:
            >>> mu = simulation.chemical_potential()
        """
        return self._gathered(
            *self._joined(self._solver.chemical_potential(chosen_field(self.case, field)))
        )

    @in_turn
    def velocity(self) -> Reals | None:
        """That of the [flow], with any that is imposed.

        Returns:
            A new array v[axis, z, y, x] on rank 0, with vx first, and None on the others.

        Raises:
            InputError: The case has no flow.

        Example:
            >>> v = simulation.velocity() if simulation.case.flow else None
        """
        if not (count := len(self.case.velocity_names)):
            raise InputError("this case has no velocity. Give it a [flow].")
        with self._solver.derived_fields() as parts:
            found = [self._gathered(*self._joined(each)) for each in parts[:count]]
        return None if found[0] is None else np.array(found)

    @in_turn
    def set_field(self, u: ArrayLike | None, *, field: str | None = None) -> None:
        """Go on from another field, at the present time.

        Args:
            u: The whole array u[z, y, x]. Give it on every rank, or on rank 0 with None elsewhere.
            field: The name of a field. It is needed only if the case has several.

        Raises:
            InputError: The array does not suit the case. The old field then stays.

        Example:
            >>> u = simulation.gather()
            >>> simulation.set_field(None if u is None else -u)
        """
        solver, grid, number = self._solver, self.case.grid, chosen_field(self.case, field)
        comm, box = solver.comm, solver.layout.real_box
        whole = np.asarray(u)
        with together(comm):
            if u is not None or comm.rank == 0:
                check_array("the field", whole.shape, whole.dtype, grid)
        for rank, theirs in enumerate(comm.gather(box if u is None else None) or ()):
            if theirs:
                comm.Send(np.ascontiguousarray(whole[theirs], dtype=float), rank)
        if u is None:
            comm.Recv(block := np.empty(extent(box)), 0)
        else:
            block = whole[box]
        values = within_mask(lambda part: block[within(part, box)].astype(float), solver.pores)
        values = finite(values, grid, "the field")
        solver.replace_field(solver.coefficients(values), number)

    @in_turn
    def plot(self, *, field: str | None = None) -> "Figure | None":
        """Draw the present state. This needs the `plot` extra.

        Args:
            field: The name of the field to draw. By default all are drawn.

        Returns:
            A matplotlib figure on rank 0, and None on the others.

        Example:
            >>> simulation.plot().savefig("now.png")
        """
        with together(self._solver.comm):
            from parnch.analysis.figures import fields
        names = (
            self.case.names if field is None else [self.case.names[chosen_field(self.case, field)]]
        )
        gathered = {name: self.gather(field=name) for name in names}
        velocity = self.velocity() if self.case.flow else None
        stills = [
            fields.Still(self.case, u, name if self.case.fields else None, velocity)
            for name, u in gathered.items()
            if u is not None
        ]
        return fields.overview(stills, self.time) if stills else None

    @contextmanager
    def _progress(self, end: Callable[[], float]) -> Iterator[Callable[[], None]]:
        """Gives a function to call between steps. Only a person who is watching sees anything."""
        solver, started = self._solver, monotonic()
        reports: list[Report] = []

        def tick() -> None:
            if signals.received():
                raise KeyboardInterrupt
            if (elapsed := monotonic() - started) > _QUIET_SECONDS:
                reports[:] = reports or [Report(solver.comm.rank, quiet=not is_watched())]
                reports[0].progress(elapsed, self.time, end(), self.step)

        # An interrupt within a step would leave the state ahead of the clock.
        usual = (
            solver.comm.size == 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        with signals.catching(which=[signal.SIGINT] if usual else []):
            try:
                yield tick
                if signals.received():
                    raise KeyboardInterrupt
            finally:
                for report in reports:
                    report.clear_bar()

    def _joined(self, chunks: Iterable[tuple[Box, Reals]]) -> tuple[Box, Reals]:
        box = self._solver.layout.real_box
        block = np.empty(extent(box))
        for part, values in chunks:
            block[within(part, box)] = values
        return box, block

    def _gathered(self, box: Box, block: Reals) -> Reals | None:
        comm = self._solver.comm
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
