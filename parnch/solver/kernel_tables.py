"""The symbols of a case's kernels, as tables over this rank's modes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Name
from parnch.expressions.quantities import KernelSymbol
from parnch.grid.modes import Modes, ModeTable
from parnch.physics.equation import sets_of_walls
from parnch.physics.kernels import Kernel, Operator
from parnch.ranks import together
from parnch.solver.distributed_grid import DistributedGrid
from parnch.solver.mirrored_modes import MirroredModes


def kernel_tables(
    kernels: Sequence[Kernel], distributed: DistributedGrid, factor: float = 1.0
) -> tuple[Modes, dict[Name, ModeTable], list[Operator]]:
    """The modes, the symbols times a factor, and each 𝓛 without its symbol. Collective."""
    grid = distributed.grid
    with together(distributed.comm):
        even = min(kernel.is_even(grid) for kernel in kernels)
    if grid.has_walls and not even:
        raise InputError(
            "kernel.formula is turned against the grid's axes, so it has no mirror image at a wall "
            'of domain.boundary = "no-flux". Align it with the axes, or use a periodic box.'
        )
    modes, tables, operators = Modes(distributed.layout, even=even), dict[Name, ModeTable](), []
    for number, kernel in enumerate(kernels):
        for axes in reversed(sets_of_walls(grid)) if kernel.walls == "cut" else [()]:
            with together(distributed.comm):
                operator = kernel.operator(MirroredModes(distributed, modes, axes))
            tables[KernelSymbol(axes, number)] = table = modes.table(operator.symbol, factor)
            operator = replace(operator, symbol=np.empty(0))
        operators.append(operator)
        # 𝓛 of a constant is zero, whatever a formula gives. A factored symbol has that built in.
        if isinstance(table, np.ndarray) and distributed.layout.holds_mean:
            table[:1][modes.k2(slice(1)) == 0] = 0
    return modes, tables, operators
