import shutil

import h5py
import numpy as np
import pytest

import parnch
from parnch.files import hdf5
from parnch.files.checksum import MODULUS, checksum
from parnch.grid.box import whole
from parnch.ranks import on_root
from parnch.storage import checkpoints
from support import LAYOUTS, ROOT, layout_id, reference_solution, results, small_case, solve


def test_checksum_ignores_the_division_but_sees_order_and_every_bit():
    array = np.random.default_rng(0).normal(size=(4, 5, 12)).view(complex)
    shape, everything = array.shape, whole(array.shape)
    total = checksum(array, everything, shape)
    boxes = [
        (slice(0, 4), y, x) for y in (slice(0, 2), slice(2, 5)) for x in (slice(0, 1), slice(1, 6))
    ]
    assert sum(checksum(array[box].copy(), box, shape) for box in boxes) % MODULUS == total
    assert checksum(array[::-1].copy(), everything, shape) != total
    for bit in range(64):  # in two words, where a plain sum would let the top bit cancel
        flipped = array.copy()
        flipped.view(np.uint64)[1, 2, 3:5] ^= np.uint64(1 << bit)
        assert checksum(flipped, everything, shape) != total


def test_no_damaged_byte_changes_what_is_read_unnoticed(tmp_path):
    parnch.run(small_case(1), tmp_path, quiet=True)
    path = checkpoints.list_checkpoints(tmp_path / "checkpoints")[0]

    def content():
        header = checkpoints.verify(path)
        with h5py.File(path) as file:
            return header, [file[name][()].tobytes() for name in ("u_hat", "history")]

    original, expected, caught = path.read_bytes(), content(), 0
    for position in range(0, len(original), 7):
        damaged = bytearray(original)
        damaged[position] ^= 0x10
        path.write_bytes(damaged)
        try:
            assert content() == expected  # the byte was padding
        except checkpoints.DamagedError:
            caught += 1
    assert caught > 250


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::2], ids=layout_id)
def test_serial_h5py_writes_and_resumes_the_same_files(comm, shared, layout, monkeypatch, capsys):
    assert hdf5.is_parallel(), "the tests need h5py built with MPI; see scripts/setup"
    parnch.run(small_case(3, layout), shared / "collective", comm=comm, quiet=True)
    monkeypatch.setattr(hdf5, "is_parallel", lambda: False)
    parnch.run(small_case(3, layout | {"time.end": 0.1}), shared / "in turn", comm=comm, quiet=True)
    assert capsys.readouterr().err.count("For parallel I/O") == (comm.size > 1 and comm.rank == 0)
    parnch.run(small_case(3, layout), shared / "in turn", comm=comm, quiet=True)
    assert results(shared / "in turn") == results(shared / "collective")


@pytest.mark.mpi
def test_a_write_that_does_not_read_back_is_not_published(comm, shared, monkeypatch):
    real = hdf5.checksums_on_disk

    def after_corruption(path, *arguments):
        if comm.rank == 0:
            with h5py.File(path, "r+") as file:
                file["u_hat"][0, 0, 1] = 0
        comm.Barrier()
        return real(path, *arguments)

    monkeypatch.setattr(hdf5, "checksums_on_disk", after_corruption)
    with pytest.raises(parnch.ParnchError, match="did not read back"):
        parnch.run(small_case(), shared, comm=comm, quiet=True)
    assert not checkpoints.list_checkpoints(shared / "checkpoints")


@pytest.mark.mpi
def test_format_version_3_opens_and_resumes(comm, shared):
    """Single precision with a source, and a split that follows the field."""
    path = shared / "run"
    on_root(comm, lambda: shutil.copytree(ROOT / "tests/fixtures/format-3", path))
    longer = parnch.load_case(path / "case.toml", {"time.end": 0.2})
    parnch.run(longer, path, comm=comm, quiet=True)
    run = parnch.open_run(path)
    assert run.diagnostics["mean"][-1] == pytest.approx(0.1 + 0.1 * 0.18, abs=1e-8)
    for time in (0.1, 0.2):
        np.testing.assert_allclose(run.snapshot(time), solve(longer, time), atol=1e-5)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["format-2-source", "format-4"])
