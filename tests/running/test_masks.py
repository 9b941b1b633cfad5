"""What a run with a mask gives its user: diagnostics, files, pictures, measures and messages."""

import h5py
import numpy as np
import pytest
import tifffile
from matplotlib.image import imread
from mpi4py import MPI
from scipy import ndimage

import parnch
from masks import Shape, rock
from parnch.analysis import morphology
from parnch.analysis.figures.canvas import SOLID
from parnch.analysis.wetting import Walls
from parnch.grid import labelling
from parnch.grid.box import Grid, whole
from parnch.solver.solver import Solver
from porous_solid import ends_alike
from support import LAYOUTS, layout_id, read_xdmf, saved, small_case, solve, table

DISC = "hypot(x, y) < 2.7"


def start(text):
    return {"type": "formula", "formula": text}


def in_disc(changes=None, dimension=2):
    keys = {"domain": {"points": [30, 28, 20][:dimension], "size": [6, 5.6, 4][:dimension]}}
    keys |= {"domain.mask": DISC if dimension > 1 else "abs(x) < 2", "kernel": {"type": "local"}}
    keys |= {"initial": start("0.2 + 0.7*sin(2*x)"), "time.tolerance": 1e-4}
    return small_case(dimension, keys | (changes or {}))


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::4], ids=layout_id)
@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
@pytest.mark.filterwarnings("ignore:.*narrower than an interface")
def test_the_pores_of_a_noisy_image_are_found_on_any_ranks(boundary, layout, comm, shared):
    image = np.random.default_rng(1).random((12, 13, 11))
    if comm.rank == 0:
        np.save(shared / "noise.npy", image)
    comm.Barrier()
    keys = {"maps.noise.path": str(shared / "noise.npy"), "domain.mask": "noise < 0.3"}
    keys |= {"domain.boundary": boundary, "kernel": {"type": "local"}}
    case = small_case([11, 13, 12], keys | layout)
    with Solver(case, comm) as solver:
        sizes = solver.pores.sizes[1:]
    shape = Shape(case.grid, image < 0.3)
    assert len(sizes) > 50
    np.testing.assert_array_equal(sizes, np.bincount(shape.pores()))
    first, last = (solve(case, time, comm)[shape.inside] for time in (0, None))
    assert first.mean() == pytest.approx(0.1, abs=1e-15)
    np.testing.assert_allclose(shape.pore_means(last), shape.pore_means(first), 0, 1e-15)


def test_diagnostics_cover_the_domain_alone(tmp_path):
    derived = {"output.averages": {"square": "u^2", "logarithm": "log(2.71 - hypot(x, y))"}}
    derived["output.fields"] = {"slope": "diff(u, x)", "force": "mu", "excess": "u - mean(u)"}
    case = in_disc(derived | {"initial": start("3 + 0.3*sin(2*x)"), "potential.wells": [2, 4]})
    run = parnch.open_run(parnch.run(case, tmp_path, quiet=True).path)
    x, y = case.grid.mesh(whole(case.grid.shape))
    shape, row = (
        Shape(case.grid, np.hypot(x, y) < 2.7),
        {k: v[-1] for k, v in run.diagnostics.items()},
    )
    u = run.snapshot()
    np.testing.assert_array_equal(np.isfinite(u), shape.inside)
    v = u[shape.inside]
    np.testing.assert_allclose(
        [row[name] for name in ("mean", "u_min", "u_max", "square", "logarithm")],
        [v.mean(), v.min(), v.max(), np.mean(v**2), np.log(2.71 - np.hypot(*shape.places)).mean()],
        1e-13,
    )
    ahead, behind = (np.where(np.isnan(each := np.roll(u, n, 1)), u, each) for n in (-1, 1))
    force = shape.whole((v - 3) ** 3 - (v - 3) - 0.09 * shape.laplacian(v))
    for name, exact in (
        ("slope", (ahead - behind) / 0.4),
        ("force", force),
        ("excess", u - v.mean()),
    ):
        np.testing.assert_allclose(run.snapshot(field=name), exact, 0, 1e-11)

    power = np.abs(np.fft.fft2(np.nan_to_num(u - v.mean()))) ** 2 * 0.04 / shape.size
    k = np.hypot(*np.meshgrid(*map(case.grid.wavenumbers, (0, 1))))
    centres, found = run.structure_factor()
    shells = np.round(k / centres[0])
    np.testing.assert_allclose(found[:8], [power[shells == n].mean() for n in range(1, 9)], 1e-9)


