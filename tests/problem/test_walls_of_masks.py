"""[walls] on the surface of a mask, and reservoirs."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import erfc, j0, j1, jn_zeros
from skimage.measure import find_contours

import parnch
from finite_volumes import explicitly
from masks import Shape
from support import all_fields, line_case, small_case, solve

LOCAL = {"kernel": {"type": "local"}}
GAUSSIAN = {"kernel": {"type": "gaussian", "delta": 0.1}, "model.epsilon": 0.11}
DIFFUSION = {"model.epsilon": 0, "potential": {"type": "formula", "formula": "u^2/2"}}


def start(text):
    return {"type": "formula", "formula": text}


def circle_through_interface(case, is_clear):
    """Its centre and its radius, from the points that are clear of the walls."""
    (x0, y0), (hx, hy) = (case.grid.coordinates(axis, 0) for axis in (0, 1)), case.grid.spacing
    rows, columns = max(find_contours(solve(case), 0), key=len).T
    x, y = x0 + columns * hx, y0 + rows * hy
    x, y = x[is_clear(x, y)], y[is_clear(x, y)]
    a, b, c = np.linalg.lstsq(np.c_[2 * x, 2 * y, x**0], x**2 + y**2)[0]
    return np.array([a, b]), np.sqrt(c + a**2 + b**2)


def drop(mask, shape, angle, changes):
    keys = {"domain": {"points": [128, 128], "size": 8, "mask": mask}, "model.epsilon": 0.1}
    keys |= {"initial": start(f"tanh(({shape})/0.14)"), "walls.all.angle": angle, "output": None}
    keys |= {"time": {"end": 150, "step": 1e-4, "tolerance": 1e-3}}
    return small_case(2, keys | changes)


@pytest.mark.parametrize("angle", [45, 120])
@pytest.mark.parametrize("kernel", [LOCAL, GAUSSIAN], ids=["local", "gaussian"])
def test_a_drop_on_a_flat_face_of_a_mask_rests_at_youngs_angle(kernel, angle):
    guess = np.radians(angle + (10 if angle < 90 else -10))
    radius = np.sqrt(3 / (guess - np.sin(guess) * np.cos(guess)))
    shape = f"{radius} - hypot(x, y + ({radius * np.cos(guess)}))"
    box = {"points": [128, 64], "size": [8, 4], "origin": [-4, -15 / 32], "mask": "y > 0"}
    centre, radius = circle_through_interface(
        drop(None, shape, angle, kernel | {"domain": box}), lambda x, y: y > 0.35
    )
    assert np.degrees(np.arccos(-centre[1] / radius)) == pytest.approx(angle, abs=1)


@pytest.mark.parametrize("direction", [0, 20, 45])
@pytest.mark.parametrize("angle", [45, 60, 120])
@pytest.mark.parametrize("kernel", [LOCAL, GAUSSIAN], ids=["local", "gaussian"])
def test_a_drop_on_a_round_wall_rests_at_youngs_angle(kernel, angle, direction):
    x, y = 3.8 * np.cos(np.radians(direction)), 3.8 * np.sin(np.radians(direction))
    case = drop("hypot(x, y) < 3.8", f"1.5 - hypot(x - {x}, y - {y})", angle, kernel)
    centre, radius = circle_through_interface(case, lambda x, y: np.hypot(x, y) < 3.45)
    cosine = (centre @ centre - 3.8**2 - radius**2) / (2 * 3.8 * radius)
    assert np.degrees(np.arccos(cosine)) == pytest.approx(angle, abs=4)


@pytest.mark.parametrize(
    ("points", "mask", "area"),
    [
        ([40], "abs(x) < 1", 2),
        ([96, 64], "hypot(x, y) < 1.7", 2 * np.pi * 1.7),
        ([64, 64], "hypot(x, y) > 1.2", 2 * np.pi * 1.2),
        ([64, 64], "sin(pi*(x + y)/2 + 0.01) > 0", 8 * np.sqrt(2)),
        ([40, 48, 44], "x^2 + y^2 + z^2 < 1.7^2", 4 * np.pi * 1.7**2),
    ],
)
def test_a_flux_and_an_energy_count_the_area_of_the_smooth_wall(points, mask, area):
    keys = {"domain": {"points": points, "size": 4, "mask": mask}, "initial": start("0")}
    keys |= {"walls.all": {"flux": "6*t", "energy": 5}, "time.tolerance": 1e-4}
    case = small_case(len(points), keys | DIFFUSION | LOCAL)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        # The cells may move a wall by half of their width, which is 2.6 % of the least radius.
        assert simulation.energy() == pytest.approx(5 * area, 0.026)
        counted = simulation.energy() / 5
        simulation.advance(0.2)
        mass = np.nansum(simulation.gather()) * case.grid.cell_volume
    assert mass == pytest.approx(3 * 0.2**2 * counted, 1e-3)


def test_where_sees_the_faces_and_the_map_behind_them(tmp_path):
    image = np.zeros((8, 12))
    image[:2], image[-3:] = 200, 150
    np.save(tmp_path / "rock.npy", image)
    keys = {"domain": {"points": [12, 8], "size": [1.2, 0.8], "origin": 0, "boundary": "no-flux"}}
    keys |= {"domain.mask": "rock < 128", "maps.rock.path": str(tmp_path / "rock.npy")}
    keys |= {"walls.quartz": {"where": "rock > 180", "energy": 1}, "initial": start("0")}
    keys |= {"walls.roof": {"where": "y >= 0.5 and x < 0.3", "energy": 100}}
    keys |= {"walls.side": {"where": "x >= 1.2", "energy": 1e4}}
    with parnch.Simulation(small_case(2, keys | DIFFUSION | LOCAL), MPI.COMM_SELF) as simulation:
        assert simulation.energy() == pytest.approx(1.2 + 100 * 0.3 + 1e4 * 0.3, 1e-7)


def beside_reservoir(points, changes):
    keys = {"domain.boundary": "no-flux", "domain.origin": 0, "time.step": 1e-4}
    keys |= {"walls.left": {"where": "x <= 0", "value": 1}} | DIFFUSION
    return line_case("0.1", points, 10, 0, keys | changes)


IDEAL = {"potential.formula": "u*log(u)", "model.mobility": "u"}


@pytest.mark.parametrize("model", [{}, IDEAL], ids=["quadratic", "logarithm"])
def test_diffusion_from_a_reservoir_converges_to_erfc_at_second_order(model):
    errors = []
    for points in (40, 80, 160):
        case = beside_reservoir(points, model | {"time.tolerance": 1e-6})
        errors.append(np.abs(solve(case) - 0.1 - 0.9 * erfc(case.grid.coordinates(0) / 2)).max())
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.15)
    assert errors[-1] < 2e-4


@pytest.mark.parametrize("model", [{}, IDEAL, {"potential.formula": "u*log(u)"}])
def test_a_reservoir_on_a_fine_grid_fills_the_box_in_few_steps(model):
    with parnch.Simulation(beside_reservoir(800, model), MPI.COMM_SELF) as simulation:
        simulation.advance(1e4)
        assert simulation.step < 500
        np.testing.assert_allclose(simulation.gather(), 1, 1e-6)


def test_a_round_sink_empties_a_disc_at_the_rate_of_bessels_function():
    keys = {"domain": {"points": [128, 128], "size": 2.1, "mask": "hypot(x, y) < 1"}}
    keys |= {"walls.rim.value": 0, "initial": start("1"), "time.tolerance": 1e-4}
    u = solve(small_case(2, keys | DIFFUSION | LOCAL))
    roots = jn_zeros(0, 20)
    centre = (2 * j0(0) / (roots * j1(roots)) * np.exp(-0.2 * roots**2)).sum()
    assert u[64, 64] == pytest.approx(centre, 0.01)


def test_a_pulse_in_a_reservoir_is_not_stepped_over():
    pulse = {"walls.left.value": "0.1 + (abs(t - 5) < 0.01)", "time.end": 6}
    mass = (solve(beside_reservoir(400, pulse)) - 0.1).sum() * 10 / 400
    assert mass == pytest.approx(2 / np.sqrt(np.pi) * (1.01**0.5 - 0.99**0.5), 0.01)


def test_a_reservoir_gives_the_wall_the_chemical_potential_of_its_state():
    """Two fields have one, so that has both of their values."""
    keys = {"domain": {"points": [9, 7], "size": [1.8, 1.4], "origin": 0, "boundary": "no-flux"}}
    keys |= {"fields": {"a": {}, "b": {}}, "time.tolerance": 1e-6, "time.end": 0.05}
    keys |= {"potential": {"type": "formula", "formula": "(a^2 - 1)^2/4 + b^2 + a*b/2"}}
    keys |= {"walls.a": {"where": "y <= 0", "field": "a", "value": "1.2 + x*t"}}
    keys |= {"walls.b": {"where": "y <= 0", "field": "b", "value": -0.3}}
    case = small_case(2, keys | LOCAL)
    shape = Shape(case.grid, np.ones((7, 9), bool))
    x, y = shape.places

    def rate(t, u):
        (a, b), value = u, 1.2 + x * t
        mu = np.array([a**3 - a + b / 2, 2 * b + a / 2]) - 0.09 * np.array(
            [*map(shape.laplacian, u)]
        )
        behind = np.array([value**3 - value - 0.15, value / 2 - 0.6])
        return np.array([*map(shape.laplacian, mu)]) + (y < 0.2) * 2 / 0.04 * (behind - mu)

    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        exact = explicitly(rate, all_fields(simulation).reshape(2, -1), 0.05)
        simulation.advance()
        np.testing.assert_allclose(all_fields(simulation).reshape(2, -1), exact, 0, 5e-5)
