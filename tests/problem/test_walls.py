"""[walls] on the sides of the box: contact angles, energies and fluxes."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfc
from skimage.measure import find_contours

import dense
import parnch
from parnch.inspection.equations import equations
from parnch.setup.loading import setup_of
from support import (
    LAYOUTS,
    all_fields,
    check_resumes_on_one_rank,
    gaussian,
    layout_id,
    line_case,
    small_case,
    solve,
)

CLOSED = {"domain.boundary": "no-flux"}
GAUSSIAN = {"kernel": {"type": "gaussian", "delta": 0.1}}
FINER = {"domain.points": [128, 64]}
MIXTURE = {"potential": {"type": "mixture", "chi": 3}, "model.epsilon": 0.2}
BINODAL = brentq(lambda u: np.log(u / (1 - u)) + 3 * (1 - 2 * u), 0.01, 0.4)
TWO = {
    "fields": {"a": {}, "B": {}},
    "potential": {"type": "formula", "formula": "(a^2 - 1)^2/4 + (b^2 - 1)^2/4"},
}


def floor(angle, changes=None):
    tables = {
        "domain": {"points": [96, 48], "size": [8, 4], "origin": [-4, 0]},
        "model": {"epsilon": 0.1},
        "kernel": {"type": "local"},
        "walls": {"floor": {"where": "y <= 0", "angle": angle}},
        "time": {"end": 300, "step": 1e-4, "tolerance": 1e-3},
    }
    tables["domain"]["boundary"] = ["periodic", "no-flux"]
    return parnch.load_case(tables, changes)


def wetting(case):
    (found,) = setup_of(case).problem.walls.wettings.values()
    return found


def angle_at_rest(angle, changes, phases=(-1, 1)):
    """A drop starts 10 degrees off. Its angle is that of the circle through its upper part."""
    start = np.radians(angle + (10 if angle < 90 else -10))
    radius = np.sqrt(3 / (start - np.sin(start) * np.cos(start)))
    shape = f"tanh(({radius} - hypot(x, y + ({radius * np.cos(start)})))/0.14)"
    middle = np.mean(phases)
    initial = {"type": "formula", "formula": f"{middle} + {phases[1] - middle}*{shape}"}
    case = floor(angle, changes | {"initial": initial})
    rows, columns = max(find_contours(solve(case), middle), key=len).T
    x, y = columns * case.grid.spacing[0], (rows + 0.5) * case.grid.spacing[1]
    x, y = x[y > 0.35], y[y > 0.35]
    a, b, c = np.linalg.lstsq(np.c_[2 * x, 2 * y, x**0], x**2 + y**2)[0]
    return np.degrees(np.arccos(-b / np.sqrt(c + a**2 + b**2)))


@pytest.mark.parametrize("angle", [45, 120])
@pytest.mark.parametrize(
    ("changes", "phases"),
    [
        ({}, (-1, 1)),
        (GAUSSIAN | FINER, (-1, 1)),
        (GAUSSIAN | FINER | {"kernel.walls": "cut", "model.epsilon": 0.11}, (-1, 1)),
        (MIXTURE | {"model.mobility": "mixture"}, (BINODAL, 1 - BINODAL)),
        pytest.param(
            {"potential.type": "obstacle", "domain.points": [288, 144]},
            (-1, 1),
            marks=pytest.mark.slow,
        ),
        ({"solver.precision": "float32"}, (-1, 1)),
        (FINER | {"solver.fluxes": "finite-volume"}, (-1, 1)),
    ],
    ids=["local", "gaussian", "cut", "mixture", "obstacle", "single", "finite volumes"],
)
def test_a_drop_comes_to_rest_at_youngs_angle(changes, phases, angle):
    assert angle_at_rest(angle, changes, phases) == pytest.approx(angle, abs=1)


@pytest.mark.slow
def test_a_kernel_of_many_cells_gets_a_layer_in_which_no_film_spoils_the_angle():
    changes = {"kernel": {"type": "gaussian", "delta": 0.15, "walls": "cut"}}
    changes |= {"domain.points": [256, 128], "model.epsilon": 0.12}
    assert wetting(floor(40, changes)).thickness[1] > 1
    assert angle_at_rest(40, changes) == pytest.approx(40, abs=1)


@pytest.mark.parametrize(
    ("changes", "exact"),
    [
        ({}, 0.1 * np.sqrt(8) / 3),
        ({"potential.type": "obstacle", "domain.points": [384, 192]}, 0.1 * np.pi / 2),
        ({"potential": {"type": "formula", "formula": "u^2*(1 - u)^2 + 5*u"}}, 0.1 * 2**0.5 / 6),
        (
            {"potential": {"type": "formula", "formula": "(u^2 - 1.1)^2/4"}},
            0.1 * 8**0.5 / 3 * 1.1**1.5,
        ),
        (
            {
                "model.epsilon": 0,
                "potential": {
                    "type": "formula",
                    "formula": "(u^2-1)^2/4 + dot(grad(u), grad(u))/200",
                },
            },
            0.1 * np.sqrt(8) / 3,
        ),
    ],
)
def test_the_tension_is_that_of_theory(changes, exact):
    assert wetting(floor(60, changes)).tension == pytest.approx(exact, rel=5e-4)


@pytest.mark.parametrize("points", [[48, 96], [24, 24, 96]])
@pytest.mark.parametrize(
    "changes",
    [
        GAUSSIAN,
        {"kernel": {"type": "radial", "formula": "exp(-r/0.05)", "normalize": True}},
        {
            "model.epsilon": 0,
            "kernels.W.formula": "exp(-r^2/0.02)/(0.02*pi)",
            "potential": {"type": "formula", "formula": "u^4/4 + u^2 - 8*u*convolve(W, u)"},
        },
    ],
    ids=["gaussian", "radial", "named"],
)
def test_the_tension_is_the_energy_of_an_interface_that_has_come_to_rest(changes, points):
    axis = "xyz"[len(points) - 1]
    if "kernels.W.formula" in changes:
        scale = 5 * (0.02 * np.pi) ** (len(points) / 2)
        changes = changes | {"kernels.W.formula": f"exp(-r^2/0.02)/{scale}"}
    domain = {"points": points, "size": [n / 24 for n in points], "boundary": "no-flux"}
    keys = changes | {"domain": domain, "walls.floor.where": None}
    keys |= {"model.dynamics": "non-conserved", "time.end": 30}
    energies = []
    for start in f"tanh({axis}/0.1)", "1":
        case = floor(90, keys | {"initial": {"type": "formula", "formula": start}})
        with parnch.Simulation(case) as simulation:
            simulation.advance()
            energies.append(simulation.energy() * case.grid.size[-1] / case.grid.volume)
    assert wetting(case).tension == pytest.approx(energies[0] - energies[1], rel=2e-3)


@pytest.mark.parametrize(("size", "length", "energy"), [(1e-9, 1e-7, 1e8), (1e6, 1e4, 1e-9)])
def test_other_units_give_the_same_drop(size, length, energy):
    def scaled(s, x, e):
        keys = {
            "domain": {"points": [48, 24], "size": [4 * x, 2 * x], "origin": [-2 * x, 0]},
            "domain.boundary": ["periodic", "no-flux"],
            "model": {"epsilon": 0.1 * x * e**0.5 / s, "mobility": (s * x) ** 2 / e},
            "potential": {"type": "formula", "formula": f"{e}*((u/{s})^2 - 1)^2/4"},
            "initial": {"type": "formula", "formula": f"{s}*tanh((1 - hypot(x, y)/{x})/0.14)"},
            "time.end": 1,
        }
        return solve(floor(50, keys)) / s

    np.testing.assert_allclose(scaled(size, length, energy), scaled(1, 1, 1), rtol=0, atol=3e-3)


def in_first_cells(grid, function):
    """A function of a wall's place, per volume of the cells beside the walls."""
    total = np.zeros(grid.shape)
    for axis in np.flatnonzero(grid.walls):
        for end, position in (0, grid.origin[axis]), (-1, grid.origin[axis] + grid.size[axis]):
            place = [each.reshape(grid.shape) for each in dense.coordinates(grid)]
            is_first = place[axis] == grid.coordinates(axis)[end]
            place[axis] = np.full(grid.shape, position)
            total += is_first * function(*place) / grid.spacing[axis]
    return total.ravel()