def test_paraview_and_xarray_show_the_solid(tmp_path):
    run = parnch.open_run(parnch.run(in_disc(dimension=3), tmp_path, quiet=True).path)
    _, positions, mask = read_xdmf(tmp_path, 0.1, "mask")
    np.testing.assert_array_equal(mask, np.hypot(*positions.T[:2]) < 2.7)
    np.testing.assert_array_equal(np.isfinite(read_xdmf(tmp_path, 0.1)[2]), mask)
    data = run.to_xarray()
    assert (data.mask == (np.hypot(data.x, data.y) < 2.7)).all()
    assert float(data.u.isel(time=-1).mean()) == pytest.approx(run.diagnostics["mean"][-1])


@pytest.mark.parametrize(
    ("dimension", "changes", "figures"),
    [
        (1, {}, ["profiles"]),
        (2, {"fields": {"a": {}, "b": {}}}, ["fields", "phases"]),
        (3, {}, ["slices", "surfaces"]),
    ],
)
def test_pictures_show_the_solid(cli, tmp_path, dimension, changes, figures):
    def grey(folder, name):
        colours = imread(tmp_path / folder / "plots" / f"{name}.png")[..., :3]
        is_grey = (np.ptp(colours, axis=2) < 0.01) & (SOLID[0] - 0.1 < colours[..., 0])
        return ndimage.binary_erosion(is_grey & (colours[..., 0] < 0.9), iterations=3).mean()

    for folder, mask in (("masked", {}), ("whole", {"domain.mask": None})):
        parnch.run(in_disc(changes | mask, dimension), tmp_path / folder, quiet=True)
        assert cli("plot", folder, "--times=0.2")[0] == 0
    for name in figures:
        assert grey("masked", name) > 0.005 + 5 * grey("whole", name)
    assert cli("analyze", "masked", "--phases", "--morphology")[0] == 0
    shares = [float(row["share"]) for row in table(tmp_path / "masked/phases.csv")]
    assert sum(shares) == pytest.approx(3)


def cap(grid, angle, wall, turn=0.64, radius=1.6):
    """A round drop on a floor at y = 0, or on the inside of a ball of the radius 3.8."""
    places, cosine = grid.mesh(whole(grid.shape)), np.cos(np.radians(angle))
    centre, inside = np.zeros(3), places[1] > 0
    centre[1] = -radius * cosine
    if wall == "ball":
        centre[:2] = np.sin(turn), -np.cos(turn)
        centre *= np.sqrt(3.8**2 + radius**2 + 7.6 * radius * cosine)
        inside = sum(x**2 for x in places) < 3.8**2
    distance = np.sqrt(sum((x - c) ** 2 for x, c in zip(places, centre, strict=False)))
    return np.where(inside, np.tanh((radius - distance) / 0.14), np.nan), np.linalg.norm(centre)


