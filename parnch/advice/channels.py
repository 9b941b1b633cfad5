"""Whether a mask has channels that are narrower than an interface."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from parnch.grid.box import AXES
from parnch.grid.layout import Layout
from parnch.grid.pores import Pores
from parnch.grid.staircase import Staircase
from parnch.setup.normal_form import NormalForm
from parnch.setup.setup import Setup


def narrow_channels(setup: Setup, normal: NormalForm, pores: Pores, layout: Layout) -> str | None:
    """A warning, if a part of the domain is far from any place where an interface fits. Collective.

    A cube of that width is moved through the domain. It misses slivers along any curved wall, so
    all that lies beside its path counts too.
    """
    if not (width := _interface_width(setup, normal)):
        return None
    grid, reached = layout.grid, pores.inside
    cells = [min(math.ceil(width / h), n) for h, n in zip(grid.spacing, grid.points, strict=True)]
    for combine, side in ((np.logical_and, 1), (np.logical_or, -1)):
        reached = _swept(reached, pores.mask, [n - 1 for n in cells], side, combine)
    for _ in range(max(cells)):
        for side in (-1, 1):
            reached = pores.inside & _swept(
                reached, pores.mask, [1] * len(cells), side, np.logical_or
            )
    narrow = pores.inside & ~reached
    if not (count := layout.comm.allreduce(int(narrow.sum()))):
        return None
    first = np.add(
        np.unravel_index(narrow.argmax(), narrow.shape), [s.start for s in layout.real_box]
    )
    _, index = layout.comm.allreduce((not narrow.any(), first.tolist()), min)
    place = (
        f"{AXES[axis]} = {grid.coordinates(axis, i):.4g}" for axis, i in enumerate(index[::-1])
    )
    return (
        f"{100 * count / pores.cells:.3g} % of the domain lies in channels or pores that are "
        f"narrower than an interface, which is about {width:.3g} wide. One is at "
        f"{', '.join(place)}. Two phases cannot lie side by side there. If that is not meant, "
        "lower epsilon and refine the grid, or smooth the mask."
    )


def _interface_width(setup: Setup, normal: NormalForm) -> float:
    """The largest among the fields that have two phases: 2√2 ε for the standard double well."""
    widths = [0.0]
    for i, field in enumerate(setup.case.each_field):
        block = setup.blocks.scalars.get(i)
        if not block or block.exact.least_curvature < 0:
            barrier = -block.exact.least_curvature if block else normal.system.metric[i, i]
            widths.append(field.model.epsilon * math.sqrt(8 / barrier))
    return max(widths)


def _swept(
    block: np.ndarray, mask: Staircase, cells: Sequence[int], side: int, combine: Callable
) -> np.ndarray:
    """Each cell combined with so many on one side of it, along each axis."""
    for axis, count in enumerate(cells):
        for _ in range(count):
            block = combine(block, mask.shifted(block, axis, side))
    return block
