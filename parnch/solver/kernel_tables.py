"""The symbols of a case's kernels, as tables over this rank's modes."""

from dataclasses import replace

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Name
from parnch.expressions.quantities import KernelSymbol, NamedKernel
from parnch.grid.modes import Modes, ModeTable
from parnch.physics.kernels import Operator
from parnch.problem.problem import Problem
from parnch.problem.walls import sets_of_walls
from parnch.ranks import together
from parnch.solver.distributed_grid import DistributedGrid
from parnch.solver.mirrored_modes import MirroredModes


def kernel_tables(
    problem: Problem, distributed: DistributedGrid
) -> tuple[Modes, dict[Name, ModeTable], list[Operator]]:
    """The modes, the symbols with their strengths, and each 𝓛 without its symbol. Collective."""
    grid, interactions, named = distributed.grid, problem.interactions, problem.case.kernels
    with together(distributed.comm):
        turned = ["kernel.formula" for each in interactions if not each.kernel.is_even(grid)]
        turned += [each.key for each in named.values() if not each.is_even(grid)]
    if grid.has_walls and turned:
        raise InputError(
            f"{turned[0]} is turned against the grid's axes, so it has no mirror image at a wall "
            'of domain.boundary = "no-flux". Align it with the axes, or use a periodic box.'
        )
    modes, tables, operators = (
        Modes(distributed.layout, even=not turned),
        dict[Name, ModeTable](),
        [],
    )
    for number, interaction in enumerate(interactions):
        kernel = interaction.kernel
        for axes in reversed(sets_of_walls(grid)) if kernel.walls == "cut" else [()]:
            with together(distributed.comm):
                operator = kernel.operator(MirroredModes(distributed, modes, axes))
            tables[KernelSymbol(axes, number)] = table = modes.table(
                operator.symbol, interaction.strength
            )
            operator = replace(operator, symbol=np.empty(0))
        operators.append(operator)
        # 𝓛 of a constant is zero, whatever a formula gives. A factored symbol has that built in.
        if isinstance(table, np.ndarray) and distributed.layout.holds_mean:
            table[:1][modes.k2(slice(1)) == 0] = 0
    for name, each in named.items():
        with together(distributed.comm):
            tables[NamedKernel(name)] = modes.table(
                each.transformed(MirroredModes(distributed, modes))
            )
    return modes, tables, operators
