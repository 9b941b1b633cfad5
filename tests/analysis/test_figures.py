from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import parnch
from parnch.analysis.figures import canvas, curves, fields, rays, shapes, studies, surfaces
from parnch.files.snapshots import Snapshot
from support import run_job, small_case

CURVES = {"energy", "length", "structure-factor", "structure-factor-scaled"}


def finished(path, dimension=3, changes=None):
    parnch.run(small_case(dimension, changes), path, quiet=True)
    return parnch.open_run(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "names"),
    [(1, {"profiles"}), (2, {"fields"}), (3, {"fields", "slices", "surfaces"})],
)
def test_plot_draws_what_suits_the_run(cli, tmp_path, dimension, names):
    finished(tmp_path / "a", dimension)
    assert cli("plot", "a", "--movie")[0] == 0
    pictures = list(tmp_path.glob("a/plots/*.png"))
    assert {path.stem for path in pictures} == CURVES | names
    assert all(np.asarray(Image.open(path).convert("L")).std() > 10 for path in pictures)
    assert Image.open(tmp_path / "a/plots/movie.gif").n_frames == 3


@pytest.mark.slow
def test_overlays_are_labelled_by_what_differs(cli, tmp_path):
    stripes = {"initial.type": "formula", "initial.formula": "cos(2*pi*x/2.6)"}
    runs = [
        finished(tmp_path / str(value), 2, stripes | {"model.epsilon": value})
        for value in (0.3, 0.25)
    ]
    axes = curves.history([[run] for run in runs], "energy", (0.05, 0.2)).axes[0]
    labels = [text.get_text() for text in axes.get_legend().texts]
    assert [label.split(":")[0] for label in labels] == ["ε = 0.3", "ε = 0.25", "$t^{-1/3}$"]
    assert cli("plot", "0.3", "0.25", "--format=pdf")[0] == 0
    assert {path.stem for path in tmp_path.glob("plots/*.pdf")} == CURVES


@pytest.mark.slow
def test_a_movie_of_one_frame_says_how_to_get_more(cli, tmp_path):
    finished(tmp_path / "a", 1, {"output.snapshots": {}})
    assert "output.snapshots = { per_decade" in cli("plot", "a", "--movie")[2]


def labelled(axis):
    """The place and the text of each label that an axis shows."""
    axis.figure.draw_without_rendering()
    low, high = axis.get_view_interval()
    ticks = axis.get_major_ticks() + axis.get_minor_ticks()
    return sorted(
        (tick.get_loc(), tick.label1.get_text())
        for tick in ticks
        if tick.label1.get_text() and low <= tick.get_loc() <= high
    )


@pytest.mark.parametrize("unit", [1, 1e-20])
@pytest.mark.parametrize("ends", [(0.82, 1.85), (1.05, 1.9), (5, 5.0001), (1.1, 5.5), (2, 900)])
def test_a_logarithmic_axis_has_numbers_in_both_its_halves(ends, unit):
    _, axes = canvas.single()
    axes.semilogy(np.multiply(ends, unit))
    canvas.label_logarithmic_axes(axes)
    places, texts = zip(*labelled(axes.yaxis), strict=True)
    assert places[0] < unit * np.sqrt(np.prod(ends)) < places[-1]
    assert len(set(texts)) == len(texts)


def test_an_energy_of_some_hundreds_is_labelled_plainly():
    _, axes = canvas.single()
    axes.semilogy([90, 420])
    canvas.label_logarithmic_axes(axes)
    assert (pytest.approx(300), "300") in labelled(axes.yaxis)


@pytest.mark.parametrize("unit", [1, 1e-18])
def test_one_steady_domain_is_counted_in_whole_numbers_and_measured_from_zero(tmp_path, unit):
    run = finished(tmp_path, 2)
    row = {"volume_fraction": 0.5, "interface_area": 4, "domains": 1, "euler_characteristic": 1}
    rows = [row | {"time": t, "mean_domain_radius": unit * (1 + t / 1000)} for t in (1, 2)]
    study = SimpleNamespace(rows=rows, snapshots=[SimpleNamespace(volumes=np.array([3.0 * unit]))])
    figure = shapes.morphology([[run]], {run.path: study})
    _, interface, domains, euler, radius, sizes = figure.axes
    assert interface.get_ylabel() == "interface length"
    for axes in (domains, euler, sizes):
        assert [text for _, text in labelled(axes.yaxis)] == ["0", "1"]
    assert radius.get_ylim() == (0, pytest.approx(1.05 * unit, rel=0.01, abs=0))
    assert sizes.get_xlim()[1] == pytest.approx(3.15 * unit, abs=0)


