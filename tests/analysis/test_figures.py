import numpy as np
import pytest
from PIL import Image

import parnch
from parnch.analysis.figures import curves, fields
from parnch.storage.snapshots import Snapshot
from support import small_case

CURVES = {"energy", "length", "structure-factor", "structure-factor-scaled"}


def finished(path, dimension=3, changes=None):
    parnch.run(small_case(dimension, changes), path, quiet=True)
    return parnch.open_run(path)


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


def test_a_movie_of_one_frame_says_how_to_get_more(cli, tmp_path):
    finished(tmp_path / "a", 1, {"output.snapshots": {}})
    assert "output.snapshots = { per_decade" in cli("plot", "a", "--movie")[2]


def test_slices_have_x_across_and_y_up(tmp_path):
    run = finished(tmp_path, 3, {"initial.type": "formula", "initial.formula": "x/3 + y/9"})
    (image,) = fields.orthogonal_slices(run, 0).axes[0].images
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
    monkeypatch.setattr(fields, "MOST_VOXELS", 5)
    fields.images(run, [0])
    fields.surfaces(run, [0])
    assert sizes == [7 * 6, 5 * 4 * 5]
