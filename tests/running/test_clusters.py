"""What differs on a cluster: hosts, launchers, MPI components and paths."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import parnch
from hosts import two_hosts
from parnch.files import hdf5
from parnch.launcher import launched_as
from support import (
    LAYOUTS,
    descendants,
    finish,
    launcher,
    layout_id,
    run_job,
    sets,
    small_case,
    solve,
    started,
    wait_for,
    write_case,
)


@pytest.mark.slow
def test_a_run_across_two_hosts_survives_the_loss_of_one(tmp_path):
    changes = {"domain.points": [21, 20, 19], "domain.size": 4, "time.tolerance": 1e-4}
    changes |= {"time.end": 10, "checkpoint.every": 1, "output.snapshots": {}}
    words = ["run", write_case(tmp_path), *sets(**changes)]
    assert run_job([*words, "--out=alone"], tmp_path)[0] == 0
    with two_hosts(tmp_path) as hosts:
        command = [*hosts.launcher(), sys.executable, "-m", "parnch", *words, "--out=across"]
        with started(command, tmp_path) as process:
            wait_for(lambda: len(list(tmp_path.glob("across/checkpoints/*.h5"))) > 1, process)
            for pid in set(hosts.processes(1)) & set(descendants(process.pid)):
                os.kill(pid, signal.SIGKILL)
            status, output, _ = finish(process)
        assert "finished" not in output
        assert status != 0 or MPI.get_vendor()[1] >= (5,)  # That mpirun exits with 0.
        with started(command, tmp_path) as process:
            status, output, errors = finish(process)
    assert status == 0, errors
    assert "resuming from" in output
    alone, across = (parnch.open_run(tmp_path / name) for name in ("alone", "across"))
    np.testing.assert_array_equal(across.snapshot(10), alone.snapshot(10))
    np.testing.assert_array_equal(across.diagnostics["dt"], alone.diagnostics["dt"])


@pytest.mark.slow
def test_pencils_send_no_more_between_hosts_than_slabs(tmp_path):
    """Three ranks a host need 2 x 3 pencils. On one host, 3 x 2 would suit this grid as well."""
    changes = {"domain.points": [94, 48, 48], "domain.size": 8, "output.snapshots": {}}
    words, sent = ["run", write_case(tmp_path), *sets(**changes)], {}
    with two_hosts(tmp_path) as hosts:
        for kind in ("slab", "pencil"):
            before = hosts.bytes_on_the_link()
            command = [*hosts.launcher(3), sys.executable, "-m", "parnch", *words, f"--out={kind}"]
            with started([*command, f"--set=parallel.decomposition={kind}"], tmp_path) as process:
                status, output, errors = finish(process)
            assert status == 0, errors
            sent[kind] = hosts.bytes_on_the_link() - before
    assert "2 x 3 pencils" in output
    assert sent["pencil"] < 1.01 * sent["slab"]


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
def test_every_rank_syncs_before_a_file_takes_its_name(comm, shared, layout, monkeypatch):
    synced = []
    monkeypatch.setattr(hdf5, "sync", lambda path: synced.append(path.name))
    parnch.run(small_case(3, layout), shared, comm=comm, quiet=True)
    assert {".step_000000000020.h5.partial", ".u_000002.h5.partial"} <= set(synced)


@pytest.mark.mpi
@pytest.mark.parametrize("dimension", [2, 3])
def test_each_write_is_of_whole_rows(comm, shared, dimension, monkeypatch):
    """So that they are long, and need none of collective I/O's lists."""
    fill, whole = hdf5._fill, []

    def watched(file, name, blocks):
        for box, values in blocks:
            whole.append(values.shape[-1] == file[name].shape[-1])
            yield box, values

    monkeypatch.setattr(
        hdf5, "_fill", lambda f, streams: fill(f, {n: watched(f, n, b) for n, b in streams.items()})
    )
    case = small_case(dimension, {"parallel.decomposition": "pencil"})
    parnch.run(case, shared, comm=comm, quiet=True)
    assert whole and all(whole)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["ompio", "^ompio"])