def test_the_legend_of_a_convergence_study_covers_no_curve():
    rows = [{"points": n, "h_minus_1_error": 2.0**-n, "l2_error": 1.9**-n} for n in (8, 16, 32)]
    figure = studies.convergence(rows, 2)
    (axes,), (legend,) = figure.axes, figure.legends
    assert [text for _, text in labelled(axes.xaxis)] == ["8", "16", "32"]
    assert not legend.get_window_extent().overlaps(axes.get_window_extent())


def test_slices_have_x_across_and_y_up(tmp_path):
    run = finished(tmp_path, 3, {"initial.type": "formula", "initial.formula": "x/3 + y/9"})
    (image,) = fields.orthogonal_slices([run], 0).axes[0].images
    x, y, _ = run.coordinates
    np.testing.assert_allclose(image.get_array(), np.add.outer(y / 9, x / 3), atol=1e-15)
    assert image.origin == "lower"
    assert image.get_extent()[0] == pytest.approx(-1.4)


def test_only_what_is_drawn_is_read(tmp_path, monkeypatch):
    run, sizes, read = finished(tmp_path), [], Snapshot.read

    def counted(snapshot, index=()):
        values = read(snapshot, index)
        sizes.append(values.size)
        return values

    monkeypatch.setattr(Snapshot, "read", counted)
    monkeypatch.setattr(fields, "MOST_PIXELS", 7)
    monkeypatch.setattr(surfaces, "MOST_VOXELS", 5)
    fields.images([run], [0])
    surfaces.surfaces([run], [0])
    assert sizes == [7 * 6, 5 * 4 * 5]


@pytest.mark.parametrize("towards", [(0.5, -0.76, 0.41), (-0.2, 0.3, 0.93)], ids=str)
def test_rays_meet_a_sphere_where_they_should(towards):
    """It reaches beyond two faces of the box, and only what lies inside may be seen."""
    size, centre, towards = np.array([1, 0.8, 0.5]), np.array([0.5, 0.4, 0.25]), np.array(towards)
    spacing, towards = size / [50, 64, 40], towards / np.linalg.norm(towards)
    places = np.moveaxis(np.indices((51, 65, 41)), 0, -1) * spacing
    values = np.linalg.norm(places - centre, axis=-1) - 0.3
    sight = rays.look_at_zero(rays.Volume(values, np.zeros(3), spacing, size), towards, 0.01)

    offsets = (
        sight.corner + np.moveaxis(np.indices(sight.is_met.shape), 0, -1) @ sight.steps - centre
    )
    nearest = offsets - (offsets @ towards)[..., None] * towards
    with np.errstate(invalid="ignore"):
        reach = np.sqrt(0.3**2 - (nearest**2).sum(axis=-1))[..., None] * towards
    front, back = nearest + reach, nearest - reach
    hits = np.where(np.abs(front[..., 2:]) < 0.25, front, back)
    assert np.mean(sight.is_met != (np.abs(hits[..., 2]) < 0.25)) < 0.002
    errors = np.linalg.norm(sight.gradients - hits[sight.is_met] / 0.3, axis=1)
    assert np.mean(errors < 0.02) > 0.98


@pytest.mark.slow
def test_figures_are_drawn_side_by_side_and_long_work_shows_its_progress(tmp_path):
    finished(tmp_path / "a")
    impatient = "import parnch.cli.plot as plot; plot._QUIET_SECONDS = 0"
    status, output, errors = run_job(["plot", "a", "--movie"], tmp_path, prelude=impatient)
    assert status == 0, errors
    assert "drawing surface 3 of 3" in output
    assert "drawing frame 2 of 3" in output
    assert output.count("wrote") == len(list(tmp_path.glob("a/plots/*"))) == 8


def test_the_frame_of_a_structure_factor_ends_with_its_curves(tmp_path):
    smooth = {"initial.type": "formula", "initial.formula": "exp(cos(2*pi*x/2.6))/3"}
    run = finished(tmp_path / "a", [128, 8], smooth)
    axes = curves.scaled_structure_factors([[run]], [0.2]).axes[0]
    k, s = axes.lines[0].get_data()
    last_seen = k[s >= axes.get_ylim()[0]].max()
    assert last_seen < axes.get_xlim()[1] < 1.5 * last_seen < k.max() / 3
