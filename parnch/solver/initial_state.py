"""From a case's [initial] section to spectral coefficients."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from parnch.case.formula import Formula
from parnch.case.schema import Case, Parallel
from parnch.case.spelling import plain
from parnch.case.tables import box_of
from parnch.engines.engine import Field
from parnch.errors import InputError
from parnch.expressions import Name, evaluate
from parnch.files import snapshots
from parnch.grid.box import AXES, Box, Grid
from parnch.grid.combining import combine
from parnch.grid.decomposition import usable_ranks
from parnch.grid.pores import Pores
from parnch.grid.resample import resample
from parnch.parameters import Reals
from parnch.physics.fields import Field as NamedField
from parnch.physics.initial import FromArray, FromCheckpoint, FromFile, FromFormula, Random
from parnch.planning.basis import Basis
from parnch.ranks import first_ranks, on_root, together
from parnch.readers.field_file import FieldFile, finite, same_box
from parnch.solver.distributed_grid import DistributedGrid
from parnch.solver.maps import open_map
from parnch.storage import checkpoints
from parnch.storage.formats import Header

Say = Callable[[str], None]


class Start(NamedTuple):
    """The first state, and how many steps' noise lies behind it if it comes from another run.

    The new run goes on from there in the stream of its seed, so it never replays the old noise.
    """

    modes: np.ndarray
    earlier_draws: int = 0


def initial_state(
    case: Case, basis: Basis, distributed: DistributedGrid, pores: Pores | None, say: Say, warn: Say
) -> Start:
    """The components of the first state. `say` is told what was read and done. Collective."""
    reader = _Reader(case, distributed, pores)
    if len(case.names) == 1:  # Its modes are the state, which then needs no further array.
        modes, draws = reader.start(case.each_field[0], say, warn)
        return Start(modes[None], draws)
    state, most = distributed.layout.new_fields(len(case.names)), 0
    for i, field in enumerate(case.fields):
        whose = f"for the field {field.name}, "
        try:
            state[i], draws = reader.start(field, _after(whose, say), _after(whose, warn))
        except InputError as error:
            raise InputError(f"{whose}{error}") from None
        most = max(most, draws)
    combine(basis.inverse, state, state)
    return Start(state, most)


class _Reader:
    """Makes the start of one field after another. A checkpoint is read only once for them all."""

    def __init__(self, case: Case, distributed: DistributedGrid, pores: Pores | None) -> None:
        self._case, self._distributed, self._pores = case, distributed, pores
        self._checkpoints: dict[Path, tuple[Header, np.ndarray]] = {}

    def start(self, field: NamedField, say: Say, warn: Say) -> Start:
        case, distributed, initial = self._case, self._distributed, field.initial
        grid, name = distributed.grid, field.name if case.fields else ""
        if isinstance(initial, FromFile):
            modes = self._from_file(field, initial, say, warn)
            return Start(
                modes, on_root(distributed.comm, lambda: snapshots.draws_behind(initial.path))
            )
        if isinstance(initial, FromCheckpoint):
            return self._from_checkpoint(field.name, initial, say)
        source = f"initial.{initial.type}"
        values: Field = partial(initial.values, grid)
        if isinstance(initial, Random):
            values = partial(initial.values, grid, field=name)
        if isinstance(initial, FromFormula):
            source += f" = {initial.formula}"
            values = self._with_maps(initial) if initial.maps else values
        if isinstance(initial, Random) and self._pores:
            values = self._pores.with_mean(initial.mean, values)
        checked = finite(within_mask(values, self._pores), grid, source)
        if isinstance(initial, FromArray) and initial.rescale:
            extremes = float(np.nanmin(initial.array)), float(np.nanmax(initial.array))
            checked = _rescaled(checked, extremes, field.wells or case.potential.phases, say)
        state = distributed.coefficients(checked)
        if isinstance(initial, Random) and distributed.layout.holds_mean and not self._pores:
            state.flat[0] = initial.mean
        return Start(state)

    def _with_maps(self, initial: FromFormula) -> Field:
        maps = {each: open_map(self._case, each.name, self._distributed) for each in initial.maps}
        formula = cast(Formula, initial.formula)

        def values(box: Box) -> Reals:
            given: dict[Name, Reals] = dict(zip(AXES, self._case.grid.mesh(box), strict=False))
            return evaluate(formula.tree, given | {name: each(box) for name, each in maps.items()})

        return values

    def _from_file(self, field: NamedField, initial: FromFile, say: Say, warn: Say) -> np.ndarray:
        distributed, grid = self._distributed, self._distributed.grid
        file = FieldFile(initial, grid, distributed.comm, field.name)
        file.check_meaning()
        say(f"read {initial.path}: {file.description}")
        values = within_mask(file.values, self._pores if file.grid == grid else None)
        values = finite(values, file.grid, f'initial.path = "{initial.path}"')
        if initial.rescale:
            values = _rescaled(
                values, file.extremes(), field.wells or self._case.potential.phases, say
            )
        if file.grid != grid:
            say(f"interpolated it spectrally to {grid} points")
            return _resampled(
                lambda source: source.coefficients(values)[None], file.grid, distributed, 1
            )[0]
        if file.shape != grid.shape:
            say(f"resampled it to {grid} points, by local means")
        file.warn_of_stretch(warn)
        file.prepare(distributed.layout.real_box)
        return distributed.coefficients(values)

    def _from_checkpoint(self, name: str, initial: FromCheckpoint, say: Say) -> Start:
        if initial.path not in self._checkpoints:
            self._checkpoints[initial.path] = _read_checkpoint(initial.path, self._distributed, say)
        header, fields = self._checkpoints[initial.path]
        theirs, wanted = list(map(plain, header.names)), plain(initial.dataset or name)
        if wanted not in theirs and (
            initial.dataset or len(theirs) > 1 or len(self._case.names) > 1
        ):
            raise InputError(
                f'initial.path = "{initial.path}" has no field "{initial.dataset or name}". Set '
                f"initial.dataset to one of: {', '.join(header.names)}; or give it another start."
            )
        modes = fields[theirs.index(wanted) if wanted in theirs else 0]
        if len(fields) > len(self._case.names):  # A part would keep the whole alive.
            (modes := self._distributed.layout.new_field())[...] = fields[theirs.index(wanted)]
        return Start(modes, header.clock.earlier_draws + header.clock.step)


def within_mask(field: Field, pores: Pores | None, filling: float = 0.0) -> Field:
    """With a value in place of what it has in the solid, which may be NaN."""
    return (lambda box: np.where(pores.inside_of(box), field(box), filling)) if pores else field


def _after(prefix: str, say: Say) -> Say:
    return lambda text: say(prefix + text)


def _read_checkpoint(
    path: Path, distributed: DistributedGrid, say: Say
) -> tuple[Header, np.ndarray]:
    """Its header, and all its fields on our grid."""
    name = f'initial.path = "{path}"'
    if not on_root(distributed.comm, path.is_file):
        raise InputError(f"{name} is not a file. Give a checkpoint, or another initial.type.")
    header = checkpoints.verify(path, distributed.comm)
    theirs = box_of(header.case["domain"], {}).grid
    grid, count = same_box(name, theirs, distributed.grid), len(header.names)
    if "mask" in header.case["domain"] and grid != distributed.grid:
        raise InputError(
            f"{name} is from a run with a mask on {grid} points, whose walls no other grid has. "
            "Use those points, or fill the solid of a snapshot yourself and save that as .npy."
        )
    say(f"starting from {path}, the state at t = {header.clock.time:g} on {grid} points")

    def read(source: DistributedGrid) -> np.ndarray:
        state = source.layout.new_fields(count)
        checkpoints.read_fields(path, header, source.layout, state)
        if count > 1:
            combine(np.array(header.basis), state, state)
        return state

    return header, read(distributed) if grid == distributed.grid else _resampled(
        read, grid, distributed, count
    )


def _rescaled(
    field: Field, extremes: tuple[float, float], phases: tuple[float, ...], say: Say
) -> Field:
    (lowest, highest), (low, high) = extremes, sorted(phases)
    if not lowest < highest:
        raise InputError(
            f"initial.rescale needs data that vary, and these are {lowest:g} everywhere. Check "
            "them, or remove the key."
        )
    say(f"rescaled {lowest:.6g} to {highest:.6g} onto the phases, {low:.6g} to {high:.6g}")
    return lambda box: low + (field(box) - lowest) * ((high - low) / (highest - lowest))


def _resampled(
    make: Callable[[DistributedGrid], np.ndarray], grid: Grid, target: DistributedGrid, count: int
) -> np.ndarray:
    """Make so many fields on their own grid, on as many ranks as that admits, and move them."""
    comm, state = target.comm, target.layout.new_fields(count)
    with first_ranks(comm, usable_ranks(grid, comm.size)) as readers:
        source = DistributedGrid(grid, Parallel(), readers) if readers else None
        with together(comm):
            made = make(source) if source else state
        for old, new in zip(made, state, strict=True):
            resample(comm, (source.layout, old) if source else None, (target.layout, new))
        if source:
            source.close()
    return state
