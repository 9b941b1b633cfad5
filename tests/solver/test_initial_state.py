import h5py
import numpy as np
import pytest
import xarray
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
        ([20, 20], [10, 10]),
        ([17, 16, 12], [12, 10, 8]),
        ([16, 7, 12], [12, 10, 12]),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the grid does not resolve")
def test_a_snapshot_is_interpolated_spectrally(comm, shared, old, new, layout):

    on_root(comm, lambda: parnch.run(small_case(old), shared, comm=MPI.COMM_SELF, quiet=True))
    expected = parnch.open_run(shared).snapshot(0)
    for axis, count in enumerate(new[::-1]):
        expected = resample(expected, count, axis=axis)
    with parnch.Simulation(from_file(shared / "snapshots/u_000000.h5", layout, new), comm) as run:
        np.testing.assert_allclose(comm.bcast(run.gather()), expected, rtol=0, atol=1e-14)
        array = small_case(new, {"initial.type": "array", "initial.array": expected})
        with parnch.Simulation(array, comm) as same:  # nothing is held that the field lacks
            assert run.energy() == pytest.approx(same.energy(), rel=1e-13)


@pytest.mark.parametrize("change", [{"domain.size": 2.6}, {"domain.origin": 0}], ids=str)
@pytest.mark.parametrize("points", [[15, 14], [16, 16]], ids=str)
def test_a_snapshot_of_another_box_is_refused(comm, shared, change, points):
    parnch.run(small_case(2), shared, comm=comm, quiet=True)
    with pytest.raises(parnch.InputError, match=f"{next(iter(change))} = .*Only the resolution"):
        parnch.Simulation(from_file(shared / "snapshots/u_000000.h5", change, points), comm)


def test_files_that_name_their_order_are_turned(comm, shared):
    cube = FIELD[:, :9, :9]
    if comm.rank == 0:
        with h5py.File(shared / "matlab.mat", "w", userblock_size=512) as file:
            file["u"] = cube.T
            file["u"].attrs["MATLAB_class"] = np.bytes_("double")
        labelled = xarray.DataArray(cube, dims=tuple("zyx"), name="u").transpose("y", "x", "z")
        labelled.to_netcdf(shared / "labelled.nc", engine="h5netcdf")
    comm.Barrier()
    for name in ("matlab.mat", "labelled.nc"):
        u = solve(from_file(shared / name, {"domain.size": 2}, [9, 9, 9]), 0, comm)
        np.testing.assert_allclose(u, cube, rtol=0, atol=1e-14)


def test_a_field_that_does_not_suit_the_potential_is_blamed():
    with pytest.warns(parnch.ParnchWarning, match=r"inside one phase.*initial\.mean.*at 0\.5"):
        solve(
            small_case(
                2,
                {
                    "potential.wells": [0, 1],
                    "initial.mean": 0,
                    "initial.amplitude": 0.1,
                    "model.epsilon": 0.2,
                },
            ),
            0,
        )
    grey = {"initial.type": "array", "initial.array": 255 * (FIELD > 0)}
    with pytest.raises(parnch.InputError, match=r"lies in \[.*255\].*phases.*-1 and 1"):
        solve(small_case(3, grey))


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
