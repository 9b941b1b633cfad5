import os
from dataclasses import replace
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import xarray

import parnch
from parnch.storage import xdmf
from support import job, read_xdmf, sets, small_case, wait_for, write_case

RAMP = {2: "0.1*x + 0.03*y", 3: "0.1*x + 0.03*y + 0.007*z"}


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_vtk_reads_a_moved_run_with_x_along_x(tmp_path, dimension, precision):
    origin = [1, -2, 5][:dimension]
    changes = {"initial.type": "formula", "initial.formula": RAMP[dimension]}
    case = small_case(dimension, changes | {"domain.origin": origin, "output.precision": precision})
    parnch.run(case, tmp_path / "first", quiet=True)
    path = (tmp_path / "first").rename(tmp_path / "R&D <café> run")

    times, positions, u = read_xdmf(path, 0)
    assert times == (0, 0.1, 0.2)
    assert u.dtype == precision
    np.testing.assert_allclose(u, positions @ [0.1, 0.03, 0.007], atol=1e-7)
    np.testing.assert_allclose(positions[0, :dimension], origin)
    np.testing.assert_allclose(positions[1] - positions[0], [case.grid.spacing[0], 0, 0])
    np.testing.assert_array_equal(
        read_xdmf(path, 0.1)[2], parnch.open_run(path).snapshot(0.1).ravel()
    )


@pytest.mark.slow
def test_a_live_run_can_be_read(tmp_path, cli):
    words = [
        "run",
        write_case(tmp_path),
        "--out=live",
        *sets(time__end=1e6, output__snapshots__every=3),
    ]
    with job(words, tmp_path, ranks=2) as process:
        wait_for((tmp_path / "live/snapshots/u_000002.h5").exists, process)
        times, _, u = read_xdmf(tmp_path / "live", 3)
        assert times[:2] == (0, 3)
        np.testing.assert_array_equal(u, parnch.open_run(tmp_path / "live").snapshot(3).ravel())
        status, output, _ = cli("info", "live")
        assert status == 0
        assert "running, as process" in output


def test_xarray_sees_named_coordinates(tmp_path):
    parnch.run(
        small_case(3, {"initial.type": "formula", "initial.formula": RAMP[3]}), tmp_path, quiet=True
    )
    with xarray.open_dataset(tmp_path / "snapshots/u_000000.h5", engine="h5netcdf") as data:
        assert data.u.dims == ("z", "y", "x")
        assert data.structure_factor.dims == ("k",)
        assert data.attrs["time"] == 0
        assert abs(data.u - (0.1 * data.x + 0.03 * data.y + 0.007 * data.z)).max() < 1e-15


def test_a_missing_time_names_those_there_are(tmp_path):
    parnch.run(small_case(), tmp_path, quiet=True)
    with pytest.raises(parnch.InputError, match=r"Choose from 0, 0\.1, 0\.2"):
        parnch.open_run(tmp_path).snapshot(0.15)


def test_an_adaptive_run_serves_only_the_time_that_was_asked_for(tmp_path):
    parnch.run(small_case(3, {"time.step": 1, "time.tolerance": 1e-3}), tmp_path, quiet=True)
    with pytest.raises(parnch.InputError, match=r"no snapshot at t = 0\.04"):
        parnch.open_run(tmp_path).snapshot(0.04)


def test_plot_says_which_time_it_drew(cli, tmp_path):
    parnch.run(small_case(1), tmp_path, quiet=True)
    assert "drawing t = 0.1, the step nearest to t = 0.104" in cli("plot", ".", "--times=0.104")[1]


@pytest.mark.parametrize("options", [{}, {"mode": "r+"}, {"locking": True}, {"locking": False}])
def test_a_snapshot_that_the_user_has_open_can_be_read(tmp_path, options):
    parnch.run(small_case(1), tmp_path, quiet=True)
    with h5py.File(tmp_path / "snapshots/u_000002.h5", **options) as file:
        np.testing.assert_array_equal(parnch.open_run(tmp_path).snapshot(), file["u"])


def test_vtk_reads_fields_with_greek_names(tmp_path):
    names = ["φ", "c_α", "c_β", "a"]
    parnch.run(small_case(2, {"fields": {name: {} for name in names}}), tmp_path, quiet=True)
    for name in names:
        expected = parnch.open_run(tmp_path).snapshot(0.1, field=name)
        np.testing.assert_array_equal(read_xdmf(tmp_path, 0.1, name)[2], expected.ravel())


@pytest.fixture
def snapshot(tmp_path):
    parnch.run(small_case(2), tmp_path, quiet=True)
    return parnch.open_run(tmp_path).snapshots[0]


def test_the_index_costs_no_more_for_each_snapshot_as_they_add_up(tmp_path, snapshot, monkeypatch):
    written, write, pwrite = [], xdmf.write_text, os.pwrite
    monkeypatch.setattr(xdmf, "write_text", lambda p, t: (written.append(len(t)), write(p, t)))
    monkeypatch.setattr(os, "pwrite", lambda f, d, at: written.append(len(d)) or pwrite(f, d, at))
    monkeypatch.setattr(os, "fsync", lambda file: None)
    index = xdmf.Index(path := tmp_path / "snapshots.xdmf", [])
    for time in range(2000):
        index.add(replace(snapshot, time=float(time)))
    assert read_xdmf(tmp_path, 0)[0] == tuple(range(2000))
    index.compact()
    assert sum(written) < 10 * path.stat().st_size


def test_the_index_is_valid_wherever_a_write_is_cut_off(tmp_path, snapshot, monkeypatch):
    index, pwrite, counts = xdmf.Index(path := tmp_path / "snapshots.xdmf", []), os.pwrite, []

    def in_pieces(file, data, at):
        """A write that stays within a word is never torn."""
        for start in range(0, len(data), 8):
            assert at % 8 == 0
            pwrite(file, data[start : start + 8], at + start)
            counts.append(len(ElementTree.parse(path).findall(".//Time")))
        return len(data)

    monkeypatch.setattr(os, "pwrite", in_pieces)
    for time in range(7):
        index.add(replace(snapshot, time=float(time)))
    assert counts == sorted(counts)
    assert len(counts) > 100
    path.unlink()
    index.add(replace(snapshot, time=7.0))
    assert read_xdmf(tmp_path, 0)[0] == tuple(range(8))
