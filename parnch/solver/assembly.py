"""From a case's set-up to the equation that the schemes solve, with its tables on these ranks."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from parnch.errors import InputError
from parnch.execution.ranges import overall
from parnch.expressions import Expression, Name, evaluate
from parnch.expressions.intervals import denominators
from parnch.expressions.operators import pointwise_parts
from parnch.expressions.quantities import K2, TIME, KernelSymbol
from parnch.expressions.tree import Numbers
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
from parnch.solver.maps import read_maps
from parnch.stepping.semilinear import Noise, Scales, Semilinear

_Tables = Mapping[Name, ModeTable]
_AT_INTERFACE = 0.025  # A flow is like a mobility of this share of gap²/(η|k|² + ζ).


def assemble(
    setup: Setup,
    normal: NormalForm,
    form: SplitEquation,
    distributed: DistributedGrid,
    warn: Callable[[str], None],
) -> tuple[Semilinear, list[Operator]]:
    """The equation, and each kernel's 𝓛 without its symbol. Collective."""
    case = setup.case
    single_precision.check_scales(case, normal)
    modes, tables, operators = kernel_tables(setup.problem, distributed)
    tables |= read_maps(setup.problem, distributed, warn)
    pores = None
    if case.key_of_mask:
        from parnch.solver.mask import read_mask

        pores, arrays = read_mask(setup.problem, distributed)
        tables |= arrays
    _check_shortest_wave(setup, modes, tables, operators)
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
        has_phases=all(setup.blocks.known_wells) and not setup.problem.with_operators,
        forcing=_forcing(setup, normal, form),
        denominators=denominators(_pointwise_formulas(normal), case.names),
        noise=noise,
        scales=scales,
        bounds=setup.blocks.bounds,
        mobility_contrast=normal.mobility_contrast,
        names=case.names,
        groups=setup.blocks.groups,
        couplings=_couplings(normal, form, scales),
        curvatures_of=normal.curvatures_of,
        pores=pores,
        flow_contrast=_flow_contrast(setup, normal, form),
    )
    single_precision.check_rates(setup, equation)
    return equation, operators


def _couplings(normal: NormalForm, form: SplitEquation, scales: Sequence[Scales]) -> Numbers:
    """See `Semilinear.couplings`. Cross-gradients count as they do for the shortest wave."""
    gradients = sum(np.abs(form.basis.congruent(each.matrix)) for each in form.quadratics)
    own = np.diagonal(gradients)
    symbol = max(each.symbols[1] for each in scales) / (own.max() or 1)
    couplings = (normal.cross_curvatures + symbol * gradients) / form.basis.curvatures[:, None]
    return np.asarray(np.where(np.eye(len(own), dtype=bool), 0, couplings))


def _flow_contrast(setup: Setup, normal: NormalForm, form: SplitEquation) -> float:
    """It is taken for a wave that the grid just resolves."""
    if not (flow := normal.system.flow):
        return 0.0
    k2 = min(setup.case.grid.spacing) ** -2
    gaps = np.abs(form.basis.inverse) @ flow.gaps
    of_flow = _AT_INTERFACE * gaps**2 * k2 * evaluate(flow.fluidity, {K2.value: k2})
    return float(np.max(of_flow / [part.usual_weight(k2) for part in form.parts]))


def _pointwise_formulas(normal: NormalForm) -> list[Expression]:
    """Those that a scheme takes as they come."""
    system = normal.system
    trees = (
        *normal.equations.sources,
        *system.forces,
        *system.stiff_forces,
        *(each for row in system.mobility for each in row),
    )
    return [part for each in dict.fromkeys(trees) for part in pointwise_parts(each)]


def _forcing(
    setup: Setup, normal: NormalForm, form: SplitEquation
) -> list[tuple[Expression, float]]:
    """See `Semilinear.forcing`."""
    gain = max(part.usual_weight(setup.case.grid.largest_k2) for part in form.parts)
    equations = normal.equations
    formulas = [(part, 1.0) for each in equations.sources for part in pointwise_parts(each)]
    problem, scale = setup.problem, max(normal.curvatures * normal.sizes)
    for terms, activity, others in zip(
        equations.terms, problem.activities, problem.stiff_forces, strict=True
    ):
        formulas += [
            (part, gain) for part in [terms.formula_slope + activity, *pointwise_parts(others)]
        ]
    formulas += [
        (each.per_area, gain * normal.curvatures.max()) for each in problem.walls.reservoirs
    ]
    formulas += _of_flow(setup, normal)
    for row, part in zip(problem.mobility.formula, form.parts, strict=True):
        formulas += [
            (each, scale * float(part.dynamics_at(setup.case.grid.largest_k2))) for each in row
        ]
    return [(tree, gain) for tree, gain in formulas if TIME.value in tree.names]


def _of_flow(setup: Setup, normal: NormalForm) -> list[tuple[Expression, float]]:
    """A velocity acts on the steepest slope of the grid, and a force most on the longest wave."""
    if not (flow := normal.system.flow):
        return []
    grid, problem = setup.case.grid, setup.problem
    slope = float(flow.gaps.max()) / min(grid.spacing)
    fluidity = float(evaluate(flow.fluidity, {K2.value: max(grid.size) ** -2}))
    forces = (part for each in problem.body_force for part in pointwise_parts(each))
    return [(v, slope) for v in problem.imposed_velocity] + [(f, slope * fluidity) for f in forces]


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
    ranges = [
        [(each.min(), each.max()) for each in modes.evaluate(stiffnesses, tables, tiles)]
        for tiles in modes.chunks()
    ]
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


def _check_shortest_wave(
    setup: Setup, modes: Modes, tables: _Tables, operators: Sequence[Operator]
) -> None:
    """The gradient matrix is judged at the mode with the largest |k|.

    Bounded kernels may have any signs, so it is enough if the matrix of the others is positive.
    """
    interactions, names = setup.problem.interactions, setup.case.names
    numbers = [n for n, each in enumerate(interactions) if not isinstance(each.kernel, Strain)]
    if len(names) == 1 or all(operators[n].mass is not None for n in numbers):
        return
    highest: tuple[float, list[float]] = -1.0, []
    for tiles in modes.chunks():
        k2 = modes.k2(tiles)
        symbols = (
            np.broadcast_to(modes.values(tables[KernelSymbol(number=n)], tiles), k2.shape)
            for n in numbers
        )
        here = float(k2.max()), [float(each.flat[k2.argmax()]) for each in symbols]
        highest = max(highest, here)
    comm = modes.layout.comm
    values = comm.allreduce(highest, max)[1]
    terms = {n: value * interactions[n].relative for n, value in zip(numbers, values, strict=True)}

    def check() -> None:
        try:
            check_positive(
                np.sum([terms[n] for n in numbers if operators[n].mass is None], 0), names
            )
        except InputError:
            check_positive(
                np.sum(list(terms.values()), 0), names, " for the shortest wave on the grid"
            )

    on_root(comm, check)
