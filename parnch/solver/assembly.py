"""From a case's set-up to the equation that the schemes solve, with its tables on these ranks."""

from collections.abc import Mapping

import numpy as np

from parnch.errors import InputError
from parnch.execution.ranges import overall
from parnch.expressions import Expression, Name
from parnch.expressions.operators import pointwise_parts
from parnch.expressions.quantities import TIME, KernelSymbol
from parnch.expressions.tree import Numbers, evaluate_all
from parnch.grid.modes import Modes, ModeTable
from parnch.physics.elasticity import Strain
from parnch.physics.kernels import Operator
from parnch.planning.splitting import SplitEquation
from parnch.problem.gradients import check_positive
from parnch.ranks import on_root
from parnch.setup.normal_form import NormalForm
from parnch.setup.setup import Setup
from parnch.solver import single_precision
from parnch.solver.distributed_grid import DistributedGrid
from parnch.solver.kernel_tables import kernel_tables
from parnch.stepping.semilinear import Noise, Scales, Semilinear

_Tables = Mapping[Name, ModeTable]


def assemble(
    setup: Setup, normal: NormalForm, form: SplitEquation, distributed: DistributedGrid
) -> tuple[Semilinear, list[Operator]]:
    """The equation, and each kernel's 𝓛 without its symbol. Collective."""
    case = setup.case
    single_precision.check_scales(case, normal)
    modes, tables, operators = kernel_tables(setup.problem.interactions, distributed)
    _check_shortest_wave(setup, modes, tables)
    scales = _scales(setup, normal, _bounds_of_symbols(form, modes, tables))
    if not (setup.scheme.is_implicit or setup.follows_field):
        for each, split in zip(scales, normal.splits, strict=True):
            _check_damping(*each.symbols, split.kappa, setup.scheme.kappa_factor * each.curvature)

    noise = Noise(case.noise.temperature, case.noise.seed) if case.noise.temperature else None
    equation = Semilinear(
        form,
        distributed.engine,
        modes,
        tables,
        follows_field=setup.follows_field,
        # On a grid, the degenerate form is a gradient flow only as far as it is resolved.
        is_gradient_flow=not (normal.is_driven or noise or normal.is_degenerate),
        is_driven=normal.is_driven,
        forcing=_forcing(setup, normal, form),
        noise=noise,
        scales=scales,
        bounds=setup.blocks.bounds,
        mobility_contrast=normal.mobility_contrast,
        names=case.names,
        groups=setup.blocks.groups,
        curvatures_of=normal.curvatures_of,
    )
    single_precision.check_rates(setup, equation)
    return equation, operators


def _forcing(
    setup: Setup, normal: NormalForm, form: SplitEquation
) -> list[tuple[Expression, float]]:
    """See `Semilinear.forcing`."""
    gain = max(part.usual_weight(setup.case.grid.largest_k2) for part in form.parts)
    equations = normal.equations
    formulas = [(part, 1.0) for each in equations.sources for part in pointwise_parts(each)]
    for terms, activity in zip(equations.terms, setup.problem.activities, strict=True):
        formulas.append((terms.formula_slope + activity, gain))
    return [(tree, gain) for tree, gain in formulas if TIME.value in tree.names]


def _scales(setup: Setup, normal: NormalForm, symbols: Numbers) -> tuple[Scales, ...]:
    """`symbols` are the bounds [component, end] on what the kernels add to the stiffness."""
    basis, (lowest, highest) = normal.basis, symbols.T
    if setup.scheme.is_implicit:  # The components of a block have one penalty.
        lowest, highest = -basis.largest_in_block(-lowest), basis.largest_in_block(highest)
    return tuple(
        Scales(
            float((weights * normal.sizes).sum()),
            float((weights * normal.rounding_levels).sum()),
            float(normal.curvatures[a]),
            float(normal.concavities[a]),
            (float(lowest[a]), float(highest[a])),
            tuple(weights.tolist()),
        )
        for a, weights in enumerate(np.abs(basis.inverse))
    )


def _bounds_of_symbols(form: SplitEquation, modes: Modes, tables: _Tables) -> Numbers:
    """[component, end] of what the kernels add to the stiffness. Collective."""
    stiffnesses = [part.of_kernels for part in form.parts]
    names, ranges = set().union(*(each.names for each in stiffnesses)), []
    for tiles in modes.chunks():
        symbols = {name: modes.values(tables[name], tiles) for name in names}
        ranges.append([(each.min(), each.max()) for each in evaluate_all(stiffnesses, symbols)])
    mine = np.column_stack([np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]])
    return np.array(overall(mine.tolist(), modes.layout.comm))


def _check_damping(lowest: float, highest: float, kappa: float, usual: float) -> None:
    """Refuse a symbol that makes L negative."""
    if lowest + kappa < -1e-12 * highest:
        raise InputError(
            f"the kernel makes epsilon^2·lambda as low as {lowest:.4g}, so with time.kappa = "
            f"{kappa:g} the linear part would grow. Check the kernel's sign, or set "
            f"time.kappa = {usual - lowest:.2g} or more."
        )


def _check_shortest_wave(setup: Setup, modes: Modes, tables: _Tables) -> None:
    """Where the kernels differ, the gradient matrix is judged at the mode with the largest |k|."""
    matrices = {
        KernelSymbol(number=number): each.relative
        for number, each in enumerate(setup.problem.interactions)
        if not isinstance(each.kernel, Strain)
    }
    if len(matrices) < 2:
        return
    highest: tuple[float, list[float]] = -1.0, []
    for tiles in modes.chunks():
        k2 = modes.k2(tiles)
        symbols = (
            np.broadcast_to(modes.values(tables[name], tiles), k2.shape) for name in matrices
        )
        here = float(k2.max()), [float(each.flat[k2.argmax()]) for each in symbols]
        highest = max(highest, here)
    comm = modes.layout.comm
    total = np.tensordot(comm.allreduce(highest, max)[1], list(matrices.values()), 1)
    where = " for the shortest wave on the grid"
    on_root(comm, lambda: check_positive(total, setup.case.names, where))
