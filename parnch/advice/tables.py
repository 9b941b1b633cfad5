"""Whether a kernel or a start uses a table beyond its ends. The solver watches the other keys."""

from collections.abc import Callable, Iterator

import numpy as np

from parnch.case.formula import Formula
from parnch.case.schema import Case
from parnch.expressions import Name, evaluate
from parnch.expressions.quantities import MapValues
from parnch.grid.box import AXES
from parnch.parameters import Reals
from parnch.problem.table_ends import beyond_ends
from parnch.setup.maps import MOST_SAMPLES, SampledMap, lattice


def fixed_formulas_beyond_tables(case: Case) -> Iterator[str]:
    """A warning for each."""
    formulas = {each.key: each.formula or each.symbol for each in case.kernels.values()}
    for path, owner in case.owners.items():
        for name in ("kernel", "initial"):
            formulas[f"{path}{name}.formula"] = getattr(getattr(owner, name, None), "formula", None)
    for key, formula in formulas.items():
        if isinstance(formula, Formula):
            found = beyond_ends(case, key, formula.tree)
            yield from (
                text for text, tree in found if evaluate(tree, _samples(case, key, formula)).any()
            )


def _samples(case: Case, key: str, formula: Formula) -> dict[Name, Reals]:
    """Places, displacements or wave vectors. A [kernel] is not looked at where they are zero."""
    grid, is_start = case.grid, key.endswith("initial.formula")
    prefix = "k" if "k" in formula.variables else ""
    along: Callable[[int], Reals] = grid.coordinates
    if not is_start:
        grid = grid.mirrored
        along = grid.wavenumbers if prefix else grid.displacements
    axes = (along(axis)[each] for axis, each in enumerate(lattice(grid, MOST_SAMPLES)))
    vector = np.array([each.ravel() for each in np.meshgrid(*axes)])
    vector = vector if is_start or key.startswith("kernels.") else vector[:, 1:]
    found: dict[Name, Reals] = {
        prefix + name: each for name, each in zip(AXES, vector, strict=False)
    }
    for name in (each for each in formula.tree.names if isinstance(each, MapValues)):
        found[name] = SampledMap.read(case, name.name)(*vector)
    return found | {prefix or "r": np.linalg.norm(vector, axis=0)}