@pytest.mark.parametrize(
    "timing",
    [
        {"time.tolerance": 1e-6, "time.scheme": "etd2"},
        {"time.tolerance": 1e-6, "time.scheme": "bdf"},
        {"time.step": 2e-5},
    ],
    ids=["etd2", "bdf", "fixed"],
)
@pytest.mark.parametrize("boundary", ["no-flux", ["periodic", "no-flux"]])
def test_an_energy_and_a_flux_against_a_dense_solver(timing, boundary):
    walls = {
        "all": {"energy": "0.2*u^2*(2 + x) - u*y/9"},
        "top": {"where": "y > 1", "flux": "(0.5 - u)*cos(x + t)"},
    }
    keys = {"domain.boundary": boundary, "walls": walls, "time.end": 0.1}
    case = small_case(
        [9, 8], keys | timing | {"initial": {"type": "formula", "formula": "sin(x)/2"}}
    )
    grid = case.grid
    operator = dense.nonlocal_operator(grid, lambda x, y: gaussian(0.3, 2)(np.hypot(x, y)))
    square, linear = (
        in_first_cells(grid, lambda x, y: 0.2 * (2 + x)),
        in_first_cells(grid, lambda x, y: y / 9),
    )

    def source(u, *place_and_time):
        return (0.5 - u) * in_first_cells(
            grid, lambda x, y: (y > 1) * np.cos(x + place_and_time[-1])
        )

    start = solve(case, 0)
    exact = dense.integrate(
        case, start, operator, lambda u, *_: u**3 - u + 2 * square * u - linear, source=source
    )
    with parnch.Simulation(case) as simulation:
        simulation.advance()
        u, energy, mu = simulation.gather(), simulation.energy(), simulation.chemical_potential()
    assert np.abs(exact - start).max() > 0.1
    np.testing.assert_allclose(u, exact, rtol=0, atol=5e-5)
    u, operator = u.ravel(), 0.3**2 * operator
    density = (u**2 - 1) ** 2 / 4 + u * (operator @ u) / 2 + square * u**2 - linear * u
    assert energy == pytest.approx(grid.cell_volume * density.sum(), rel=1e-10)
    np.testing.assert_allclose(
        mu.ravel(), operator @ u + u**3 - u + 2 * square * u - linear, atol=1e-4
    )


