"""Kernels that are cut at the walls, written with the mirrored convolutions that an FFT gives."""

from itertools import product

from parnch.expressions.operators import convolve, explicit
from parnch.expressions.quantities import INSIDE
from parnch.expressions.tree import ZERO, Expression, Operand
from parnch.grid.box import Grid


def cut_correction(grid: Grid, u: Expression, kernel: int) -> Expression:
    """ε²𝓛u with the integral taken over the box alone, less ε²𝓛u for the mirrored field.

    Let Af be ε²𝓛 of a field f that is zero outside the box. The integral over the box is then
    Au − u·A1.
    """
    return explicit(
        sum(
            zero_padded(u, grid, kernel),
            start=-convolve(u, kernel=kernel) - u * wall_deficit(grid, kernel),
        )
    )


def wall_deficit(grid: Grid, kernel: int) -> Expression:
    """A1, which is the part of ε²(J∗1) that lies beyond the walls."""
    return sum(zero_padded(1, grid, kernel), start=ZERO)


def mask_deficit(grid: Grid, kernel: int, *, is_cut: bool) -> Expression:
    """ε²𝓛ψ, which is the part of ε²(J∗1) in the solid. 𝓛 may be cut at the box's sides."""
    mirrored = convolve(INSIDE, kernel=kernel)
    return mirrored + cut_correction(grid, INSIDE, kernel) if is_cut else mirrored


def zero_padded(f: Operand, grid: Grid, kernel: int) -> list[Expression]:
    """The terms of Af. A field continued by zero is the mean of its even and odd continuations."""
    walls = sets_of_walls(grid)
    return [convolve(f, axes, kernel) / len(walls) for axes in walls]


def sets_of_walls(grid: Grid) -> list[tuple[int, ...]]:
    """Every set of axes with walls, starting with none."""
    choices = [[(), (axis,)] for axis in range(grid.dimension) if grid.walls[axis]]
    return [sum(each, ()) for each in product(*choices)]
