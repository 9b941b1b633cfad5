"""A case's [maps], of which each rank reads its own part."""

from collections.abc import Callable

import numpy as np

from parnch.case.schema import Case
from parnch.engines.engine import Field
from parnch.expressions import Name
from parnch.expressions.quantities import MapValues
from parnch.grid.box import Box
from parnch.parameters import Reals
from parnch.problem.problem import Problem
from parnch.ranks import together
from parnch.readers import as_map
from parnch.readers.field_file import FieldFile, finite
from parnch.solver.distributed_grid import DistributedGrid


def open_map(
    case: Case,
    name: str,
    distributed: DistributedGrid,
    warn: Callable[[str], None] = lambda message: None,
) -> Field:
    """Its values in any box of this rank. Opening it is collective."""
    with as_map(name):
        file = FieldFile(case.maps[name], case.grid, distributed.comm, name)
        file.check_meaning()
        file.warn_of_stretch(warn)
        file.prepare(distributed.layout.real_box)
    checked = finite(file.values, case.grid, f'maps.{name}.path = "{case.maps[name].path}"')

    def values(box: Box) -> Reals:
        with as_map(name):
            return checked(box)

    return values


def read_maps(
    problem: Problem, distributed: DistributedGrid, warn: Callable[[str], None]
) -> dict[Name, np.ndarray]:
    """This rank's part of each that a run has to keep, in tiles. All are checked. Collective."""
    found: dict[Name, np.ndarray] = {}
    for name in problem.case.maps:
        values = open_map(problem.case, name, distributed, warn)
        if MapValues(name) in problem.kept_maps:
            with together(distributed.comm):
                found[MapValues(name)] = distributed.engine.points.field_of(values)
    return found