def test_a_steady_influx_diffuses_as_into_a_half_space_with_errors_of_the_second_order():
    errors = []
    for points in 40, 80, 160:
        keys = {"domain.origin": 0, "potential": {"type": "formula", "formula": "u^2/2"}}
        keys |= {"walls.left": {"where": "x <= 0", "flux": 3}, "time.tolerance": 1e-7}
        case = line_case("0", points, 10, 0, keys | CLOSED)
        x, u = case.grid.coordinates(0), solve(case)
        exact = 3 * (2 * np.exp(-(x**2) / 4) / np.sqrt(np.pi) - x * erfc(x / 2))
        assert u.mean() * 10 == pytest.approx(3, rel=1e-12)
        errors.append(np.abs(u - exact)[x > 1].max())
    assert (np.log2(np.divide(errors[:-1], errors[1:])) > 1.8).all()


@pytest.mark.parametrize("scheme", ["etd1", "etd2", "bdf"])
def test_stiff_walls_are_stable_at_ordinary_fixed_steps(scheme):
    keys = TWO | CLOSED | {"walls.all.energy": "30*(a - b)^2", "time.scheme": scheme, "time.end": 2}
    with parnch.Simulation(small_case(2, keys | {"time.step": 0.002})) as simulation:
        simulation.advance()
        a, b = all_fields(simulation)
    assert np.abs(a - b)[0].max() < 0.05 and np.abs([a, b]).max() < 1.2


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[1::3], ids=layout_id)
@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_a_run_resumes_to_the_bit_on_other_ranks(comm, shared, layout, scheme):
    walls = {
        "floor": {"where": "z < -0.9", "field": "b", "angle": 70},
        "sides": {"where": "z >= -0.9", "energy": "a*b*x/9"},
        "inlet": {"where": "x > 1.2", "field": "a", "flux": "t*(1 - u)"},
    }
    keys = TWO | CLOSED | layout | {"walls": walls, "time.scheme": scheme, "time.tolerance": 1e-3}
    case = small_case([14, 13, 12], keys | {"model.epsilon": 0.4, "time.end": 0.04})
    check_resumes_on_one_rank(case, comm, shared)


