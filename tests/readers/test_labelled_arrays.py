"""NetCDF, MATLAB and HDF5 files, as their own libraries write them."""

import struct

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray

import parnch
from parnch.ranks import on_root
from support import read_data, small_case, solve

FIELD = np.random.default_rng(0).uniform(-0.5, 0.5, (9, 11, 13))
PLANE = FIELD[0]
ARRAY = xarray.DataArray(
    FIELD, {name: 0.2 * np.arange(n) for name, n in zip("zyx", FIELD.shape, strict=True)}, name="c"
)
FORMATS = [
    {"engine": "scipy"},
    {"engine": "h5netcdf"},
    {"engine": "netcdf4"},
    {"engine": "netcdf4", "format": "NETCDF3_64BIT_DATA"},
]
each_format = pytest.mark.parametrize("kind", FORMATS, ids=lambda each: " ".join(each.values()))


def start_from(path, dimension=3, **options):
    points = list(FIELD.shape[::-1][:dimension])
    changes = {"initial": {"type": "file", "path": path}, "domain.size": np.multiply(points, 0.2)}
    return solve(small_case(points, changes), 0, **options)


@pytest.mark.mpi
@each_format
def test_axes_are_turned_and_values_unpacked(comm, shared, kind):
    turned = ARRAY.isel(y=slice(None, None, -1)).transpose("x", "z", "y").expand_dims(time=[5.0])
    packing = {"dtype": "int16", "scale_factor": 2e-5, "add_offset": 0.1, "_FillValue": -32768}
    on_root(comm, lambda: turned.to_netcdf(shared / "a.nc", encoding={"c": packing}, **kind))
    np.testing.assert_allclose(start_from(shared / "a.nc", comm=comm), FIELD, rtol=0, atol=1.01e-5)


@each_format
def test_axes_are_known_by_usual_names_and_by_their_attribute(tmp_path, kind):
    plane = ARRAY.isel(z=0, drop=True).T.rename(x="lon", y="row")
    plane.row.attrs["axis"] = "Y"
    plane.lon.attrs["bounds"] = "lon_bounds"
    bounds = ("lon", "side"), np.zeros((13, 2))
    plane.to_dataset().assign(lon_bounds=bounds).to_netcdf(tmp_path / "a.nc", **kind)
    np.testing.assert_array_equal(read_data(tmp_path / "a.nc"), PLANE)


@pytest.mark.mpi
@each_format
@pytest.mark.parametrize(
    "encoding", [{"_FillValue": -9.0}, {}, {"_FillValue": None, "missing_value": 0.75}], ids=str
)
def test_missing_points_are_counted(comm, shared, kind, encoding):
    holed = ARRAY.where((ARRAY.x > 0) | (ARRAY.y > 0.3))
    on_root(comm, lambda: holed.to_netcdf(shared / "a.nc", encoding={"c": encoding}, **kind))
    with pytest.raises(parnch.InputError, match="marks 18 of its 1287 points as missing"):
        start_from(shared / "a.nc", comm=comm)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_points_never_written_or_out_of_range_are_missing(tmp_path, kind):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        file.createDimension("y", 11)
        file.createDimension("x", 13)
        u = file.createVariable("u", "f4", ("y", "x"))
        u[:10], u[0, 0], u.valid_min = PLANE[:10], -3, -1.0
    with pytest.raises(parnch.InputError, match="marks 14 of its 143 points"):
        start_from(tmp_path / "a.nc", 2)


@each_format
def test_uneven_coordinates_are_refused(tmp_path, kind):
    ARRAY.assign_coords(y=ARRAY.y**2).to_netcdf(tmp_path / "a.nc", **kind)
    with pytest.raises(parnch.InputError, match="unevenly spaced values of y"):
        start_from(tmp_path / "a.nc")


@each_format
def test_a_time_of_our_own_dataset_is_a_start(tmp_path, kind):
    parnch.run(small_case(2), tmp_path / "run", quiet=True)
    run = parnch.open_run(tmp_path / "run")
    run.to_xarray().to_netcdf(path := tmp_path / "a.nc", **kind)
    for dataset, time in [("time 1", 0.1), ("u, t=-1", 0.2), ("0", 0)]:
        np.testing.assert_array_equal(read_data(path, dataset), run.snapshot(time))
    for dimension in (2, 3):
        with pytest.raises(parnch.InputError, match=r'"time 1" \(at 0.1\), "time 2" \(at 0.2\)'):
            read_data(path, None, dimension)


def matlab_string(name):
    """A variable of the class `string`, which only MATLAB writes: an opaque object."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    handle = element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    reference = matrix(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), handle)
    return matrix(17, *(element(1, each) for each in (name, b"MCOS", b"string")), reference)


def test_a_matlab_string_beside_the_field_is_passed_over(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"phi": FIELD, "about": {"dx": 1}})
    path.write_bytes(path.read_bytes() + matlab_string(b"note") + matlab_string(b"unit"))
    np.testing.assert_array_equal(read_data(path, None, 3), FIELD)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values, kind in [
            ("phi", FIELD.T, "double"),
            ("note", np.ones((6, 1), "u4"), "string"),
            ("unit", np.ones((4, 1), "u2"), "char"),
            ("#refs#/a", np.ones(8), "uint64"),
        ]:
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_(kind)
    np.testing.assert_array_equal(read_data(path, None, 3), FIELD)


def test_links_are_followed(tmp_path):
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["far"] = -PLANE
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["steps/7/c"] = PLANE
        for name, target in [("last", "/steps/7"), ("steps/up", "/"), ("gone", "/nowhere")]:
            file[name] = h5py.SoftLink(target)
    for dataset in (None, "last/c", "/steps/7/c"):
        np.testing.assert_array_equal(read_data(path, dataset), PLANE)
    with h5py.File(path, "a") as file:
        file["u"] = h5py.ExternalLink("b.h5", "far")
    np.testing.assert_array_equal(read_data(path), -PLANE)
    with pytest.raises(parnch.InputError, match=r'no dataset "first/c".*last/c'):
        read_data(path, "first/c")
