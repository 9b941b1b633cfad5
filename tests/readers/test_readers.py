"""Users' data, written by the real libraries."""

import numpy as np
import pandas
import pytest
import scipy.io
import tifffile
from PIL import Image

import parnch
from parnch.ranks import on_root
from parnch.readers import images
from support import LAYOUTS, layout_id, sets, small_case, solve, write_case

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve")
STACK = np.random.default_rng(0).integers(0, 256, (9, 11, 13)).astype(np.uint8)
STACK[:, 0, :2] = 0, 255
PLANE = STACK[0]
MATRIX = "\n".join(",".join(f"{value}.0" for value in row) for row in PLANE)


def case(path, points, changes=None):
    setup = {"initial.type": "file", "initial.path": path, "initial.rescale": True}
    return small_case(
        points, setup | {"domain.size": [2.6, 2.2, 1.8][: len(points)]} | (changes or {})
    )


def save_pages(path):
    path.mkdir()
    for number, page in enumerate(STACK):
        Image.fromarray(page[::-1]).save(path / f"slice {5 + number}.png")


def save_turned(path):
    (exif := Image.Exif())[274] = 6
    Image.fromarray(np.rot90(PLANE[::-1])).save(path, exif=exif)


def save_points(path):
    y, x = np.indices(PLANE.shape).reshape(2, -1) * 0.2
    pandas.DataFrame({"c": PLANE.ravel(), "Y": y, "X": x}).sample(frac=1).to_csv(path, index=False)


WRITERS = {
    "grey.png": (PLANE, lambda p: Image.fromarray(PLANE[::-1]).save(p)),
    "colour.PNG": (PLANE, lambda p: Image.fromarray(PLANE[::-1]).convert("RGBA").save(p)),
    "palette.png": (PLANE, lambda p: Image.fromarray(PLANE[::-1]).quantize().save(p)),
    "deep.png": (PLANE, lambda p: Image.fromarray(PLANE[::-1] * np.uint16(200)).save(p)),
    "turned.png": (PLANE, save_turned),
    "packed.tif": (PLANE, lambda p: Image.fromarray(PLANE[::-1]).save(p, compression="tiff_lzw")),
    "negative.tif": (
        PLANE,
        lambda p: tifffile.imwrite(p, 255 - PLANE[::-1], photometric="miniswhite"),
    ),
    "stack.tif": (STACK, lambda p: tifffile.imwrite(p, STACK[:, ::-1], imagej=True)),
    "double.tif": (STACK, lambda p: tifffile.imwrite(p, STACK[:, ::-1] / 7)),
    "pages": (STACK, save_pages),
    "old.mat": (STACK, lambda p: scipy.io.savemat(p, {"phi": STACK, "dx": 0.1, "note": "text"})),
    "vector.mat": (PLANE[0], lambda p: scipy.io.savemat(p, {"phi": PLANE[0]})),
    "packed.npz": (STACK, lambda p: np.savez_compressed(p, c=STACK, dt=0.1)),
    "numpy.txt": (PLANE, lambda p: np.savetxt(p, PLANE, header="a, title")),
    "column.dat": (PLANE[0], lambda p: np.savetxt(p, PLANE[0])),
    "pandas.csv": (PLANE, lambda p: pandas.DataFrame(PLANE).to_csv(p)),
    "points.csv": (PLANE, save_points),
    "excel.csv": (
        PLANE,
        lambda p: p.write_text(
            f"Run 3, café\n\n{MATRIX.replace(',', ';').replace('.', ',')}\n;;\n", "utf-16"
        ),
    ),
}


@pytest.mark.mpi
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_field(comm, shared, name):
    expected, write = WRITERS[name]
    on_root(comm, lambda: write(shared / name))
    ours = case(shared / name, list(expected.shape[::-1]), {"parallel.decomposition": "pencil"})
    u = solve(ours, 0, comm) if expected.ndim > 1 else solve(ours, 0)
    np.testing.assert_allclose(u, expected / 127.5 - 1, rtol=0, atol=1e-14)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::4], ids=layout_id)
@pytest.mark.parametrize("name", ["stack.tif", "old.mat"])
@pytest.mark.parametrize("points", [[30, 23, 20], [10, 7, 6]], ids=str)
def test_sharp_data_do_not_ring_and_keep_their_mean(comm, shared, name, points, layout):
    on_root(comm, lambda: WRITERS[name][1](shared / name))
    u = solve(case(shared / name, points, layout), 0, comm)
    np.testing.assert_array_equal(u, solve(case(shared / name, points), 0))
    assert np.abs(u).max() < 1 + 1e-14
    assert u.mean() == pytest.approx(
        STACK.mean() / 127.5 - 1, abs=1e-14 if points[0] < 13 else 0.01
    )


