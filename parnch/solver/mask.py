"""A case's mask on these ranks, each of which has its own block of it. All is collective."""

from collections.abc import Callable
from functools import cache

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Name, evaluate
from parnch.expressions.quantities import INSIDE, MapValues, maps_in, with_arrays_of_maps
from parnch.grid.box import AXES, Box, chunks, extent, within
from parnch.grid.pores import Pores
from parnch.parameters import Reals
from parnch.problem.problem import Problem
from parnch.ranks import together
from parnch.solver.distributed_grid import DistributedGrid
from parnch.solver.maps import open_map
from parnch.solver.wall_areas import WallAreas


def read_mask(
    problem: Problem, distributed: DistributedGrid
) -> tuple[Pores, dict[Name, np.ndarray]]:
    """Its pores, and the arrays in tiles that formulas know of it."""
    case, layout, points = problem.case, distributed.layout, distributed.engine.points
    tree = with_arrays_of_maps(problem.mask)
    maps = {name: open_map(case, name.name, distributed) for name in maps_in([problem.mask])}

    def is_inside(box: Box) -> np.ndarray:
        given: dict[Name, Reals] = dict(zip(AXES, case.grid.mesh(box), strict=False))
        return evaluate(tree, given | {name: each(box) for name, each in maps.items()}) > 0

    def block_of(values: Callable[[Box], np.ndarray], kind: type) -> np.ndarray:
        block: np.ndarray = np.empty(extent(layout.real_box), kind)
        with together(layout.comm):
            for box in chunks(layout.real_box):
                block[within(box, layout.real_box)] = values(box)
        return block

    inside = block_of(is_inside, bool)
    if not layout.comm.allreduce(int(inside.any())):
        raise InputError(
            f"domain.mask = {case.domain.mask} is positive at no point of the grid, so there is no "
            "domain. Check its sign, and its units against domain.size and domain.origin."
        )
    pores = Pores(inside, layout, points)
    arrays: dict[Name, np.ndarray] = {INSIDE.value: pores.in_tiles}
    if case.walls:
        whole_map = cache(lambda name: block_of(open_map(case, name.name, distributed), float))
        for key, block in WallAreas(problem, pores.mask, layout.comm, whole_map).densities():
            arrays[MapValues(key)] = points.tiles_of(block)
    return pores, arrays
