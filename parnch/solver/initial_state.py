"""From a case's [initial] section to spectral coefficients."""

from collections.abc import Callable
from functools import partial

import numpy as np

from parnch.case.schema import Case, Parallel
from parnch.engines.engine import Field
from parnch.errors import InputError
from parnch.grid.box import AXES, Box, Grid
from parnch.grid.decomposition import usable_ranks
from parnch.grid.resample import resample
from parnch.parameters import Reals
from parnch.physics.initial import FromFile, FromFormula, Random
from parnch.ranks import first_ranks, on_root, together
from parnch.solver.space import Space
from parnch.storage.fields import FieldFile

_LARGEST = 1e30  # the energy holds u⁴


def initial_state(case: Case, space: Space, warn: Callable[[str], None]) -> np.ndarray:
    """Collective."""
    grid, initial = space.grid, case.initial
    if isinstance(initial, FromFile):
        file = on_root(space.comm, lambda: FieldFile(initial, grid))
        field = _finite(file.values, file.grid, f'initial.path = "{initial.path}"')
        return (
            space.coefficients(field) if file.grid == grid else _resampled(field, file.grid, space)
        )
    source = f"initial.{initial.type}"
    if isinstance(initial, FromFormula):
        source += f" = {initial.formula}"
    state = space.coefficients(_finite(partial(initial.values, grid), grid, source))
    if isinstance(initial, Random) and space.layout.holds_mean:
        state.flat[0] = initial.mean
    return state


def _finite(field: Field, grid: Grid, source: str) -> Field:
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


def _resampled(field: Field, grid: Grid, target: Space) -> np.ndarray:
    """Transform a field on its own grid, on as many ranks as that admits, and move its modes."""
    comm, state = target.comm, target.layout.new_field()
    with first_ranks(comm, usable_ranks(grid, comm.size)) as readers:
        source = Space(grid, Parallel(), readers) if readers else None
        with together(comm):
            held = (source.layout, source.coefficients(field)) if source else None
        resample(comm, held, (target.layout, state))
        if source:
            source.close()
    return state
