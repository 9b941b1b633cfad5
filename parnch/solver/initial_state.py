"""From a case's [initial] section to spectral coefficients."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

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
from parnch.readers.field_file import FieldFile, same_box
from parnch.solver.distributed_grid import DistributedGrid
from parnch.storage import checkpoints, snapshots

_LARGEST = 1e30  # the energy holds u⁴
_STRETCH = 1.05
Say = Callable[[str], None]


class Start(NamedTuple):
    """The first state, and how many steps' noise lies behind it if it comes from another run.

    The new run goes on from there in the stream of its seed, so it never replays the old noise.
    """

    modes: np.ndarray
    earlier_draws: int = 0


def initial_state(case: Case, distributed: DistributedGrid, say: Say, warn: Say) -> Start:
    """`say` is told what was read and done. Collective."""
    grid, initial = distributed.grid, case.initial
    if isinstance(initial, FromFile):
        modes = _from_file(case, initial, distributed, say, warn)
        return Start(modes, on_root(distributed.comm, lambda: snapshots.draws_behind(initial.path)))
    if isinstance(initial, FromCheckpoint):
        return _from_checkpoint(initial, distributed, say)
    source, field = f"initial.{initial.type}", partial(initial.values, grid)
    if isinstance(initial, FromFormula):
        source += f" = {initial.formula}"
    if isinstance(initial, FromArray) and initial.rescale:
        extremes = float(np.nanmin(initial.array)), float(np.nanmax(initial.array))
        return Start(
            distributed.coefficients(_rescaled(finite(field, grid, source), extremes, case, say))
        )
    state = distributed.coefficients(finite(field, grid, source))
    if isinstance(initial, Random) and distributed.layout.holds_mean:
        state.flat[0] = initial.mean
    return Start(state)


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


def _from_file(
    case: Case, initial: FromFile, distributed: DistributedGrid, say: Say, warn: Say
) -> np.ndarray:
    file, grid = FieldFile(initial, distributed.grid, distributed.comm), distributed.grid
    file.check_meaning()
    say(f"read {initial.path}: {file.description}")
    field = finite(file.values, file.grid, f'initial.path = "{initial.path}"')
    if initial.rescale:
        field = _rescaled(field, file.extremes(), case, say)
    if file.grid != grid:
        say(f"interpolated it spectrally to {grid} points")
        return _resampled(lambda source: source.coefficients(field), file.grid, distributed)
    if file.shape != grid.shape:
        say(f"resampled it to {grid} points, by local means")
    if (stretch := file.stretch()) > _STRETCH:
        warn(
            f"the data of {initial.path} do not have the proportions of the box, so they are "
            f"stretched by a factor of {stretch:.3g}. If that is not meant, change domain.size."
        )
    file.prepare(distributed.layout.real_box)
    return distributed.coefficients(field)


def _from_checkpoint(initial: FromCheckpoint, distributed: DistributedGrid, say: Say) -> Start:
    path, name = initial.path, f'initial.path = "{initial.path}"'
    if not on_root(distributed.comm, path.is_file):
        raise InputError(f"{name} is not a file. Give a checkpoint, or another initial.type.")
    header = checkpoints.verify(path, distributed.comm)
    grid = same_box(name, build_case("", header.case).grid, distributed.grid)
    say(f"starting from {path}, the state at t = {header.clock.time:g} on {grid} points")

    def read(source: DistributedGrid) -> np.ndarray:
        checkpoints.read_fields(path, source.layout, state := source.layout.new_field())
        return state

    modes = read(distributed) if grid == distributed.grid else _resampled(read, grid, distributed)
    return Start(modes, header.clock.earlier_draws + header.clock.step)


def _rescaled(field: Field, extremes: tuple[float, float], case: Case, say: Say) -> Field:
    (lowest, highest), (low, high) = extremes, case.potential.phases
    if not lowest < highest:
        raise InputError(
            f"initial.rescale needs data that vary, and these are {lowest:g} everywhere. Check "
            "them, or remove the key."
        )
    say(f"rescaled {lowest:.6g} to {highest:.6g} onto the phases, {low:.6g} to {high:.6g}")
    return lambda box: low + (field(box) - lowest) * ((high - low) / (highest - lowest))


def _resampled(
    make: Callable[[DistributedGrid], np.ndarray], grid: Grid, target: DistributedGrid
) -> np.ndarray:
    """Make modes on their own grid, on as many ranks as that admits, and move them."""
    comm, state = target.comm, target.layout.new_field()
    with first_ranks(comm, usable_ranks(grid, comm.size)) as readers:
        source = DistributedGrid(grid, Parallel(), readers) if readers else None
        with together(comm):
            held = (source.layout, make(source)) if source else None
        resample(comm, held, (target.layout, state))
        if source:
            source.close()
    return state