def test_resampling_moves_nothing(tmp_path):
    """An array's values are at the points, and an image's fill the cells."""
    x, y = np.arange(260) / 260, np.arange(220)[:, None] / 220
    np.save(tmp_path / "wave.npy", np.sin(2 * np.pi * (x + y)))
    for nx, ny in [(130, 110), (390, 330)]:
        expected = np.sin(2 * np.pi * (np.arange(nx) / nx + np.arange(ny)[:, None] / ny))
        np.testing.assert_allclose(
            solve(case(tmp_path / "wave.npy", [nx, ny]), 0), expected, atol=4e-4
        )
    Image.fromarray(np.kron(PLANE[::-1], np.ones((3, 3), np.uint8))).save(tmp_path / "large.png")
    np.testing.assert_allclose(
        solve(case(tmp_path / "large.png", [13, 11]), 0), PLANE / 127.5 - 1, atol=1e-14
    )


def test_an_image_is_plotted_as_a_viewer_shows_it_and_the_log_says_what_was_done(cli, tmp_path):
    picture = np.zeros((40, 60), np.uint8)
    picture[:10, :20] = 255  # at the top left
    Image.fromarray(picture).save(tmp_path / "a.png")
    setup = sets(
        initial__type="file", initial__path="a.png", domain__points="30,20", domain__size="[3 2]"
    )
    words = ["run", write_case(tmp_path), *setup]
    assert "Set initial.rescale = true" in cli(*words)[2]
    assert cli(*words, *sets(initial__rescale="true"))[0] == 0
    log = (tmp_path / "runs/small/run.log").read_text()
    assert all(
        text in log for text in ("60 x 40 values", "rescaled 0 to 255", "resampled it to 30 x 20")
    )
    figure = parnch.open_run("runs/small").plot(times=0)
    figure.savefig("drawn.png")
    drawn, box = np.asarray(Image.open("drawn.png")).astype(int), figure.axes[0].get_window_extent()
    corners = [
        drawn[len(drawn) - int(y), int(x)]
        for y in (box.y1 - 9, box.y0 + 9)
        for x in (box.x0 + 9, box.x1 - 9)
    ]
    assert [pixel[0] > pixel[2] for pixel in corners] == [True, False, False, False]


@pytest.mark.mpi
def test_a_rank_reads_only_its_own_pages(comm, shared, monkeypatch):
    on_root(comm, lambda: WRITERS["stack.tif"][1](shared / "a.tif"))
    pages, read = [], images.Images.read
    monkeypatch.setattr(
        images.Images, "read", lambda data, box: (pages.append(box[0]), read(data, box))[1]
    )
    changes = {
        "initial.rescale": False,
        "potential.wells": [0, 255],
        "potential.coefficient": 1e-5,
        "parallel.decomposition": "slab",
    }
    solve(case(shared / "a.tif", [13, 11, 9], changes), 0, comm)
    assert comm.allreduce(sum(span.stop - span.start for span in pages)) == 9


@pytest.mark.parametrize(
    ("text", "points", "complaint"),
    [
        (
            MATRIX.replace("\n", "\n1,2\n", 1),
            [13, 11],
            "line 2: it has 2 values, and line 1 has 13",
        ),
        (MATRIX.replace("255.0", "n/a", 1), [13, 11], 'line 1: "n/a" is not a number'),
        ("#DIV/0!,1,2,3\n4,5,6,7\n8,9,1,2", [4, 3], 'line 1: "#DIV/0!" is not a number'),
        ("0,5\n0,25\n1,0", [3], "decimal mark"),
        ("x,y,u\n0,0,1\n1,0,2\n0,1,3", [4, 4], "do not fill"),
        ("1 1\n1 1", [4, 4], "needs data that vary"),
        ("Dear reader", [4, 4], "no rows of numbers"),
        (MATRIX, [13, 11, 9], r"has the shape \(11, 13\)"),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_is_named(tmp_path, text, points, complaint):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(parnch.InputError, match=complaint):
        solve(case(tmp_path / "a.csv", points), 0)


def test_other_proportions_are_warned_of(tmp_path):
    np.save(tmp_path / "a.npy", PLANE[:5])
    with pytest.warns(parnch.ParnchWarning, match=r"stretched by a factor of 2\.2"):
        solve(case(tmp_path / "a.npy", [13, 11]), 0)