def test_long_paths_and_colons(tmp_path, library):
    out = Path("T=1:30 " + "x" * 201, "y" * 200)
    words = ["run", write_case(tmp_path), "--out", out]
    for end in (0.1, 0.2):
        job = run_job(words + sets(time__end=end), tmp_path, ranks=2, env={"OMPI_MCA_io": library})
        assert job[0] == 0, job
    np.testing.assert_allclose(
        parnch.open_run(tmp_path / out).snapshot(), solve(small_case()), rtol=0, atol=1e-14
    )


@pytest.mark.slow
@pytest.mark.parametrize("component", ["ucx", "rdma"])
def test_an_mpi_without_shared_windows_falls_back(tmp_path, component):
    words, env = ["run", write_case(tmp_path)], {"OMPI_MCA_osc": component}
    status, _, errors = run_job(words, tmp_path, ranks=2, env=env)
    assert status == 0, errors
    name, version = MPI.get_vendor()
    if name == "Open MPI" and version < (5,):
        assert errors.count("no shared memory windows") == 1


@pytest.mark.parametrize(
    ("program", "level"),
    [
        ("import parnch; parnch.Simulation", MPI.THREAD_FUNNELED),
        ("from parnch import run", MPI.THREAD_FUNNELED),
        ("import parnch.cli.main as m; m.main(['run', 'nothing'])", MPI.THREAD_FUNNELED),
        ("import parnch; from mpi4py import MPI; parnch.run", MPI.THREAD_MULTIPLE),
    ],
)
def test_mpi_is_asked_for_no_more_threading_than_is_used(program, level):
    program += "; from mpi4py import MPI; print(MPI.Query_thread())"
    with started([sys.executable, "-c", program], ".") as process:
        assert int(finish(process)[1]) == level


def test_each_task_of_a_launcher_does_its_own_serial_command(tmp_path):
    parnch.run(small_case(1), tmp_path / "run0", quiet=True)
    parnch.run(small_case(2), tmp_path / "run1", quiet=True)
    script = '"$0" -m parnch info run${OMPI_COMM_WORLD_RANK:-$PMI_RANK}'
    with started([*launcher(2), "bash", "-c", script, sys.executable], tmp_path) as process:
        output = finish(process)[1]
    assert "run0: 31 points" in output
    assert "run1: 15 x 14 points" in output


def test_an_interactive_slurm_shell_is_one_process(cli, tmp_path, monkeypatch):
    for name, value in {"PROCID": "0", "STEP_NUM_TASKS": "2", "PTY_PORT": "4000"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert cli("run", write_case(tmp_path))[0] == 0
    assert "must hold {ranks}" in cli("scaling", "--ranks=1", "--launcher=srun")[2]


def test_output_that_cannot_fit_is_refused_before_the_start(cli, tmp_path):
    endless = sets(time__end=1e9, output__snapshots__every=1, domain__points=64)
    status, _, errors = cli("run", write_case(tmp_path), *endless)
    assert status == 1
    assert "1000000001 snapshots of 2.11 MB" in errors
    assert not (tmp_path / "runs").exists()


def test_an_srun_that_is_typed_in_an_interactive_job_is_a_launch(monkeypatch):
    for name, value in {"PROCID": "1", "STEP_NUM_TASKS": "2", "PTY_PORT": "4000"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setenv("PMIX_RANK", "1")
    assert launched_as() == (1, 2)


@pytest.mark.mpi
def test_a_write_makes_no_side_files(comm, shared, monkeypatch):
    fill, seen = hdf5._fill, set()

    def watched(file, streams):
        seen.update(path.name for path in Path().glob("*.partial?*"))
        return fill(file, streams)

    monkeypatch.setattr(hdf5, "_fill", watched)
    assert parnch.run(small_case(), shared, comm=comm, quiet=True).finished
    assert not seen
