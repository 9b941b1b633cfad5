"""From a case's physics to the equation that the schemes solve, with its tables on these ranks."""

from dataclasses import replace

import numpy as np

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.expressions import Name
from parnch.expressions.quantities import TIME, KernelSymbol
from parnch.grid.box import Grid
from parnch.grid.modes import Modes, ModeTable
from parnch.physics.equation import sets_of_walls
from parnch.physics.kernels import Operator
from parnch.planning.splitting import SplitEquation
from parnch.ranks import together
from parnch.solver.distributed_grid import DistributedGrid
from parnch.solver.mirrored_modes import MirroredModes
from parnch.stepping.schemes import SCHEMES
from parnch.stepping.semilinear import Noise, Semilinear

_SINGLE_RANGE = 1e12  # single precision must hold the products of a few of a case's scales


def assemble(
    case: Case, form: SplitEquation, distributed: DistributedGrid
) -> tuple[Modes, Semilinear, Operator]:
    """The modes, the equation, and 𝓛 without its symbol. Collective."""
    grid, bulk, kernel = case.grid, case.bulk_energy, case.kernel
    with together(distributed.comm):
        even = kernel.is_even(grid)
    if grid.has_walls and not even:
        raise InputError(
            "kernel.formula is turned against the grid's axes, so it has no mirror image at a wall "
            'of domain.boundary = "no-flux". Align it with the axes, or use a periodic box.'
        )
    size, curvature = max(map(abs, bulk.phases)), _typical_curvature(case)
    if case.solver.precision == "float32":
        _check_single_range(size, curvature, grid)
    modes, tables = Modes(distributed.layout, even=even), dict[Name, ModeTable]()
    for axes in reversed(sets_of_walls(grid)) if kernel.walls == "cut" else [()]:
        with together(distributed.comm):
            operator = kernel.operator(MirroredModes(distributed, modes, axes))
        tables[KernelSymbol(axes)] = modes.table(operator.symbol, case.model.epsilon**2)
        operator = replace(operator, symbol=np.empty(0))
    # 𝓛 of a constant is zero, whatever a formula gives there. A factored symbol has that built in.
    if isinstance(table := tables[KernelSymbol()], np.ndarray) and distributed.layout.holds_mean:
        table[:1][modes.k2(slice(1)) == 0] = 0
    usual = SCHEMES["etd2"].kappa_factor * curvature
    stabilising = "check that the potential holds u in"
    if not case.time.is_implicit:
        _check_damping(*modes.extremes(table), case.kappa, usual)
        stabilising = f"raise time.kappa (now {case.kappa:g}; try {max(2 * case.kappa, usual):g})"

    model, degenerate, noise = case.model, case.degeneracy, None
    if case.noise.temperature:
        noise = Noise(case.noise.temperature, case.noise.seed)
    driven = bool(model.source) or bulk.changes_in_time
    formulas = [
        (model.source_term(grid), 1.0),
        (bulk.slope, form.usual.mobility * float(form.flow_at(grid.largest_k2))),
    ]
    semilinear = Semilinear(
        form,
        tables,
        follows_field=case.time.kappa_follows_field,
        # On a grid, the degenerate form is a gradient flow only as far as it is resolved.
        is_gradient_flow=not (driven or noise or case.degeneracy),
        is_driven=driven,
        forcing=[(tree, gain) for tree, gain in formulas if TIME.value in tree.names],
        noise=noise,
        size=size,
        rounding_level=size if degenerate and not degenerate.is_polynomial else bulk.rounding_level,
        bounds=bulk.bounds,
        curvature=curvature,
        concavity=max(-bulk.least_curvature, 0.0),
        mobility_contrast=model.mobility_contrast(bulk.phases),
        stabilising=stabilising,
    )
    return modes, semilinear, operator


def _typical_curvature(case: Case) -> float:
    """That at the wells. The implicit scheme never meets it, and takes that at the barrier."""
    if not case.time.is_implicit:
        return case.stabilised_curvature
    at_barrier, degenerate = abs(case.bulk_energy.least_curvature), case.degeneracy
    if not degenerate:
        return at_barrier or case.bulk_energy.well_curvature
    mobility = case.model.largest_mobility(case.potential.phases)
    return max(at_barrier, degenerate.largest_diffusivity / mobility)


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