def test_a_mean_that_a_source_moves_goes_on_to_round_off(comm, shared, name):
    """Formats before 4 hold the history of that mean in another scale."""
    path = shared / "run"
    on_root(comm, lambda: shutil.copytree(ROOT / "tests/fixtures" / name, path))
    longer = parnch.load_case(path / "case.toml", {"time.end": 0.2})
    parnch.run(longer, path, comm=comm, quiet=True)
    run = parnch.open_run(path)
    for time in (0.1, 0.2):
        np.testing.assert_allclose(run.snapshot(time), solve(longer, time), rtol=0, atol=1e-14)


def test_a_run_of_format_2_that_passed_its_bounds_goes_on(tmp_path):
    """Its mobility is degenerate, so its history, and F beyond the bounds, have another form."""
    path = shutil.copytree(ROOT / "tests/fixtures/format-2-degenerate", tmp_path / "run")
    before = parnch.open_run(path).snapshot()
    assert np.abs(before).max() > 1
    parnch.run(parnch.load_case(path / "case.toml", {"time.end": 1.101}), path, quiet=True)
    change = parnch.open_run(path).snapshot() - before
    assert 0 < np.abs(change).max() < 0.01
    assert change.mean() == pytest.approx(0, abs=1e-15)


def test_the_command_that_made_a_run_of_format_2_still_knows_it(tmp_path):
    """Its case gave no κ, but was saved with the default as if it had."""
    path = shutil.copytree(ROOT / "tests/fixtures/format-2", tmp_path / "run")
    case = parnch.load_case(path / "case.toml", {"time.kappa": None})
    assert parnch.run(case, path, quiet=True).step == 810
    longer = parnch.load_case(case, {"time.end": 0.2})
    parnch.run(longer, path, quiet=True)
    np.testing.assert_allclose(parnch.open_run(path).snapshot(0.2), solve(longer), atol=1e-5)


@pytest.mark.mpi
def test_format_version_2_opens_and_resumes(comm, shared):
    """A film with adaptive steps, against the same run from its start."""
    path = shared / "run"
    on_root(comm, lambda: shutil.copytree(ROOT / "tests/fixtures/format-2", path))
    old = parnch.open_run(path)
    assert old.case.grid.walls == (False, False, True)
    with parnch.Simulation(old.case, comm) as simulation:
        for time in simulation.through([0, 0.05, 0.1]):
            u = comm.bcast(simulation.gather())
            assert time == 0.05 or np.abs(old.snapshot(time) - u).max() < 1e-5
    longer = parnch.load_case(old.case, {"time.end": 0.2})
    parnch.run(longer, path, comm=comm, quiet=True)
    np.testing.assert_allclose(parnch.open_run(path).snapshot(0.2), solve(longer), atol=1e-5)


@pytest.mark.mpi
def test_format_version_1_opens_and_resumes(comm, shared):
    path = shared / "run"
    if comm.rank == 0:
        shutil.copytree(ROOT / "tests/fixtures/format-1", path)
    comm.Barrier()
    old = parnch.open_run(path)
    assert old.times.tolist() == [0, 0.1]
    assert old.diagnostics["step"].tolist() == [0, 5, 10]
    expected = reference_solution(old.case, old.snapshot(0), [0.01] * 20)
    comm.Barrier()

    parnch.run(parnch.load_case(path / "case.toml", {"time.end": 0.2}), path, comm=comm, quiet=True)
    new = parnch.open_run(path)
    np.testing.assert_allclose(new.snapshot(0.2), expected, rtol=0, atol=1e-14)
    assert new.diagnostics["step"].tolist() == [0, 5, 10, 15, 20]
    np.testing.assert_array_equal(new.diagnostics["energy"][:3], old.diagnostics["energy"])
