"""From a case's [initial] section to spectral coefficients."""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from parnch.case.schema import Case, Parallel
from parnch.case.tables import build_case
from parnch.engines.engine import Field
from parnch.errors import InputError
from parnch.grid.box import AXES, Box, Grid
from parnch.grid.decomposition import usable_ranks
from parnch.grid.resample import resample
from parnch.parameters import Reals
from parnch.physics.initial import FromArray, FromCheckpoint, FromFile, FromFormula, Random
from parnch.ranks import first_ranks, on_root, together
from parnch.solver.space import Space
from parnch.storage import checkpoints, snapshots
from parnch.storage.fields import FieldFile, same_box

_LARGEST = 1e30  # the energy holds u⁴
_STRETCH = 1.05
Say = Callable[[str], None]


def initial_state(case: Case, space: Space, say: Say, warn: Say) -> np.ndarray:
    """`say` is told what was read and done. Collective."""
    grid, initial = space.grid, case.initial
    if isinstance(initial, FromFile):
        return _from_file(case, initial, space, say, warn)
    if isinstance(initial, FromCheckpoint):
        return _from_checkpoint(initial, space, say)
    source, field = f"initial.{initial.type}", partial(initial.values, grid)
    if isinstance(initial, FromFormula):
        source += f" = {initial.formula}"
    if isinstance(initial, FromArray) and initial.rescale:
        extremes = float(np.nanmin(initial.array)), float(np.nanmax(initial.array))
        return space.coefficients(_rescaled(finite(field, grid, source), extremes, case, say))
    state = space.coefficients(finite(field, grid, source))
    if isinstance(initial, Random) and space.layout.holds_mean:
        state.flat[0] = initial.mean
    return state


def earlier_draws(case: Case, comm: MPI.Intracomm) -> int:
    """How many steps' noise lies behind a start from another run's state. Collective.

    The new run goes on from there in the stream of its seed, so it never replays the old noise.
    """
    initial = case.initial
    if isinstance(initial, FromCheckpoint):
        clock = on_root(comm, lambda: checkpoints.read_header(initial.path))[0].clock
        return clock.earlier_draws + clock.step
    if isinstance(initial, FromFile):
        return on_root(comm, lambda: snapshots.draws_behind(initial.path))
    return 0


def finite(field: Field, grid: Grid, source: str) -> Field:
    """The field, refused at the first point where it is not finite."""

    def checked(box: Box) -> Reals:
        values = field(box)
        if not (good := np.abs(values) < _LARGEST).all():
            index = np.unravel_index(good.argmin(), good.shape)
            place = ", ".join(
                f"{name} = {np.broadcast_to(axis, good.shape)[index]:g}"
                for name, axis in zip(AXES, grid.mesh(box), strict=False)
            )
            raise InputError(
                f"{source} is {values[index]} at {place}. Make the field finite at every point."
            )
        return values

    return checked


def _from_file(case: Case, initial: FromFile, space: Space, say: Say, warn: Say) -> np.ndarray:
    file, grid = FieldFile(initial, space.grid, space.comm), space.grid
    file.check_meaning()
    say(f"read {initial.path}: {file.description}")
    field = finite(file.values, file.grid, f'initial.path = "{initial.path}"')
    if initial.rescale:
        field = _rescaled(field, file.extremes(), case, say)
    if file.grid != grid:
        say(f"interpolated it spectrally to {grid} points")
        return _resampled(lambda source: source.coefficients(field), file.grid, space)
    if file.shape != grid.shape:
        say(f"resampled it to {grid} points, by local means")
    if (stretch := file.stretch()) > _STRETCH:
        warn(
            f"the data of {initial.path} do not have the proportions of the box, so they are "
            f"stretched by a factor of {stretch:.3g}. If that is not meant, change domain.size."
        )
    file.prepare(space.layout.real_box)
    return space.coefficients(field)


def _from_checkpoint(initial: FromCheckpoint, space: Space, say: Say) -> np.ndarray:
    path, name = initial.path, f'initial.path = "{initial.path}"'
    if not on_root(space.comm, path.is_file):
        raise InputError(f"{name} is not a file. Give a checkpoint, or another initial.type.")
    header = checkpoints.verify(path, space.comm)
    grid = same_box(name, build_case("", header.case).grid, space.grid)
    say(f"starting from {path}, the state at t = {header.clock.time:g} on {grid} points")

    def read(source: Space) -> np.ndarray:
        checkpoints.read_fields(path, source.layout, state := source.layout.new_field())
        return state

    return read(space) if grid == space.grid else _resampled(read, grid, space)


def _rescaled(field: Field, extremes: tuple[float, float], case: Case, say: Say) -> Field:
    (lowest, highest), (low, high) = extremes, case.potential.phases
    if not lowest < highest:
        raise InputError(
            f"initial.rescale needs data that vary, and these are {lowest:g} everywhere. Check "
            "them, or remove the key."
        )
    say(f"rescaled {lowest:.6g} to {highest:.6g} onto the phases, {low:.6g} to {high:.6g}")
    return lambda box: low + (field(box) - lowest) * ((high - low) / (highest - lowest))


def _resampled(make: Callable[[Space], np.ndarray], grid: Grid, target: Space) -> np.ndarray:
    """Make modes on their own grid, on as many ranks as that admits, and move them."""
    comm, state = target.comm, target.layout.new_field()
    with first_ranks(comm, usable_ranks(grid, comm.size)) as readers:
        source = Space(grid, Parallel(), readers) if readers else None
        with together(comm):
            held = (source.layout, make(source)) if source else None
        resample(comm, held, (target.layout, state))
        if source:
            source.close()
    return state