@pytest.mark.parametrize("angle", [45, 90, 130])
@pytest.mark.parametrize("wall", ["side", "floor", "ball"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_morphology_measures_a_drop_on_a_wall(dimension, wall, angle):
    lowest, n = {"side": 0, "floor": -0.96, "ball": -4}[wall], 100
    origin, walls = (-4, lowest, -4)[:dimension], (False, wall != "ball", False)[:dimension]
    grid = Grid((n,) * dimension, (8,) * dimension, origin, walls)
    (u, distance), theta = cap(grid, angle, wall), np.radians(angle)
    figures, _ = morphology.measure(u.__getitem__, grid, 0)
    wetting = Walls(np.isfinite(u), grid).measure(u, 0)

    def size_of_cap(radius, half_angle):
        return (
            2
            * radius
            * (half_angle if dimension == 2 else np.pi * radius * (1 - np.cos(half_angle)))
        )

    wetted = 3.2 * np.sin(theta) if dimension == 2 else np.pi * (1.6 * np.sin(theta)) ** 2
    if wall == "ball":
        seen = np.arccos((3.8**2 + distance**2 - 1.6**2) / (7.6 * distance))
        wetted, theta = size_of_cap(3.8, seen), theta - seen
    assert figures.domains == figures.other_domains == 1
    assert figures.volume_fraction == (u > 0).sum() / np.isfinite(u).sum()
    # The contour ends half a cell from a flat wall, and up to a cell from a staircase.
    line_of_contact = 2 if dimension == 2 else 3.2 * np.pi * np.sin(theta)
    gap = 0.08 if wall == "ball" else 0.04
    margin = gap * (1 + 1 / abs(np.tan(np.radians(angle)))) * line_of_contact
    assert figures.interface_area == pytest.approx(size_of_cap(1.6, theta), abs=margin)
    assert wetting.wetted_area == pytest.approx(wetted, abs=margin)
    assert wetting.contact_angle == pytest.approx(angle, abs=4 if wall == "ball" else 1)


@pytest.mark.parametrize("angle", [60, 90, 130])
def test_the_measured_angle_does_not_depend_on_the_slope_of_the_stairs(angle):
    """Below the drop the wall is at first five cells thick, across the period."""
    grid = Grid((100, 100), (8, 8), (-4, -4), (False, False))
    for turn in np.linspace(0, np.pi / 4, 9):
        u, _ = cap(grid, angle, "ball", turn)
        assert Walls(np.isfinite(u), grid).measure(u, 0).contact_angle == pytest.approx(
            angle, abs=4
        )


def test_a_drop_that_floats_has_no_contact_angle():
    grid = Grid((64, 64), (8, 8), (-4, 0), (False, True))
    x, y = grid.mesh(whole(grid.shape))
    wetted, area, angle = Walls(np.ones((64, 64), bool), grid).measure(
        np.tanh(1 - np.hypot(x, y - 1.4)), 0
    )
    assert (wetted, area) == (0, 16) and np.isnan(angle)


def test_a_snapshot_with_its_solid_starts_another_run(tmp_path):
    run = parnch.open_run(parnch.run(in_disc(), tmp_path, quiet=True).path)
    checkpoint = max(tmp_path.glob("checkpoints/*.h5"))
    for kind, path in (("file", run.snapshots[-1].path), ("checkpoint", checkpoint)):
        later = {"initial": {"type": kind, "path": str(path)}, "time.end": 1}
        with parnch.Simulation(in_disc(later), MPI.COMM_SELF) as simulation:
            np.testing.assert_allclose(simulation.gather(), run.snapshot(), 0, 1e-14)
            simulation.set_field(-run.snapshot())
            assert simulation.diagnostics()["mean"] == pytest.approx(-run.diagnostics["mean"][-1])
        with pytest.raises(parnch.InputError, match=r"is nan at|whose walls no other grid has"):
            solve(in_disc(later | {"domain.points": [40, 40]}))


def test_a_checkpoint_with_spoilt_means_of_pores_is_set_aside(cli, tmp_path):
    parnch.run(in_disc(), tmp_path / "run", quiet=True)
    with h5py.File(max(tmp_path.glob("run/checkpoints/*.h5")), "r+") as file:
        file["pore_means"][0, 0, 1] += 0.1
    status, output, errors = cli("run", "run/case.toml", "--out=run", "--set=time.end=0.3")
    assert status == 0 and "pore_means does not match" in output + errors


def test_another_mask_does_not_resume(tmp_path):
    parnch.run(in_disc(), tmp_path, quiet=True)
    with pytest.raises(parnch.InputError, match=r"domain\.mask: "):
        parnch.run(in_disc({"domain.mask": "hypot(x, y) < 2.6"}), tmp_path, quiet=True)


def test_a_mask_may_be_a_python_function_and_use_parameters():
    text = in_disc({"parameters.radius": 2.7, "domain.mask": "hypot(x, y) < radius"})
    function = in_disc({"domain.mask": lambda x, y: np.hypot(x, y) < 2.7})
    np.testing.assert_array_equal(solve(text), solve(function))


def test_an_image_gives_the_mask_with_its_top_at_the_top(tmp_path):
    image = rock((28, 30), 4, 0.7)
    tifffile.imwrite(tmp_path / "rock.tif", image)
    keys = {"maps.rock.path": str(tmp_path / "rock.tif"), "domain.mask": "rock < 128"}
    u = solve(in_disc(keys | {"model.epsilon": 0.05}), 0)
    np.testing.assert_array_equal(np.isfinite(u), image[::-1] < 128)


BOUNDED = {"potential.type": "obstacle", "initial": start("0")}
POCKET = {"domain.mask": "hypot(x, y) < 1.5 or hypot(x - 2.2, y - 2) < 0.1", "time.end": 100}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"domain.mask": "x > 10"}, "is positive at no point"),
        ({"domain.mask": "u > 0"}, "unknown name u"),
        ({"domain.mask": "t < 1"}, "unknown name t"),
        ({"domain.mask": "z < 1"}, "unknown name z"),
        ({"domain.mask": "rock < 1", "maps.rock.path": "stack.npy"}, "maps.rock.path"),
        ({"solver.fluxes": "spectral"}, 'needs solver.fluxes = "finite-volume"'),
        ({"time.scheme": "etd2"}, "cannot take domain.mask"),
        ({"noise.temperature": 0.1}, "noise cannot go with domain.mask"),
        (
            {"elasticity": {"c11": 3, "c12": 1, "c44": 1}, "model.misfit": 0.1},
            "[elasticity] cannot go",
        ),
        ({"kernel": {"type": "symbol", "formula": "k^2"}}, 'kernel.type = "symbol" has none'),
        ({"model.source": "diff(u, x)"}, "model.source has a first derivative"),
        ({"output.averages.mask": "u"}, 'have a "mask" too'),
        ({"walls.a": {"where": "x > 2.9", "angle": 60}}, "walls.a.where is positive on no wall"),
        ({"walls.a.angle": 60, "walls.b": {"where": "x > 0", "energy": "u"}}, "both act on u at"),
        ({"walls.a.flux": 1, "walls.b": {"where": "x > 0", "value": 1}}, "both act on u at"),
        ({"walls.a": {"flux": 1, "value": 1}}, "both a flux and a value"),
        ({"walls.a.value": "u"}, "unknown name u"),
        ({"walls.a.value": 2} | BOUNDED, "lies beyond the bounds"),
        ({"walls.a.value": 1, "model.dynamics": "non-conserved"}, "needs a field that flows"),
        (
            {"walls.a.angle": 60, "potential": {"type": "formula", "formula": "u^2"}},
            "no two phases",
        ),
        (
            POCKET | BOUNDED | {"walls.a": {"where": "x > 2", "flux": 0.01}},
            "in a closed pore is about to",
        ),
        (POCKET | BOUNDED | {"initial": start("2*(x > 2)")}, "with the mean 2 in a pore"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*narrower than an interface")
def test_bad_input_gets_one_message(tmp_path, monkeypatch, changes, words):
    monkeypatch.chdir(tmp_path)
    np.save("stack.npy", np.zeros((5, 28, 30)))
    with pytest.raises(parnch.ParnchError) as caught:
        solve(in_disc(changes))
    assert words in str(caught.value)


def test_there_is_a_limit_to_the_pores(monkeypatch):
    monkeypatch.setattr(labelling, "MOST_PORES", 3)
    with pytest.raises(parnch.InputError, match="has at least 4 closed pores, and may have 3"):
        solve(in_disc({"domain.mask": "min(abs(x), abs(y)) > 0.3", "domain.boundary": "no-flux"}))


@pytest.mark.mpi
@pytest.mark.parametrize(("neck", "is_narrow"), [(0.15, True), (0.7, False)])
def test_a_channel_that_is_narrower_than_an_interface_is_reported(neck, is_narrow, comm):
    keys = {"domain": {"points": [96, 40], "size": [12, 5]}}
    keys["domain.mask"] = f"hypot(abs(x) - 3.5, y) < 2 or (abs(x) < 3 and abs(y) < {neck})"
    warnings = []
    Solver(in_disc(keys), comm, warnings.append).close()
    assert ["narrower than an interface, which is about 0.849" in each for each in warnings] == [
        True
    ] * is_narrow


@pytest.mark.parametrize(("epsilon", "is_coarse"), [(0.1, True), (0.3, False)])
def test_the_grid_is_judged_by_the_fronts_and_not_by_the_walls(epsilon, is_coarse):
    warnings = []
    case = in_disc({"model.epsilon": epsilon, "walls.a.angle": 70, "time.end": 20})
    with Solver(case, MPI.COMM_SELF, warnings.append) as solver:
        solver.advance(20)
    assert ["does not resolve u" in each for each in warnings] == [True] * is_coarse


def test_a_study_in_space_needs_an_exact_solution(cli, tmp_path):
    keys = {"domain.mask": "0 < x < 3", "domain.origin": 0, "domain.boundary": "no-flux"}
    keys |= {"initial": start("cos(pi*x/3)"), "potential": {"type": "formula", "formula": "u^2/2"}}
    path = saved(in_disc(keys | {"model.epsilon": 0, "domain.points": [64]}, 1), tmp_path)
    assert "cannot be subtracted" in cli("converge", path, "--space", "--points", 16, 32)[2]
    exact = "--exact=cos(pi*x/3)*exp(-t*pi^2/9)"
    assert cli("converge", path, "--space", "--points", 16, 32, 64, exact, "--out=study")[0] == 0
    assert float(table(tmp_path / "study/space.csv")[-1]["l2_rate"]) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_a_porous_solid_on_two_hosts_resumes_on_one_rank(tmp_path):
    assert ends_alike(tmp_path, {"domain.points": 32, "model.epsilon": 0.4})
