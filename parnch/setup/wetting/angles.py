"""The wall energy for a contact angle θ, by Young's law.

A wall that has the energy 0 in the lower phase, and −σ·cos θ in the upper, makes that angle, where
σ is the tension of a flat interface. `preference` joins the two values with no slope at either, so
both phases can stay uniform right up to the wall.

But a thin film of the favoured phase may lower the energy of the other, which would spoil the
angle. With a nonlocal kernel a single cell is free enough for that. So the energy is spread over
the thinnest layer of cells in which no film does.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, Name, evaluate
from parnch.expressions.matrices import rounded
from parnch.expressions.quantities import K2, KernelSymbol, NamedKernel, U, Wavenumber
from parnch.expressions.tree import ZERO, Numbers, clipped
from parnch.parameters import Reals
from parnch.physics import phases as search
from parnch.physics.kernels import FormulaKernel, Kernel, Symbol
from parnch.physics.sampling import arguments_for
from parnch.problem.surfaces import layer_shares
from parnch.problem.wall_terms import Wetting
from parnch.setup.blocks import Blocks
from parnch.setup.wetting.line import Bulk, Line, preference
from parnch.setup.wetting.line_modes import LineModes

_LENGTHS = [2**n for n in range(5, 13)]
_SAME = 1e-3  # Energies that differ by this share of the tension count as the same.
_ISOTROPIC = 0.03  # The tensions across two axes may differ by this share.
_LEAST_ANGLE = math.radians(10)  # Nearer to complete wetting, a film costs nothing in any layer.


class NoAngleError(ValueError):
    """The message says why a field has no tension from which an angle could follow."""


class FlatInterface:
    """That between the two phases of field i."""

    def __init__(self, blocks: Blocks, i: int) -> None:
        self._blocks, self._problem, self._i = blocks, blocks.problem, i
        for reason in self._obstacles():
            raise NoAngleError(reason)

    def wetting(self, degrees: float) -> Wetting:
        grid, (low, high) = self._problem.grid, self._bulk.phases
        cosine = math.sin(math.radians(90 - degrees))  # This is exactly zero for a right angle.
        size = min(abs(cosine), math.cos(_LEAST_ANGLE))
        thickness = [
            self._thickness(axis, math.copysign(size, cosine))
            if (has_walls or self._problem.case.domain.mask) and size
            else 1
            for axis, has_walls in enumerate(grid.walls)
        ]
        if self._problem.case.domain.mask and self._long_lines[0][0].cut.any():
            # A cell that juts out of a staircase has more of the wall, and fewer neighbours.
            thickness = [2 * each for each in thickness]
        share = (self._problem.fields[self._i] - low) / (high - low)
        # Half of an interface's energy is in F, which is taken for a quartic of the same barrier.
        within, barrier = clipped(share, 0, 1), float(rounded(self._bulk(np.array(0.5)), 6))
        of_interface = 32 * barrier * (within * (1 - within)) ** 2
        energy = -self.tension * cosine * preference(share)
        return Wetting(energy, self.tension, tuple(thickness), of_interface)

    @cached_property
    def tension(self) -> float:
        tensions = [each for _, each in self._long_lines]
        if max(tensions) > (1 + _ISOTROPIC) * min(tensions):
            raise NoAngleError(
                f"its tension is {min(tensions):.3g} across one axis and {max(tensions):.3g} "
                "across another, as the kernel has a direction or the grid is too coarse"
            )
        return float(rounded(np.mean(tensions), 6))

    @cached_property
    def _long_lines(self) -> list[tuple[Line, float]]:
        """For each axis: one whose ends an interface in its middle does not feel, and σ there."""
        found = []
        for axis in range(self._problem.grid.dimension):
            before = math.inf
            for cells in _LENGTHS:
                # The grid may favour an interface on a cell, or between two.
                starts = np.clip(np.arange(cells) - cells // 2 + np.array([[0.5], [1]]), 0, 1)
                line = self._line(axis, cells)
                both = line.least_energies(starts)
                tension, is_smooth = float(both.mean()), both.min() > _SAME * self._unit(axis)
                if abs(tension - before) < _SAME * tension and is_smooth:
                    break
                before = tension
            else:
                raise NoAngleError("its interface has no finite width and tension")
            found.append((line, tension))
        return found

    def _unit(self, axis: int) -> float:
        """The energy of one cell at the top of the barrier. Less than that is no interface."""
        return self._problem.grid.spacing[axis] * float(self._bulk(np.array(0.5)))

    def _thickness(self, axis: int, cosine: float) -> int:
        (line, tension), cells = self._long_lines[axis], 1
        while cells <= min(line.cells, self._problem.grid.points[axis]) // 2:
            attraction = np.pad(tension * cosine * layer_shares(cells), (0, line.cells - cells))
            depths = np.ceil(cells * np.array([[0.25], [0.5], [1], [2]]))
            films = (np.arange(line.cells) < depths) == (cosine > 0)
            gain = max(-cosine, 0) - line.least_energies(1.0 * films, attraction).min() / tension
            if gain < _SAME:
                return cells
            cells += 1 + cells // 3
        raise NoAngleError("the box is too thin beside its interface, or the grid too coarse")

    @cached_property
    def _bulk(self) -> Bulk:
        """What a kernel gives to a uniform field counts too."""
        own, cells = self._blocks.own_terms[self._i], _LENGTHS[2]
        density = own.density + float(self._symbols(0, cells)[0][0]) / 2 * U**2
        finite = search.finite_part(density, own.bounds)
        if not (phases := search.common_tangent(density, finite)):
            raise NoAngleError("its free energy has no two phases")
        return Bulk(density, phases, finite)

    def _line(self, axis: int, cells: int) -> Line:
        mirrored, cut = (each - each[0] for each in self._symbols(axis, cells))
        total = mirrored + cut
        if total.min() < -1e-9 * total.max() or total[1] > (1 + _SAME) * total[2]:
            raise NoAngleError("its kernel favours some waves over longer ones")
        return Line(self._bulk, self._problem.grid.spacing[axis], mirrored, cut)

    def _symbols(self, axis: int, cells: int) -> list[Numbers]:
        """Those of the field's quadratic terms that are mirrored, and of those that are cut."""
        problem, grid, i = self._problem, self._problem.grid, self._i
        size = tuple(2 * cells * h for h in grid.spacing)
        ring = replace(grid, points=(2 * cells,) * grid.dimension, size=size, walls=())
        modes, k = LineModes(ring, axis), np.sqrt(ring.squared_wavenumbers(axis))

        def table(name: Name) -> Reals:
            if isinstance(name, NamedKernel):
                return problem.case.kernels[name.name].transformed(modes)
            if isinstance(name, KernelSymbol):
                own = problem.interactions[name.number]
                return own.strength * (k != 0) * np.asarray(own.kernel.operator(modes).symbol)
            return k**2 if name == K2.value else k * (name == Wavenumber(axis))

        found = np.zeros((2, 2 * cells))
        for number, (symbol, matrix) in enumerate(problem.quadratics):
            kernels = [each.kernel for each in problem.interactions[number : number + 1]]
            if matrix[i, i]:
                values = evaluate(symbol, {name: table(name) for name in symbol.names})
                found[int(any(map(problem.case.cuts, kernels)))] += matrix[i, i] * values
        return list(found[:, : cells + 1])

    def _obstacles(self) -> Iterator[str]:
        problem, i = self._problem, self._i
        rows = [each.matrix[i] for each in problem.quadratics]
        is_coupled = any(np.delete(row, i).any() for row in rows)
        if i not in self._blocks.own_terms or is_coupled or not self._blocks.is_separate(i):
            yield "its energy is coupled to that of other fields"
        if self._blocks.own_terms[i].density.names - {U.value}:
            yield "its free energy changes with the place or the time"
        if problem.written_activities[i] is not ZERO or problem.case.each_field[i].model.misfit:
            yield "an activity or a misfit has a part in its interface"
        if i in problem.fields_in(problem.free_energy.rest):
            yield "its free energy has operators in terms that are not quadratic"
        kernels = [each.kernel for each in problem.interactions if each.matrix[i, i]]
        names = {name for each in problem.quadratics for name in each.symbol.names}
        named = (each.name for each in names if isinstance(each, NamedKernel))
        kernels += [problem.case.kernels[name].as_kernel for name in named]
        if problem.grid.dimension > 1 and any(map(_may_have_direction, kernels)):
            yield "its kernel is no function of the distance alone"


class ContactAngles:
    """Those of a case. All the walls of a field share its interface."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self._interfaces = blocks, dict[int, FlatInterface]()

    def wetting(self, key: str, i: int, degrees: float) -> Wetting:
        """That of field i at the wall with this angle."""
        try:
            if i not in self._interfaces:
                self._interfaces[i] = FlatInterface(self._blocks, i)
            return self._interfaces[i].wetting(degrees)
        except NoAngleError as error:
            raise InputError(
                f"{key} = {degrees:g} needs one tension for the interfaces of "
                f"{self._blocks.problem.names[i]}, but {error}. Give the wall an energy instead."
            ) from None


def _may_have_direction(kernel: Kernel) -> bool:
    if not isinstance(kernel, FormulaKernel | Symbol):
        return False
    tree: Expression | None = getattr(kernel.formula, "tree", None)
    if tree is None:  # A Python function says what it needs by its arguments.
        return len(arguments_for(kernel.formula, dict.fromkeys(kernel.names))) > 1
    return not tree.names <= {"r", "k"}
