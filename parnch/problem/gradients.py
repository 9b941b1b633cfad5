"""The quadratic part of the energy, ½ Σ u·G·𝓛u, with one matrix G for each distinct kernel."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.expressions.matrices import connected, least_eigenvalue
from parnch.expressions.tree import Numbers
from parnch.physics.elasticity import Strain, shapes_of, strain_of
from parnch.physics.kernels import Kernel, Local, Symbol

_ROUND_OFF = 1e-9


class Interaction(NamedTuple):
    """A kernel with its matrix G, which has each field's ε² on the diagonal."""

    kernel: Kernel
    matrix: Numbers

    @property
    def strength(self) -> float:
        """The largest entry. The kernel's symbol is stored with this factor."""
        return float(np.abs(self.matrix).max()) or 1.0

    @property
    def relative(self) -> Numbers:
        """G without that factor."""
        return self.matrix / self.strength


def interactions(case: Case) -> list[Interaction]:
    """There is always at least one. Elasticity comes last."""
    fields, names, found = case.each_field, case.names, dict[Kernel, Numbers]()
    total = np.zeros((len(names), len(names)))
    entries = [((i, i), each.kernel, each.model.epsilon**2) for i, each in enumerate(fields)]
    for each in case.couplings:
        i, j = map(names.index, each.between)
        entries += [((i, j), each.kernel, each.gradient)] if each.kernel else []
    for (i, j), kernel, value in (each for each in entries if each[-1]):
        matrix = found.setdefault(kernel, np.zeros(total.shape))
        matrix[i, j] = matrix[j, i] = total[i, j] = total[j, i] = value
    # Other kernels are judged once there is a grid, which shows whether they are bounded.
    for block in dict.fromkeys(connected(total != 0)):
        kernels = [kernel for kernel, each in found.items() if each[list(block)].any()]
        if len(kernels) == 1 and isinstance(kernels[0], Local):
            check_positive(total[np.ix_(block, block)], [names[i] for i in block])
    found.update(_elastic(case))
    return [Interaction(*each) for each in (found or {Local(): total}).items()]


def _elastic(case: Case) -> Iterator[tuple[Kernel, Numbers]]:
    """One for each pair of the strains of which the misfits are made."""
    if not case.elasticity:
        return
    shapes = shapes_of(
        strain_of(each.model.misfit or 0.0, case.grid.dimension) for each in case.each_field
    )
    for (first, a), (second, b) in combinations_with_replacement(shapes, 2):
        matrix = np.outer(a, b).astype(float)
        yield Strain(case.elasticity, (first, second)), matrix if a is b else matrix + matrix.T


def leading(interactions: Sequence[Interaction]) -> Numbers:
    """The sum for the kernels that act as gradients do, or else the first matrix."""
    usual = [each.matrix for each in interactions if not isinstance(each.kernel, Symbol | Strain)]
    return np.sum(usual or [interactions[0].matrix], axis=0)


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
