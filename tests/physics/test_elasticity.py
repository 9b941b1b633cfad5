"""Misfits of any form, against the displacement that a dense solver finds for them."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import expm

import dense
import parnch
from support import LAYOUTS, all_fields, layout_id, line_case, sets, small_case, write_case

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve")

CRYSTAL = {"c11": 250, "c12": 150, "c44": 100}
SHEARED = [[0.02, 0.01, -0.015], [0.01, -0.03, 0.005], [-0.015, 0.005, 0.01]]
MISFITS = {
    "variants": [[0.04, -0.01, -0.01], [-0.01, 0.04, -0.01], [-0.01, -0.01, 0.04]],
    "sheared": [SHEARED, [0.03, 0.03, 0.03], None],
    "opposite": [SHEARED, (-np.array(SHEARED) / 3).tolist(), [0, 0, 0]],
}


def moduli(c11, c12, c44):
    """The tensor of rank four."""
    one = np.eye(3)
    pairs = np.einsum("ik,jl->ijkl", one, one) + np.einsum("il,jk->ijkl", one, one)
    tensor = c12 * np.einsum("ij,kl->ijkl", one, one) + c44 * pairs
    for i in range(3):
        tensor[i, i, i, i] = c11
    return tensor


def elastic_form(grid, misfits):
    """The matrix of twice the energy density, once the displacement and the box have relaxed.

    The grid must be odd, so that each of its modes has a gradient.
    """
    firsts, count = dense.derivatives(grid)[0], grid.count
    firsts += [np.zeros((count, count))] * (3 - grid.dimension)
    gradient = np.einsum("ia,jpq->ijpaq", np.eye(3), np.array(firsts)).reshape(9 * count, -1)
    freedom = np.hstack([gradient, np.kron(np.eye(9), np.ones((count, 1)))])
    strains = [np.zeros(3) if each is None else np.array(each) for each in misfits]
    strains = [each if each.ndim == 2 else np.diag(each) for each in strains]
    free = np.kron(np.reshape(strains, (-1, 9)).T, np.eye(count))
    stiffness = np.kron(moduli(**CRYSTAL).reshape(9, 9), np.eye(count))
    force = freedom.T @ stiffness @ free
    relaxed = np.linalg.pinv(freedom.T @ stiffness @ freedom, rcond=1e-11, hermitian=True) @ force
    return free.T @ stiffness @ free - force.T @ relaxed


def three_fields(points, misfits, changes=None):
    """Their equations are linear."""
    fields = {name: {"misfit": each} for name, each in zip("abc", misfits, strict=True)}
    model = {"fields": fields, "elasticity": CRYSTAL, "kernel": {"type": "local"}}
    model |= {"potential": {"type": "formula", "formula": "(a^2 + b^2 + c^2)/20"}}
    model |= {"model.epsilon": 0.02, "model.dynamics": "non-conserved", "time.end": 2}
    return small_case(points, model | (changes or {}))


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize("points", [[9], [7, 5], [5, 3, 5]], ids=str)
@pytest.mark.parametrize("name", MISFITS)
def test_the_energy_and_the_motion_are_those_of_the_relaxed_solid(name, points, scheme):
    case = three_fields(points, MISFITS[name], {"time.tolerance": 1e-7, "time.scheme": scheme})
    own = np.eye(case.grid.count) / 10 - 0.02**2 * dense.derivatives(case.grid)[1]
    form = elastic_form(case.grid, MISFITS[name]) + np.kron(np.eye(3), own)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        start = all_fields(simulation).ravel()
        expected = case.grid.cell_volume * start @ form @ start / 2
        assert simulation.energy() == pytest.approx(expected, rel=1e-11)
        simulation.advance()
        found = all_fields(simulation).ravel()
    np.testing.assert_allclose(found, expm(-2 * form) @ start, rtol=0, atol=1e-5)


def energy_of_wave(points, misfit, changes=None):
    """B along x, from a wave that fits between walls too."""
    changes = {"domain.points": points, "domain.origin": 0} | (changes or {})
    energies = []
    for more in ({}, {"elasticity": CRYSTAL, "model.misfit": misfit}):
        case = line_case("cos(x)", 8, "2*pi", 1, changes | more)
        with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
            energies.append(simulation.energy())
    return 4 * (energies[1] - energies[0]) / case.grid.volume


@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
@pytest.mark.parametrize(
    ("points", "misfit", "value"),
    [
        ([8], 1, 0),
        ([8], [1, 1, 1], 440),
        ([8, 6], 1, 160),
        ([8, 6], [1, 1], 160),
        ([8, 6], [[1, 0], [0, 1]], 160),
        ([8, 6], [1, 1, 1], 440),
        ([8, 6, 4], 1, 440),
        ([8, 6, 4], [1, 0, 0], 0),
    ],
    ids=str,
)
def test_a_plane_is_strained_along_z_only_if_the_case_says_so(points, misfit, value, boundary):
    """Layers that are held in both directions have 2(c11 + 2·c12)(c11 − c12)/c11."""
    found = energy_of_wave(points, misfit, {"domain.boundary": boundary})
    assert found == pytest.approx(value, abs=1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1e11])
def test_the_moduli_may_have_any_unit(unit):
    case = three_fields([6, 4], MISFITS["sheared"], {"time.end": 0.5})
    changes = {f"elasticity.{name}": value * unit for name, value in CRYSTAL.items()}
    changes |= {"potential.formula": f"{unit}*(a^2 + b^2 + c^2)/20"}
    changes |= {"model.epsilon": 0.02 * unit**0.5, "model.mobility": 1 / unit}
    fields = []
    for each in (case, three_fields([6, 4], MISFITS["sheared"], {"time.end": 0.5} | changes)):
        with parnch.Simulation(each, MPI.COMM_SELF) as simulation:
            simulation.advance()
            fields.append(all_fields(simulation))
    np.testing.assert_allclose(*fields, rtol=0, atol=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", [LAYOUTS[i] for i in (0, 3, 5, 7)], ids=layout_id)
def test_a_shear_on_an_even_grid_resumes_to_the_bits_of_one_rank(comm, shared, layout):
    engine = {"parallel.engine": layout["parallel.engine"], "output": {"diagnostics": {}}}
    for end in (0.05, 0.1):
        case = three_fields([12, 10, 8], MISFITS["sheared"], engine | layout | {"time.end": end})
        parnch.run(case, shared, comm=comm, quiet=True)
    case = three_fields([12, 10, 8], MISFITS["sheared"], engine | {"time.end": 0.1})
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        simulation.advance()
        found = [parnch.open_run(shared).snapshot(field=name) for name in "abc"]
        np.testing.assert_array_equal(found, all_fields(simulation))


@pytest.mark.parametrize(
    ("misfit", "changes", "complaint"),
    [
        ([1, 2, 3, 4], {}, r"model.misfit = \[1.0, 2.0, 3.0, 4.0\] must be .* 2 or 3 strains"),
        ([], {}, "2 or 3 strains"),
        ([[1, 0], [0]], {}, "as many columns"),
        ([[1, 0, 0], [0, 1, 0]], {}, "as many columns"),
        ([[0, 1], [0, 0]], {}, "not symmetric"),
        ([1, "x"], {}, "model.misfit"),
        ([[0, 1], [1, 0]], {"domain.boundary": "no-flux"}, "has a shear.*periodic box"),
    ],
    ids=str,
)
def test_refusals(misfit, changes, complaint):
    with pytest.raises(parnch.InputError, match=complaint):
        small_case(2, {"elasticity": CRYSTAL, "model.misfit": misfit} | changes)


@pytest.mark.parametrize("typed", ["0.03,0,-0.01", "[0.03, 0, -0.01]", "3/100, 0, -0.01"])
def test_a_list_can_be_typed_and_is_saved(cli, tmp_path, typed):
    crystal = sets(**{f"elasticity__{name}": value for name, value in CRYSTAL.items()})
    status, _, errors = cli(
        "run", write_case(tmp_path), "--out=a", *crystal, *sets(model__misfit=typed)
    )
    assert status == 0, errors
    assert parnch.open_run("a").case.model.misfit == (0.03, 0, -0.01)
