"""The quadratic part of the energy, ½ Σ u·G·𝓛u, with one matrix G for each distinct kernel."""

from collections.abc import Sequence

import numpy as np

from parnch.errors import InputError
from parnch.expressions.matrices import connected, least_eigenvalue
from parnch.expressions.tree import Numbers
from parnch.physics.coupled.formulas import Formulas
from parnch.physics.elasticity import Elasticity, Strain
from parnch.physics.fields import Coupling
from parnch.physics.kernels import Kernel, Local, Symbol

_ROUND_OFF = 1e-9


def gradient_matrices(
    formulas: Formulas, couplings: Sequence[Coupling], crystal: Elasticity | None
) -> dict[Kernel, Numbers]:
    """There is always at least one. Elasticity comes last."""
    count, found = len(formulas.fields), dict[Kernel, Numbers]()
    entries = [
        ((i, i), each.kernel, each.model.epsilon**2) for i, each in enumerate(formulas.fields)
    ]
    entries += [
        (formulas.numbers_of(each), each.kernel, each.gradient) for each in couplings if each.kernel
    ]
    for (i, j), kernel, value in entries:
        if value:
            matrix = found.setdefault(kernel, np.zeros((count, count)))
            matrix[i, j] = matrix[j, i] = value
    # Where kernels differ, the sum of the matrices is only known once there is a grid.
    total = sum(found.values(), np.zeros((count, count)))
    for block in dict.fromkeys(connected(total != 0)):
        if sum(each[list(block)].any() for each in found.values()) == 1:
            check_positive(total[np.ix_(block, block)], [formulas.names[i] for i in block])
    misfits = np.array([each.model.misfit or 0.0 for each in formulas.fields])
    if crystal and misfits.any():
        found[Strain(crystal)] = np.outer(misfits, misfits)
    return found or {Local(): total}


def leading(matrices: dict[Kernel, Numbers]) -> Numbers:
    """The sum for the kernels that act as gradients do, or else the first matrix."""
    usual = [each for kernel, each in matrices.items() if not isinstance(kernel, Symbol | Strain)]
    return np.sum(usual or list(matrices.values())[:1], axis=0)


def check_positive(matrix: Numbers, names: Sequence[str], where: str = "") -> None:
    """Refuse cross-gradients that outweigh the fields' own."""
    for block in (list(each) for each in dict.fromkeys(connected(matrix != 0)) if each[1:]):
        part = matrix[np.ix_(block, block)]
        own = np.diagonal(part)
        if not ((own > 0).all() and least_eigenvalue(part, own) >= -_ROUND_OFF):
            *others, last = (names[i] for i in block)
            raise InputError(
                f"the gradient matrix of {', '.join(others)} and {last} is not positive{where}, so "
                "ever shorter waves would grow. Weaken the couplings' gradient, or raise epsilon: "
                "for two fields with one kernel, |gradient| may be the product of their epsilons."
            )
