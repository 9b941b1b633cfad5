import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.signal import resample

import parnch
from parnch.ranks import on_root
from support import LAYOUTS, layout_id, small_case, solve

pytestmark = pytest.mark.mpi

FIELD = np.random.default_rng(3).uniform(-1, 1, (9, 11, 13))


def from_file(path, changes=None, points=3):
    return small_case(points, {"initial.type": "file", "initial.path": path} | (changes or {}))


@pytest.mark.parametrize("layout", LAYOUTS, ids=layout_id)
def test_a_seed_gives_one_field_on_every_layout(comm, layout):
    draws = np.random.Generator(np.random.PCG64(7)).uniform(-0.4, 0.4, FIELD.shape)
    u = solve(small_case(3, layout | {"initial.seed": 7}), 0, comm)
    np.testing.assert_allclose(u, draws - draws.mean() + 0.1, rtol=0, atol=1e-15)


def test_formula_callable_and_array(comm):
    z, y, x = np.ix_(*(1 + size * np.arange(n) / n for size, n in [(1.9, 9), (2.1, 11), (2.6, 13)]))
    expected, seen = np.sin(x) * y / z, []

    def function(x, y, z):
        seen.append(np.broadcast(x, y, z).size)
        return np.sin(x) * y / z

    for kind, value in [("formula", "sin(x)*y/z"), ("formula", function), ("array", expected)]:
        case = small_case(3, {"domain.origin": 1, "initial.type": kind, f"initial.{kind}": value})
        np.testing.assert_allclose(solve(case, 0, comm), expected, rtol=0, atol=1e-14)
    assert comm.allreduce(sum(seen)) == expected.size


@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
@pytest.mark.parametrize("dtype", ["<f8", ">f4", "f2", "i2", "bool"])
def test_files_of_any_type_and_order(comm, shared, dtype, layout):
    array = (2 * FIELD).astype(dtype)
    if comm.rank == 0:
        np.save(shared / "fortran é.npy", np.asfortranarray(array))
        with h5py.File(shared / "field.h5", "w") as file:
            file["group/c"] = array
    comm.Barrier()
    for name in ("fortran é.npy", "field.h5"):
        u = solve(from_file(shared / name, layout), 0, comm)
        np.testing.assert_allclose(u, array.astype(float), rtol=0, atol=1e-14)


@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ([12, 10, 8], [24, 15, 13]),
        ([17, 16, 15], [13, 16, 9]),
        ([4, 3, 2], [12, 10, 9]),
        ([12, 10], [19, 20]),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the grid does not resolve")
def test_a_snapshot_is_interpolated_spectrally(comm, shared, old, new, layout):

    on_root(comm, lambda: parnch.run(small_case(old), shared, comm=MPI.COMM_SELF, quiet=True))
    expected = parnch.open_run(shared).snapshot(0)
    for axis, count in enumerate(new[::-1]):
        expected = resample(expected, count, axis=axis)
    u = solve(from_file(shared / "snapshots/u_000000.h5", layout, new), 0, comm)
    np.testing.assert_allclose(u, expected, rtol=0, atol=1e-14)


def _with_nan():
    spoilt = FIELD.copy()
    spoilt[8, 10, 0] = np.nan
    return spoilt


@pytest.mark.parametrize(
    ("array", "complaint"),
    [
        (FIELD.T, r"shape \(13, 11, 9\).*needs \(9, 11, 13\).*Transpose"),
        (FIELD + 1j, "complex128"),
        (_with_nan(), "is nan at x = -1.3, y = 0.859091, z = 0.738889"),
        (np.array([{}]), "cannot be read"),
    ],
)
def test_bad_files_are_refused_on_every_rank(comm, shared, array, complaint):
    on_root(comm, lambda: np.save(shared / "bad.npy", array))
    with pytest.raises(parnch.InputError, match=complaint):
        parnch.Simulation(from_file(shared / "bad.npy"), comm)
