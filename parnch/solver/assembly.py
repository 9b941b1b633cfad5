"""From a case's physics to the equation that the schemes solve, with its tables on these ranks."""

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.expressions.quantities import TIME, KernelSymbol
from parnch.grid.modes import Modes
from parnch.physics.kernels import Operator
from parnch.planning.splitting import SplitEquation
from parnch.solver import single_precision
from parnch.solver.distributed_grid import DistributedGrid
from parnch.solver.kernel_tables import kernel_tables
from parnch.stepping.schemes import SCHEMES
from parnch.stepping.semilinear import Noise, Scales, Semilinear


def assemble(
    case: Case, form: SplitEquation, distributed: DistributedGrid
) -> tuple[Modes, Semilinear, list[Operator]]:
    """The modes, the equation, and each kernel's 𝓛 without its symbol. Collective."""
    if case.is_coupled:
        from parnch.solver.coupled_assembly import assemble_coupled

        return assemble_coupled(case, form, distributed)
    grid, bulk = case.grid, case.bulk_energy
    size, curvature = max(map(abs, bulk.phases)), _typical_curvature(case)
    single_precision.check_scales(case, size, curvature)
    modes, tables, operators = kernel_tables([case.kernel], distributed, case.model.epsilon**2)
    symbols = modes.extremes(tables[KernelSymbol()])
    usual = SCHEMES["etd2"].kappa_factor * curvature
    stabilising = "check that the potential holds u in"
    if not case.time.is_implicit:
        check_damping(*symbols, case.kappa, usual)
        stabilising = f"raise time.kappa (now {case.kappa:g}; try {max(2 * case.kappa, usual):g})"

    model, degenerate, noise = case.model, case.degeneracy, None
    if case.noise.temperature:
        noise = Noise(case.noise.temperature, case.noise.seed)
    driven = bool(model.source) or bulk.changes_in_time
    formulas = [
        (model.source_term(grid), 1.0),
        (bulk.slope, form.parts[0].usual_weight(grid.largest_k2)),
    ]
    level = size if degenerate and not degenerate.is_polynomial else bulk.rounding_level
    semilinear = Semilinear(
        form,
        tables,
        follows_field=case.time.kappa_follows_field,
        # On a grid, the degenerate form is a gradient flow only as far as it is resolved.
        is_gradient_flow=not (driven or noise or case.degeneracy),
        is_driven=driven,
        forcing=[(tree, gain) for tree, gain in formulas if TIME.value in tree.names],
        noise=noise,
        scales=(Scales(size, level, curvature, max(-bulk.least_curvature, 0.0), symbols),),
        bounds=[bulk.bounds],
        mobility_contrast=model.mobility_contrast(bulk.phases),
        stabilising=stabilising,
    )
    single_precision.check_rates(case, semilinear)
    return modes, semilinear, operators


def _typical_curvature(case: Case) -> float:
    """That at the wells. The implicit scheme never meets it, and takes that at the barrier."""
    if not case.time.is_implicit:
        return case.stabilised_curvature
    at_barrier, degenerate = abs(case.bulk_energy.least_curvature), case.degeneracy
    if not degenerate:
        return at_barrier or case.bulk_energy.well_curvature
    mobility = case.model.largest_mobility(case.potential.phases)
    return max(at_barrier, degenerate.largest_diffusivity / mobility)


def check_damping(lowest: float, highest: float, kappa: float, usual: float) -> None:
    """Refuse a symbol that makes L negative."""
    if lowest + kappa < -1e-12 * highest:
        raise InputError(
            f"the kernel makes epsilon^2·lambda as low as {lowest:.4g}, so with time.kappa = "
            f"{kappa:g} the linear part would grow. Check the kernel's sign, or set "
            f"time.kappa = {usual - lowest:.2g} or more."
        )
