"""Each "yes" in the table of docs/models.md runs, and each "no" is refused by name."""

from itertools import takewhile

import numpy as np
import pytest
from mpi4py import MPI

import parnch
from coupled_cases import MIXTURE, POLYNOMIAL
from support import ROOT, all_fields, small_case

pytestmark = pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")  # The grid is coarse.

WALLS = {"domain.boundary": ["no-flux", "periodic"]}
VARIABLE = {"model.mobility": "1 + u^2/2"}
UNLIKE = {"fields.B.dynamics": "non-conserved"}
CROSS = POLYNOMIAL | {"fields": {"a": {}, "B": {}}}
NO_CROSS = CROSS | {"couplings.a.b": {"gradient": 0.04}}
UNLIKE_IN_A_SOLVENT = MIXTURE | UNLIKE, "solvent"
RESERVOIR = "reservoir|walls.all.value"
# Each row and each column has its keys, and a pattern for the name that a refusal gives it.
ROWS = {
    "Variable mobility": (VARIABLE, "mobility"),
    "Formula potential": ({"potential": {"type": "formula", "formula": "cos(3*u)/9"}}, "formula"),
    "Obstacle, or phases next to their bounds": ({"potential.type": "obstacle"}, "bounds"),
    "Source": ({"model.source": "cos(u + t)"}, "source"),
    "A wall's angle or energy": (WALLS | {"walls.all.angle": 60}, "angle"),
    "A wall's flux": (WALLS | {"walls.all.flux": 0.1}, "flux"),
    "Finite volumes": ({"solver.fluxes": "finite-volume"}, "finite.volume"),
    "A mask": ({"domain.mask": "hypot(x, y) > 0.5"}, "mask"),
    "A reservoir": (WALLS | {"walls.all.value": 0.8}, RESERVOIR),
    "Noise": ({"noise.temperature": 1e-3}, "noise"),
    "Operators, tables and maps": (
        {"potential": {"type": "formula", "formula": "u^4/4 + (u + laplacian(u)/20)^2/2"}},
        "operator",
    ),
    "Kernel along the grid's axes": (
        {"kernel": {"type": "formula", "formula": "300*exp(-9*x^2 - 16*y^2)"}},
        "kernel",
    ),
    "Turned kernel": (
        {"kernel": {"type": "formula", "formula": "300*exp(-9*x^2 - 16*y^2 - 9*x*y)"}},
        "kernel",
    ),
    '`"local"` or `"symbol"` kernel': (
        {"kernel": {"type": "symbol", "formula": "k^1.5"}},
        "kernel",
    ),
    "Several fields, with cross-gradients": (NO_CROSS, "gradient"),
    "Cross-mobility, between fields of one dynamics": (CROSS, "mobility"),
    "Cross-mobility, between different dynamics": (CROSS | UNLIKE, "mobility"),
    "A solvent that fields of different dynamics share": UNLIKE_IN_A_SOLVENT,
    "Activity": ({"model.activity": "u^2/3"}, "activity"),
    "Elasticity": ({"elasticity": {"c11": 3, "c12": 2, "c44": 1}, "model.misfit": 0.2}, "elastic"),
    "Flow": ({"flow.viscosity": 0.1}, "flow"),
}
COLUMNS = {
    "Adaptive steps": [({"time.tolerance": 1e-4}, "tolerance|adaptive")],
    "ETD2, ETDRK2": [({"time.scheme": each}, each) for each in ("etd2", "etdrk2")],
    "BDF": [({"time.scheme": "bdf"}, "bdf")],
    "Variable mobility": [(VARIABLE, "mobility")],
    "Walls": [(WALLS, "wall")],
}
NOISE, FLOW, VOLUMES = ROWS["Noise"], ROWS["Flow"], ROWS["Finite volumes"]
NEED_THE_BOX = [
    NOISE,
    FLOW,
    ROWS["Elasticity"],
    ({"model.source": "dot(grad(u), grad(u))"}, "grad|derivative"),
]
REFUSED_IN_WORDS = [  # These stand beside a "yes", or below the table.
    ((VOLUMES[0] | VARIABLE, VOLUMES[1]), NOISE),
    (ROWS['`"local"` or `"symbol"` kernel'], (WALLS | {"kernel.walls": "cut"}, "cut")),
    (({"kernel": {"type": "local"}}, "local"), (WALLS | {"kernel.walls": "cut"}, "cut")),
    ((CROSS | VARIABLE, "mobility"), ({"model.dynamics": "fixed-mean"}, "fixed-mean")),
    (FLOW, VOLUMES),
    (ROWS["A mask"], UNLIKE_IN_A_SOLVENT),
    ((WALLS | {"walls.all": {"value": 0.3, "field": "a"}}, RESERVOIR), UNLIKE_IN_A_SOLVENT),
    (FLOW, NOISE),
    (ROWS["A mask"], ({"kernel": {"type": "symbol", "formula": "k^1.5"}}, "symbol")),
    *((ROWS[name], each) for name in ("A mask", "A reservoir") for each in NEED_THE_BOX),
]


def documented():
    """The table, by row and column."""
    lines = (ROOT / "docs/models.md").read_text().partition("| | Adaptive steps")
    lines = takewhile(bool, "".join(lines[1:]).splitlines())
    heads, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {name: dict(zip(heads[1:], cells, strict=True)) for name, *cells in rows}


def history(*changes):
    """The fields and the energies at five times."""
    keys = {"time": {"end": 0.008, "step": 1e-4}, "initial.amplitude": 0.1}
    for each in changes:
        keys |= each
    with parnch.Simulation(small_case(2, keys), MPI.COMM_SELF) as simulation:
        times = simulation.through([0, 0.002, 0.004, 0.006, 0.008])
        return map(
            np.array,
            zip(*((all_fields(simulation), simulation.energy()) for _ in times), strict=True),
        )


def check_refused(*parts):
    with pytest.raises(parnch.ParnchError) as raised:
        history(*(keys for keys, _ in parts))
    for _, name in parts:
        raised.match(f"(?i){name}")


def test_the_rows_here_are_those_of_the_table():
    assert list(documented()) == list(ROWS)


@pytest.mark.parametrize("row", ROWS)
def test_a_row_of_the_table_holds(row):
    cells = documented()[row]
    for column, variants in COLUMNS.items():
        for keys, name in variants:
            if cells[column] == "**no**":
                is_always = not cells["Energy never rises"]  # The row is refused with anything.
                check_refused(ROWS[row], (keys, "dynamics" if is_always else name))
                continue
            fields, energies = history(ROWS[row][0], keys)
            assert 0.01 < np.nanmax(np.abs(fields[-1] - fields[0])) < 1
            assert cells["Energy never rises"] == "no" or (np.diff(energies) < 0).all()


@pytest.mark.parametrize(("first", "second"), REFUSED_IN_WORDS)
def test_the_exceptions_are_refused(first, second):
    check_refused(first, second)
