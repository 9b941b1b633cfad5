import numpy as np
import pytest
from skimage.measure import find_contours

import dense
import parnch
from parnch.analysis.convergence import converge_in_space, converge_in_time
from parnch.solver.solver import Solver
from support import LAYOUTS, gaussian, layout_id, small_case, solve

BOXES = [
    ([31], [True]),
    ([12], [True]),
    ([15, 14], [True, True]),
    ([14, 13], [False, True]),
    ([13, 12], [True, False]),
    ([13, 11, 9], [True, True, True]),
    ([12, 11, 10], [False, False, True]),
    ([12, 10, 9], [False, True, False]),
]
KERNELS = [
    {},
    {"kernel.type": "local"},
    {"kernel.type": "radial", "kernel.formula": "exp(-4*r)/r", "kernel.normalize": True},
    {"kernel.type": "symbol", "kernel.formula": "k^2 + 3*kx^2 + 5/k^2"},
]
pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve", "ignore:gamma0")


def walled(points, walls, changes=None):
    boundary = ["no-flux" if wall else "periodic" for wall in walls]
    return small_case(points, {"domain.boundary": boundary} | (changes or {}))


@pytest.mark.parametrize("engine", ["fused", "pfft"])
@pytest.mark.parametrize(("points", "walls"), BOXES, ids=str)
@pytest.mark.parametrize(
    "changes",
    [*KERNELS, {"time.scheme": "etd1"}, {"time.scheme": "etdrk2"}, {"time.tolerance": 1e-3}],
    ids=str,
)
def test_mirror_walls_are_the_periodic_solver_on_the_mirrored_box(points, walls, changes, engine):
    case = walled(points, walls, changes | {"parallel.engine": engine})
    padding = [(0, n * wall) for n, wall in zip(points, walls, strict=True)][::-1]
    doubled = np.pad(solve(case, 0), padding, "symmetric")
    box = {"domain.size": np.multiply(case.grid.size, np.add(walls, 1)).tolist()}
    periodic = small_case(
        list(doubled.shape[::-1]),
        changes | box | {"initial.type": "array", "initial.array": doubled},
    )
    with parnch.Simulation(case) as ours, parnch.Simulation(periodic) as theirs:
        ours.advance()
        theirs.advance()
        np.testing.assert_allclose(
            np.pad(ours.gather(), padding, "symmetric"), theirs.gather(), rtol=0, atol=1e-13
        )
        assert ours.energy() == pytest.approx(theirs.energy() / 2 ** sum(walls), rel=1e-13)
        assert ours.gather().mean() == pytest.approx(0.1, abs=1e-15)


