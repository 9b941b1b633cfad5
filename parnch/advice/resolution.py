"""Whether the equations are diffusive, and whether the grid resolves the kernels."""

from collections.abc import Iterator, Sequence

from parnch.physics.kernels import Gaussian, Operator
from parnch.setup.setup import Setup


def describe_kernels(setup: Setup, operators: Sequence[Operator]) -> str:
    """For the first lines of a run's log."""
    case, interactions = setup.case, setup.problem.interactions
    kinds = " and ".join(dict.fromkeys(each.kernel.type for each in interactions))
    text = f"{kinds} kernels" if len(operators) > 1 else f"{kinds} kernel"
    if not (has_kernel := interactions[0].matrix.any()):
        text = f"the kernels {', '.join(case.kernels)}" if case.kernels else "no kernel"
    if len(case.names) > 1:
        return f"{len(case.names)} fields ({', '.join(case.names)}), {text}"
    if case.grid.has_walls and has_kernel:
        text += f" with {case.kernel.walls} walls"
    if (mass := operators[0].mass) is not None:
        text += f", J*1 = {mass:.6g}, gamma0 = {_gamma0(setup, 0, mass):.4g}"
        text += " where they are least" if case.cuts(case.kernel) else ""
    return text


def resolution_warnings(setup: Setup, operators: Sequence[Operator]) -> Iterator[str]:
    """Each has its numbers and its mend."""
    blocks, spacing = setup.blocks, max(setup.case.grid.spacing)
    by_kernel = {
        each.kernel: op for each, op in zip(setup.problem.interactions, operators, strict=True)
    }
    for kernel, operator in by_kernel.items():
        if operator.width is not None and operator.width < spacing:
            exact = ', or set kernel.quadrature = "exact"' if isinstance(kernel, Gaussian) else ""
            yield (
                f"the grid does not resolve the kernel: its width is {operator.width:.3g} and the "
                f"spacing is {spacing:.3g}. Raise domain.points{exact}."
            )
    for each in setup.case.kernels.values():
        if (width := each.width(setup.case.grid)) < spacing:
            yield (
                f"the grid does not resolve {each.key}: its width is {width:.3g} and the spacing "
                f"is {spacing:.3g}. Raise domain.points, or give its symbol instead."
            )
    # Whether the other fields have interfaces of a finite width is left to their spectra.
    plain = set(range(len(blocks.wells))) - setup.problem.with_operators - setup.problem.immobile
    separate = [i for i in blocks.scalars if (i,) in blocks.groups and i in plain]
    for i in separate:
        field = setup.case.each_field[i]
        yield from _of_one_field(setup, i, by_kernel[field.kernel] if field.model.epsilon else None)
    if others := sorted(plain.difference(separate)):
        from parnch.advice.joint import interface_warnings

        yield from interface_warnings(setup, others, operators)


def _of_one_field(setup: Setup, i: int, operator: Operator | None) -> Iterator[str]:
    """A field without a gradient term has no operator."""
    field, key = setup.case.each_field[i], setup.case.key(i, "epsilon")
    epsilon, mass = field.model.epsilon, operator.mass if operator else 0.0
    # This is F'' at the wells of the quartic with the same curvature at the barrier.
    curvature = -2 * setup.treatments[i].bulk.least_curvature
    if mass is not None and (gamma := _gamma0(setup, i, mass)) <= 1e-9 * abs(curvature):
        at_walls = " at the walls" if setup.case.cuts(field.kernel) else ""
        yield (
            f"gamma0 = {gamma:.3g} is not positive (epsilon = {epsilon:g}, J*1 = {mass:.4g}"
            f"{at_walls}), so the equation is not diffusive and interfaces sharpen to jumps on the "
            f"grid. Raise {key} or narrow the kernel."
        )


def _gamma0(setup: Setup, i: int, mass: float) -> float:
    """ε²(J∗1) + min F''. The equation is diffusive where this is positive."""
    epsilon = setup.case.each_field[i].model.epsilon
    return epsilon**2 * mass + setup.treatments[i].bulk.least_curvature
