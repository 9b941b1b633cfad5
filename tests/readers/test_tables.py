"""Tables of points, and data whose proportions say that they are no field."""

import tracemalloc

import numpy as np
import pandas
import pytest

import parnch
from support import read_data, small_case, solve

PLANE = np.random.default_rng(0).integers(-99, 100, (11, 13)) / 200
Y, X = np.indices(PLANE.shape).reshape(2, -1) * 0.2
POINTS = np.column_stack([X, Y, PLANE.ravel()])
COMSOL = "Model:  a.mph\nVersion:  COMSOL 6.1\nDimension:  2\nNodes:  143\nLength unit:  m\n"
FRAME = pandas.DataFrame({"x": X, "y": Y, "c": PLANE.ravel()})


def saved(header, values=POINTS, **options):
    return lambda path: np.savetxt(path, values, header=header, **options)


TABLES = {
    "savetxt": saved("x y u"),
    "savetxt with commas": saved("A title, with x and y\nx, y, u", delimiter=","),
    "COMSOL": saved(f"{COMSOL}X     Y     c (mol/m^3) @ t=1", comments="% "),
    "COMSOL with commas": saved(f"{COMSOL}x,y,c (1) @ t=1", comments="% ", delimiter=","),
    "Origin": saved(
        "X\tY\tConcentration\nµm\tµm\tmol/L\n\t\trun 3",
        comments="",
        delimiter="\t",
        encoding="utf-8",
    ),
    "units in the names": saved("x [nm]  y [nm]  u [-]"),
    "saved again with quotes": saved('"# x","y","u","note"', comments="", delimiter=","),
    "heights": saved("X,Y,Z", comments="", delimiter=","),
    "a plane of a volume": saved("x y z u", np.insert(POINTS, 2, 0.5, axis=1)),
    "a mesh's round-off": saved("x y u", POINTS + 1e-15 * np.outer(Y, [1, 0, 0])),
    "ParaView": saved(
        '"u","Points:0","Points:1","Points:2"',
        np.column_stack([POINTS[:, [2, 0, 1]], 0 * X]),
        comments="",
        delimiter=",",
    ),
    "text beside it": lambda path: FRAME.assign(phase="α", a="A1", b="no").to_csv(path),
    "labels of a matrix": lambda path: pandas.DataFrame(PLANE, list("abcdefghijk")).to_csv(
        path, header=False
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_gives_its_field(tmp_path, name):
    TABLES[name](tmp_path / "a.txt")
    np.testing.assert_array_equal(read_data(tmp_path / "a.txt"), PLANE)


def test_one_of_several_columns_is_chosen_by_name(tmp_path):
    saved("x y c (1) @ t=1 T (K) @ t=1", np.column_stack([POINTS, -POINTS[:, 2]]))(tmp_path / "a")
    np.testing.assert_array_equal(read_data(tmp_path / "a", "T"), -PLANE)
    with pytest.raises(parnch.InputError, match=r"one of: c, T"):
        read_data(tmp_path / "a")


def npy(values):
    return lambda path: np.save(path, values)


@pytest.mark.parametrize(
    ("write", "size", "complaint"),
    [
        (saved("x y", POINTS[:, :2]), [2.6, 2.2], "no column for the field"),
        (saved("", POINTS[:, :2]), [2.6, 2.2], "look like a table of points"),
        (saved(""), [2.6, 2.2], "name its columns in a first line such as x,y,u"),
        (saved("x y u", POINTS * [np.nan, 1, 1]), [2.6, 2.2], "coordinate that is not finite"),
        (saved("east north c"), [2.6, 2.2], "look like a table of points"),
        (npy(POINTS), [2.6, 2.2], "look like a table of points"),
        (npy(np.dstack([PLANE] * 3)), [2.6, 2.2, 1.8], "table of points or colours"),
        (npy(PLANE[:6].T), [2.6, 1.2], "with their axes in another order"),
        (saved("x y u"), [2.6, 2.2, 1.8], "vary along x and y, but the case has 3 axes"),
    ],
    ids=range(9),
)
def test_what_could_mean_something_else_is_refused(tmp_path, write, size, complaint):
    write(path := tmp_path / "a.npy")
    changes = {"initial": {"type": "file", "path": path}, "domain.size": size}
    with pytest.raises(parnch.InputError, match=complaint):
        solve(small_case([16, 14, 12][: len(size)], changes), 0)


@pytest.mark.parametrize(
    ("separator", "header"), [(",", ""), (" ", "a title"), ("\t", ""), (";", "")]
)
def test_a_plain_matrix_takes_little_more_memory_than_its_numbers(tmp_path, separator, header):
    values = np.random.default_rng(0).normal(size=(1500, 100))
    np.savetxt(path := tmp_path / "u.csv", values, delimiter=separator, header=header)
    read_data(path)
    tracemalloc.start()
    try:
        found, peak = read_data(path), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(found, values)
    assert peak < 3 * values.nbytes


def test_a_fault_far_down_a_plain_matrix_is_named(tmp_path):
    (path := tmp_path / "u.csv").write_text("1,2,3\n" * 100 + "1,2\n" + "1,2,3\n" * 20)
    with pytest.raises(parnch.InputError, match="line 101: it has 2 values"):
        read_data(path)