@pytest.mark.parametrize(
    ("points", "walls"),
    [([17], [True]), ([9, 8], [True, True]), ([8, 7], [False, True]), ([6, 5, 4], [True] * 3)],
    ids=str,
)
@pytest.mark.parametrize("kind", ["gaussian", "radial"])
def test_cut_walls_against_a_dense_matrix(points, walls, kind):
    function = gaussian(0.3, len(points)) if kind == "gaussian" else lambda r: 90 / (1 + 9 * r) ** 2
    setup = {"kernel.walls": "cut", "domain.size": [n / 5 for n in points], "time.end": 0.02}
    setup |= {"kernel.type": "radial", "kernel.formula": function} if kind == "radial" else {}
    case = walled(points, walls, setup)
    u = solve(case, 0)
    operator = dense.nonlocal_operator(
        case.grid, lambda *x: function(np.sqrt(sum(g * g for g in x))), cut=True
    )
    with parnch.Simulation(case) as simulation:
        density = (u * u - 1) ** 2 / 4 + 0.045 * u * (operator @ u.ravel()).reshape(u.shape)
        assert simulation.energy() == pytest.approx(
            case.grid.cell_volume * density.sum(), rel=1e-13
        )
    exact = dense.integrate(case, u, operator, lambda u, *_: u**3 - u)
    errors = [
        np.abs(solve(walled(points, walls, setup | {"time.step": step})) - exact).max()
        for step in (2e-5, 1e-5)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.mpi
def test_gamma0_is_reported_where_a_cut_makes_it_least(comm):
    case, said = walled([15, 14], [True, True], {"kernel.walls": "cut"}), []
    x, y = (each - each[0] for each in dense.coordinates(case.grid))
    corner = case.grid.cell_volume * gaussian(0.3, 2)(np.hypot(x, y)).sum()
    with Solver(case, comm) as solver:
        assert f"gamma0 = {0.09 * corner - 1:.4g} where" in solver.description
    with Solver(
        walled([15, 14], [True, True], {"kernel.walls": "cut", "kernel.delta": 0.5}),
        comm,
        said.append,
    ):
        assert any("not positive" in each and "at the walls" in each for each in said)


@pytest.mark.mpi
def test_growth_rate_length_and_norms_of_a_cosine(comm):
    k2 = (3 * np.pi / 2.6) ** 2 + (np.pi / 2.1) ** 2
    wave = {"initial.type": "formula", "initial.formula": "1e-7 * cos(3*pi*x/2.6) * cos(pi*y/2.1)"}
    setup = wave | {"domain.origin": 0, "kernel.type": "local", "time.step": 1e-4, "time.end": 0.02}
    case = walled([15, 14], [True, True], setup)
    with parnch.Simulation(case, comm) as simulation:
        first = simulation.diagnostics()
        simulation.advance()
        rate = np.log(simulation.diagnostics()["u_max"] / first["u_max"]) / 0.02
    assert rate == pytest.approx(k2 * (1 - 0.09 * k2), rel=1e-4)
    assert first["length_scale"] == pytest.approx(2 * np.pi / k2**0.5, rel=1e-13)
    study = converge_in_time(case, comm, 2)
    assert study.rates("l2")[1] == pytest.approx(2, abs=0.05)
    assert study.errors["l2"][0] / study.errors["h_minus_1"][0] == pytest.approx(k2**0.5, rel=1e-6)
    assert converge_in_space(case, comm, [6]).errors["l2"][0] < 1e-20


@pytest.mark.slow
@pytest.mark.parametrize("walls", ["mirror", "cut"])
def test_mass_stays_and_the_energy_falls(walls):
    setup = {"kernel.walls": walls, "domain.size": [4, 3], "time.tolerance": 1e-3, "time.end": 30}
    energies = []
    with parnch.Simulation(walled([24, 17], [True, True], setup)) as simulation:
        for time in np.geomspace(0.01, 10, 30):
            simulation.advance(time)
            energies.append(simulation.energy())
        assert simulation.gather().mean() == pytest.approx(0.1, abs=1e-15)
    assert np.diff(energies).max() < 1e-12
    assert energies[-1] < 0.6 * energies[0]


def test_a_drop_meets_a_wall_at_right_angles():
    """It starts as a cap of 54°, and must end as half of a circle whose centre is on the wall."""
    cap = {"initial.type": "formula", "initial.formula": "tanh((1.7 - hypot(x, y + 1))/0.14)"}
    setup = {
        "domain.size": [4, 2],
        "domain.origin": [-2, 0],
        "model.epsilon": 0.07,
        "kernel.delta": 0.07,
    }
    case = walled([96, 48], [False, True], cap | setup | {"time.tolerance": 1e-3, "time.end": 100})
    (contour,) = find_contours(solve(case), 0)
    y, x = (contour[:, 0] + 0.5) / 24, contour[:, 1] / 24 - 2
    a, b, c = np.linalg.lstsq(np.column_stack([2 * x, 2 * y, x**0]), x * x + y * y)[0]
    assert np.degrees(np.arccos(-b / np.sqrt(c + a * a + b * b))) == pytest.approx(90, abs=0.2)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
@pytest.mark.parametrize(
    "walls", [[True, True, True], [False, False, True], [True, False, False]], ids=str
)
def test_a_snapshot_is_resampled_in_its_own_basis(comm, shared, layout, walls):
    formula = "*".join(
        f"cos({n}*pi*{x}/{size}{'' if wall else ' + 1'})"
        for n, x, size, wall in zip((4, 2, 2), "xyz", (2.6, 2.1, 1.9), walls, strict=True)
    )
    field = {"domain.origin": 0, "initial.type": "formula", "initial.formula": formula}
    parnch.run(walled([12, 8, 7], walls, field | {"time.end": 0.01}), shared, comm=comm, quiet=True)
    file = {
        "domain.origin": 0,
        "initial.type": "file",
        "initial.path": shared / "snapshots/u_000000.h5",
    }
    expected = solve(walled([11, 13, 6], walls, field), 0)
    np.testing.assert_allclose(
        solve(walled([11, 13, 6], walls, file | layout), 0, comm), expected, rtol=0, atol=1e-14
    )
    with pytest.raises(parnch.InputError, match=r"another domain\.boundary"):
        solve(small_case([12, 8, 7], file), 0, comm)
    with pytest.raises(parnch.InputError, match=r"domain\.boundary: "):
        parnch.run(small_case([12, 8, 7], field), shared, comm=comm)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"kernel.type": "local", "kernel.walls": "cut"}, '"cut" needs a kernel J.*"local"'),
        (KERNELS[3] | {"kernel.walls": "cut"}, '"cut" needs a kernel J.*"symbol"'),
        ({"kernel.walls": "cut", "domain.boundary": "periodic"}, "needs a wall"),
        ({"kernel.type": "symbol", "kernel.formula": "k^2 + kx*ky"}, "turned against"),
        ({"kernel.type": "formula", "kernel.formula": "exp(-9*r^2 + x*y)"}, "turned against"),
        ({"domain.boundary": ["no-flux"] * 3}, "one for each axis"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(changes, complaint):
    with pytest.raises(parnch.InputError, match=complaint):
        solve(walled([15, 14], [True, False], changes))
