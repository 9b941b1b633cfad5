"""What a run with a flow gives its user: files, pictures, warnings and messages."""

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from mpi4py import MPI

import parnch
from flows import liquid
from parnch.analysis.figures import curves, fields
from parnch.solver.solver import Solver
from support import LAYOUTS, layout_id, read_xdmf, saved, solve, table

CELLS = ["sin(pi*x/16)*cos(pi*y/16)", "-cos(pi*x/16)*sin(pi*y/16)"]
CHANNEL = ["periodic", "no-flux"]


def drop(flow=(), changes=(), dimension=2):
    keys = {"time.end": 20} | dict(changes)
    size, boundary = [24, 16, 8][:dimension], [*CHANNEL, "periodic"][:dimension]
    start = f"tanh(4 - hypot(x/1.5, y){' + cos(pi*z/4)' if dimension == 3 else ''})"
    return liquid(size, start, {"viscosity": 1} | dict(flow), keys, boundary)


@pytest.mark.parametrize("dimension", [2, 3])
def test_paraview_xarray_and_a_simulation_have_the_same_velocity(dimension, tmp_path):
    changes = {"output.fields.spin": "diff(vy, x) - diff(vx, y)", "domain.boundary": "periodic"}
    case = drop({}, changes | {"time.step": 0.25, "time.tolerance": None}, dimension)
    run = parnch.open_run(parnch.run(case, tmp_path, quiet=True).path)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        simulation.advance()
        v = simulation.velocity()
    data = run.to_xarray().isel(time=-1)
    np.testing.assert_array_equal([data[name] for name in ("vx", "vy", "vz")[:dimension]], v)
    vectors = read_xdmf(tmp_path, 20, "velocity")[2]
    np.testing.assert_array_equal(vectors.T[:dimension], v.reshape(dimension, -1))
    assert vectors.shape[1] == 3 and not vectors[:, dimension:].any()
    assert run.diagnostics["max_speed"][-1] == pytest.approx(np.linalg.norm(v, axis=0).max())
    spin = data.vy.differentiate("x") - data.vx.differentiate("y")
    assert float((data.spin - spin).std() / spin.std()) < 0.1


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_writing_the_velocity_leaves_the_run_as_it_is(scheme, layout, comm, shared):
    changes = {"time": {"end": 2, "step": 0.25, "scheme": scheme}, "output.snapshots.every": 0.5}
    case = drop({}, changes | {"time.end": 2} | layout, 3)
    run = parnch.open_run(parnch.run(case, shared, comm=comm, quiet=True).path)
    with parnch.Simulation(case, MPI.COMM_SELF) as alone:
        alone.advance()
        np.testing.assert_array_equal(run.snapshot(), alone.gather())
        np.testing.assert_array_equal(run.snapshot(field="vy"), alone.velocity()[1])
        assert run.diagnostics["dissipation"][-1] == alone.diagnostics()["dissipation"]


@pytest.mark.parametrize(
    ("dimension", "changes", "figure"),
    [(2, {}, "fields"), (3, {}, "slices"), (2, {"fields": {"a": {}, "b": {}}}, "phases")],
)
def test_pictures_have_streamlines(cli, tmp_path, dimension, changes, figure):
    def share_of_lines(folder):
        colours = imread(tmp_path / folder / "plots" / f"{figure}.png")[..., :3]
        return np.mean(np.abs(colours - to_rgb(fields._STREAM)).max(axis=2) < 0.1)

    parnch.run(drop({}, changes, dimension), tmp_path / "flowing", quiet=True)
    still = {"viscosity": 0, "velocity": [0] * dimension}
    parnch.run(drop(still, changes, dimension), tmp_path / "still", quiet=True)
    assert cli("plot", "flowing")[0] == cli("plot", "still")[0] == 0
    assert share_of_lines("flowing") > 1e-3 + 10 * share_of_lines("still")
    assert (tmp_path / "flowing/plots/average-dissipation.png").exists()


def test_the_law_of_a_flow_is_drawn_beside_that_of_diffusion(tmp_path):
    case = drop({}, {"initial": {"amplitude": 0.1}, "model.mobility": 1, "time.end": 300})
    run = parnch.open_run(parnch.run(case, tmp_path, quiet=True).path)
    (axes,) = curves.history([[run]], "length_scale", (100, 300)).axes
    guides = (np.log(line.get_xydata()) for line in axes.lines if line.get_color() == "black")
    assert [np.divide(*(last - first)[::-1]) for first, last in guides] == pytest.approx([1 / 3, 1])


def test_a_dry_run_prints_the_equations(cli, tmp_path):
    flow = {"friction": 0.5, "force": [0, "-u"], "velocity": ["0.1*y", 0]}
    output = cli("run", saved(drop(flow), tmp_path), "--dry-run")[1]
    assert "du/dt + dot(v, grad(u)) = " in output and "v = w + flow.velocity" in output
    assert "-laplacian(w) + 0.5*w + grad(p) = mu*grad(u) + flow.force, with div(w) = 0" in output


def test_a_sweep_sums_up_the_flow(cli, tmp_path):
    path = saved(drop({}, {"time.end": 0.01}), tmp_path)
    assert cli("sweep", path, "--vary", "flow.viscosity=10,100", "--out=sweep")[0] == 0
    thin, thick = (float(row["max_speed"]) for row in table(tmp_path / "sweep/summary.csv"))
    assert thin == pytest.approx(10 * thick, rel=0.01)


