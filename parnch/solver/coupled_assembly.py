"""What `parnch.solver.assembly` does for one field, for coupled fields."""

import numpy as np

from parnch.case.schema import Case
from parnch.expressions import Name
from parnch.expressions.quantities import STATE, TIME, KernelSymbol
from parnch.expressions.tree import Numbers, evaluate_all
from parnch.grid.modes import Modes, ModeTable
from parnch.physics.coupled.gradients import check_positive
from parnch.physics.elasticity import Strain
from parnch.physics.kernels import Operator
from parnch.planning.coupled import each_of, kernel_parts
from parnch.planning.splitting import SplitEquation
from parnch.solver import single_precision
from parnch.solver.assembly import check_damping
from parnch.solver.case_plan import normal_form
from parnch.solver.distributed_grid import DistributedGrid
from parnch.solver.kernel_tables import kernel_tables
from parnch.solver.normal_form import NormalForm
from parnch.stepping.semilinear import Noise, Semilinear
from parnch.stepping.solution import overall


def assemble_coupled(
    case: Case, form: SplitEquation, distributed: DistributedGrid
) -> tuple[Modes, Semilinear, list[Operator]]:
    """Collective."""
    model, normal, timing = case.coupled, normal_form(case), case.time
    for size, curvature in zip(model.sizes, np.diagonal(model.metric), strict=True):
        single_precision.check_scales(case, size, curvature)
    modes, tables, operators = kernel_tables(list(model.gradients), distributed)
    _check_shortest_wave(case, modes, tables)
    scales = normal.scales(_bounds_of_symbols(normal, modes, tables))
    stabilising = "check that the potential holds the fields in"
    if not timing.is_implicit:
        largest = max(normal.kappas)
        stabilising = f"give each field its phases as wells, or set time.kappa above {largest:.3g}"
    if not (timing.is_implicit or timing.kappa_follows_field):
        for each, kappa in zip(scales, normal.kappas, strict=True):
            check_damping(*each.symbols, kappa, max(normal.kappas))

    noise = Noise(case.noise.temperature, case.noise.seed) if case.noise.temperature else None
    gain = max(part.usual_weight(case.grid.largest_k2) for part in form.parts)
    formulas = [(each, 1.0) for each in model.formulas.sources] + [
        (each, gain) for each in model.forces
    ]
    semilinear = Semilinear(
        form,
        tables,
        follows_field=timing.kappa_follows_field,
        # On a grid, the degenerate form is a gradient flow only as far as it is resolved.
        is_gradient_flow=not (model.is_driven or noise or case.is_degenerate),
        is_driven=model.is_driven,
        forcing=[(tree, gain) for tree, gain in formulas if TIME.value in tree.names],
        noise=noise,
        scales=scales,
        bounds=model.bounds,
        mobility_contrast=model.mobility.contrast,
        stabilising=stabilising,
        names=case.names,
        groups=model.groups,
        curvatures_of=normal.curvatures_of,
    )
    single_precision.check_rates(case, semilinear)
    return modes, semilinear, operators


def _bounds_of_symbols(normal: NormalForm, modes: Modes, tables: dict[Name, ModeTable]) -> Numbers:
    """[component, end] of what the kernels add to the stiffness."""
    count = len(normal.kappas)
    stiffnesses = kernel_parts(normal.system, normal.basis, each_of(STATE, count))[0]
    names, ranges = set().union(*(each.names for each in stiffnesses)), []
    for tiles in modes.chunks():
        symbols = {name: modes.values(tables[name], tiles) for name in names}
        ranges.append([(each.min(), each.max()) for each in evaluate_all(stiffnesses, symbols)])
    mine = np.column_stack([np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]])
    return np.array(overall(mine.tolist(), modes.layout.comm))


def _check_shortest_wave(case: Case, modes: Modes, tables: dict[Name, ModeTable]) -> None:
    """Where the kernels differ, the gradient matrix is judged at the mode with the largest |k|."""
    kernels = [
        (n, matrix)
        for n, (kernel, matrix) in enumerate(case.coupled.gradients.items())
        if not isinstance(kernel, Strain)
    ]
    if len(kernels) < 2:
        return
    highest: tuple[float, list[float]] = -1.0, []
    for tiles in modes.chunks():
        k2 = modes.k2(tiles)
        symbols = (
            np.broadcast_to(modes.values(tables[KernelSymbol(number=n)], tiles), k2.shape)
            for n, _ in kernels
        )
        highest = max(
            highest, (float(k2.max()), [float(each.flat[k2.argmax()]) for each in symbols])
        )
    values = modes.layout.comm.allreduce(highest, max)[1]
    total = np.sum(
        [value * matrix for value, (_, matrix) in zip(values, kernels, strict=True)], axis=0
    )
    check_positive(total, case.names, " for the shortest wave on the grid")