def test_a_changed_wall_is_not_resumed(tmp_path):
    def case(angle, flux):
        keys = {"parameters.theta": angle, "walls.all": {"angle": "theta", "flux": flux}}
        return small_case(2, CLOSED | keys)

    parnch.run(case(60, lambda t: t / 9), tmp_path / "run", quiet=True)
    with pytest.raises(parnch.InputError, match=r"walls\.all\.angle: 60\.0 -> 70\.0"):
        parnch.run(case(70, lambda t: t / 9), tmp_path / "run", quiet=True)
    with pytest.raises(parnch.InputError, match=r"walls\.all\.flux now gives other values"):
        parnch.run(case(60, lambda t: t / 8), tmp_path / "run", quiet=True)
    assert parnch.open_run(tmp_path / "run").case.walls["all"].angle == 60


def test_a_map_picks_a_part_of_a_wall(tmp_path):
    np.save(tmp_path / "holes.npy", np.tile(np.arange(15) % 3 == 0, (14, 1)).astype(float))
    keys = {"maps.holes.path": tmp_path / "holes.npy", "domain.boundary": ["periodic", "no-flux"]}
    case = small_case(
        [15, 14], keys | {"walls.inlet": {"where": "holes*(y < 0) > 0.5", "flux": 0.3}}
    )
    gain = (solve(case).mean() - solve(case, 0).mean()) * case.grid.volume
    assert gain == pytest.approx(0.3 * case.time.end * 2.6 / 3, rel=1e-10)


@pytest.mark.filterwarnings("ignore:at t = .* hardly move")
def test_a_flux_that_overfills_the_box_is_named():
    keys = CLOSED | MIXTURE | {"walls.inlet.flux": 1, "time.end": 10}
    with pytest.raises(parnch.BlowUpError, match=r"bound 1\. Make walls\.inlet\.flux vanish"):
        solve(line_case("0.95", 32, 2, 0.2, keys))


def test_a_dry_run_tells_the_tension():
    lines = list(equations(floor(60, {"walls.floor.flux": "2*u"})))
    assert "walls.floor.flux = 2*u" in lines
    assert "walls.floor.angle follows from the tension 0.09428" in lines[-1]


def formula(text):
    return {"potential": {"type": "formula", "formula": text}}


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"walls.floor.angle": 200}, "between 0 and 180"),
        ({"walls.floor.angle": None}, r"\[walls.floor\] does nothing"),
        ({"walls.floor.energy": "u"}, "both an angle and an energy"),
        ({"walls.floor.angel": 3}, "Did you mean walls.floor.angle"),
        ({"walls.angle": 3}, "walls.angle = 3 must be a table"),
        ({"domain.boundary": "periodic"}, "needs a box with walls"),
        ({"walls.floor.where": "y < -1"}, "positive on no wall. The walls lie at y = 0, y = 4"),
        ({"walls.floor.where": "u > 0"}, "unknown name u"),
        ({"walls.floor.where": lambda u: u > 0}, "function of x, y and z alone"),
        ({"walls.floor.flux": "laplacian(u)"}, "Operators may stand only"),
        (
            {"walls.spot": {"where": "x > 3", "energy": "u"}},
            "floor.angle and walls.spot.energy both",
        ),
        ({"walls.a.flux": 1, "walls.b.flux": 2}, "walls.a.flux and walls.b.flux both act on u at"),
        (TWO, "walls.floor.field is missing"),
        (TWO | {"walls.floor.field": "c"}, "walls.floor.field names no field"),
        (TWO | {"walls.floor.field": "a", "couplings.a.b.gradient": 1e-3}, "coupled to that of"),
        (formula("u^2"), "has no two phases"),
        (formula("(u^2 - 1)^2*(2 + sin(t))"), "changes with the place or the time"),
        (formula("(u^2 - 1)^2 + u^2*dot(grad(u), grad(u))"), "not quadratic"),
        ({"model.activity": "u^2"}, "an activity or a misfit"),
        ({"model.epsilon": 0}, "no finite width and tension"),
        ({"kernel": {"type": "symbol", "formula": "k^2 + 10/k^2"}}, "favours some waves"),
        ({"kernel": {"type": "symbol", "formula": "kx^4 + ky^4"}}, "no function of the distance"),
        (formula("(u^2 - 1)^2/4 + diff(u, x)^2/99"), "across one axis"),
    ],
)
def test_refusals(changes, complaint):
    with pytest.raises(parnch.InputError, match=complaint):
        floor(60, changes)
