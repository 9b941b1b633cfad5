"""From a case's physics to the equation that the schemes solve, with its tables on these ranks."""

from dataclasses import replace

import numpy as np

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.expressions.semilinear import TIME, Noise, Semilinear, Split
from parnch.grid.box import AXES, Grid
from parnch.grid.modes import Modes
from parnch.physics import equation
from parnch.physics.kernels import Operator
from parnch.physics.potentials import U
from parnch.ranks import together
from parnch.solver.space import Space
from parnch.solver.waves import Waves
from parnch.stepping.schemes import SCHEMES

_SINGLE_RANGE = 1e12  # single precision must hold the products of a few of a case's scales


def assemble(case: Case, space: Space) -> tuple[Modes, Semilinear, Operator]:
    """The modes, the equation, and 𝓛 without its symbol. Collective."""
    grid, bulk, kernel = case.grid, case.landscape, case.kernel
    with together(space.comm):
        even = kernel.is_even(grid)
    if grid.has_walls and not even:
        raise InputError(
            "kernel.formula is turned against the grid's axes, so it has no mirror image at a wall "
            'of domain.boundary = "no-flux". Align it with the axes, or use a periodic box.'
        )
    size = max(map(abs, bulk.phases))
    if case.solver.precision == "float32":
        _check_single_range(size, bulk.well_curvature, grid)
    modes, tables, cut = Modes(space.layout, even=even), {}, kernel.walls == "cut"
    for axes in reversed(equation.extensions(grid)) if cut else [()]:
        with together(space.comm):
            operator = kernel.operator(Waves(space, modes, axes))
        tables[equation.table_name(axes)] = modes.table(operator.symbol, case.model.epsilon**2)
        operator = replace(operator, symbol=np.empty(0))
    # 𝓛 of a constant is zero, whatever a formula gives there. A factored symbol has that built in.
    if isinstance(table := tables["symbol"], np.ndarray) and space.layout.holds_mean:
        table[:1][modes.k2(slice(1)) == 0] = 0
    usual = SCHEMES["etd2"].kappa_factor * bulk.well_curvature
    _check_damping(*modes.extremes(table), case.kappa, usual)

    model, noise = case.model, None
    split = Split(case.kappa, model.largest_mobility(bulk.phases))
    weight, stiffness, term = equation.semilinear_form(
        model, bulk, split, grid, cut=cut, follow=case.time.kappa_follows_field
    )
    if case.noise.temperature:
        noise = Noise(case.noise.temperature, case.noise.seed)
    driven = bool(model.source) or bulk.changes_in_time
    formulas = [
        (model.source_of(U, grid), 1.0),
        (bulk.slope(U), split.mobility * float(model.weight_at(grid.largest_k2))),
    ]
    semilinear = Semilinear(
        weight,
        stiffness,
        term,
        split,
        tables,
        _profiles(grid),
        is_gradient_flow=not driven and not noise,
        is_driven=driven,
        mean_relaxes=bool(model.weight_at(0.0)),
        forcing=[(tree, gain) for tree, gain in formulas if TIME.value in tree.names],
        noise=noise,
        size=size,
        rounding_level=bulk.rounding_level,
        curvature=bulk.well_curvature,
        mobility_contrast=model.mobility_contrast(bulk.phases),
        stabilising=f"raise time.kappa (now {case.kappa:g}; try {max(2 * case.kappa, usual):g})",
    )
    return modes, semilinear, operator


def _profiles(grid: Grid) -> dict[str, tuple[int, np.ndarray]]:
    profiles = {}
    for axis, n in enumerate(grid.points):
        # A Nyquist mode has no first derivative on the grid.
        slopes = grid.wavenumbers(axis) * (grid.walls[axis] | (2 * np.arange(n) != n))
        profiles[AXES[axis]] = axis, grid.coordinates(axis)
        profiles[f"k{AXES[axis]}"] = axis, slopes
        profiles[f"nyquist {AXES[axis]}"] = axis, grid.wavenumbers(axis) ** 2 - slopes**2
        profiles[f"sign of {AXES[axis]}"] = axis, (-1.0) ** np.arange(n)
    return profiles


def _check_damping(lowest: float, highest: float, kappa: float, usual: float) -> None:
    """Refuse a symbol that makes L negative."""
    if lowest + kappa < -1e-12 * highest:
        raise InputError(
            f"the kernel makes epsilon^2·lambda as low as {lowest:.4g}, so with time.kappa = "
            f"{kappa:g} the linear part would grow. Check the kernel's sign, or set "
            f"time.kappa = {usual - lowest:.2g} or more."
        )


def _check_single_range(size: float, curvature: float, grid: Grid) -> None:
    scales = {"the phases": size, "F''": curvature or 1, "F": (curvature or 1) * size**2}
    for name, scale in (scales | {"the spacing": min(grid.spacing)}).items():
        if not 1 / _SINGLE_RANGE <= scale <= _SINGLE_RANGE:
            raise InputError(
                f'solver.precision = "float32" needs scales between {1 / _SINGLE_RANGE:g} and '
                f"{_SINGLE_RANGE:g}, and that of {name} is {scale:.2g}. Use other units, "
                'or "float64".'
            )