def test_a_force_may_be_a_python_function_or_use_parameters_that_then_must_stay(tmp_path):
    text = drop({"force": [0, "-g*u"]}, {"parameters.g": 0.02})
    functions = {"force": [0, lambda u: -0.02 * u], "velocity": [lambda y: 0 * y, 0]}
    np.testing.assert_allclose(solve(text), solve(drop(functions)), 0, 1e-12)
    parnch.run(text, tmp_path, quiet=True)
    for changes, key in (({"parameters.g": 0.03}, "g"), ({"flow.viscosity": 2}, "viscosity")):
        with pytest.raises(parnch.InputError, match=rf"\.{key}: "):
            parnch.run(parnch.load_case(text, changes), tmp_path, quiet=True)


def warnings_of(case):
    warnings = []
    with Solver(case, MPI.COMM_SELF, warnings.append) as solver:
        for time in np.linspace(0, case.time.end, 11):
            solver.advance(time)
            solver.figures()
    return " ".join(warnings)


@pytest.mark.parametrize(
    ("mobility", "spacing", "is_coarse"), [(1e-5, 1, True), (1e-3, 1, True), (0.1, 0.4, False)]
)
def test_the_grid_is_judged_however_slow_the_diffusion_is(mobility, spacing, is_coarse):
    start, changes = "tanh((6 - hypot(x, y - 5))/sqrt(2))", {"model.mobility": mobility}
    case = liquid([32, 32], start, {"velocity": CELLS}, changes, "periodic", spacing)
    assert ("a higher mobility helps" in warnings_of(case)) == is_coarse


def test_fixed_steps_that_the_flow_outruns_are_reported():
    fixed = {"time": {"end": 600, "step": 3}}
    case = liquid([32, 24], "tanh(6 - hypot(x, y))", {"velocity": [0.3, 0]}, fixed, "periodic")
    assert "time.step = 3 is too long" in warnings_of(case)
    with pytest.raises(parnch.ParnchError, match="The flow may need shorter steps"):
        solve(drop({"viscosity": 0.1}, fixed | {"time.end": 600}))


def test_a_net_force_that_sets_in_later_is_reported():
    assert "flow.force has the mean" in warnings_of(drop({"force": ["where(t > 5, 0.01, 0)", 0]}))
    assert not warnings_of(drop({"force": ["0.01*(u - mean(u))", "0.01*u"]}))


def test_noise_keeps_its_equilibrium_in_an_imposed_flow():
    changes = {"potential": {"type": "formula", "formula": "u^2/2"}, "noise.temperature": 0.01}
    changes |= {"time": {"end": 400, "step": 0.05}, "model.mobility": 1, "model.epsilon": 0}
    case = liquid([32, 32], "0", {"velocity": CELLS}, changes, "periodic", 1)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        variances = [simulation.gather().var() for _ in simulation.through(range(50, 400, 2))]
    assert np.mean(variances) == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"flow.viscosity": -1}, "flow.viscosity = -1 must be at least 0"),
        ({"flow.friction": -1}, "flow.friction = -1 must be at least 0"),
        ({"flow.viscosity": 0}, "nothing that resists"),
        ({"flow": {"force": [0, "u"], "velocity": [1, 0]}}, "nothing that resists"),
        ({"flow.viscosity": "1 + u"}, "unknown name u"),
        ({"flow.velocity": ["sin(pi*x/12)", 0]}, "has a divergence of up to 0.26"),
        ({"flow.velocity": ["1e-20*sin(pi*x/12)*t", 0]}, "has a divergence"),
        ({"flow.velocity": [0, 0.1]}, "goes through a wall across y"),
        ({"flow.velocity": ["x*cos(pi*y/8)", "-8/pi*sin(pi*y/8)"]}, "Make it periodic"),
        ({"flow.velocity": ["log(y)", 0]}, "not finite"),
        ({"flow.velocity": ["u", 0]}, "unknown name u"),
        ({"flow.velocity": [0, 0, 0]}, "flow.velocity lists 3, and the box has 2"),
        ({"flow.force": ["u"]}, "flow.force lists 1"),
        ({"flow.force": "u"}, "flow.force lists 1"),
        ({"flow.force": ["u", 0]}, "nothing balances that"),
        ({"domain": {"points": [32], "size": 24}, "initial": {}}, "needs 2 or 3 dimensions"),
        ({"domain.mask": "x < 8"}, "[flow] cannot go with domain.mask"),
        ({"walls.a.value": 1}, "[flow] cannot go with walls.a"),
        ({"solver.fluxes": "finite-volume"}, "[flow] cannot go with solver.fluxes"),
        ({"noise.temperature": 0.1}, "without the fluid's own fluctuations"),
        ({"output.fields.vx": "u"}, 'have a "vx" too'),
        ({"output.averages.dissipation": "u"}, 'have a "dissipation" too'),
        ({"model.source": "vx"}, "unknown name vx"),
    ],
    ids=str,
)
def test_bad_input_gets_one_message(changes, words):
    with pytest.raises(parnch.InputError) as caught:
        solve(drop({}, changes))
    assert words in str(caught.value)
