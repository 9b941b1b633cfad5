"""The work array in a /dev/shm that is really small, in a mount namespace of its own."""

import mmap
import subprocess
import sys

import numpy as np
import pytest

import parnch
from parnch.engines.fused import workspace
from parnch.solver import memory
from support import finish, launcher, sets, small_case, solve, started, write_case


def with_shared_memory(megabytes, command, folder):
    """The status and the complaints of a command."""
    mount = f'mount -t tmpfs -o size={megabytes}m shm /dev/shm && exec "$@"'
    apart = ["unshare", "--mount", "sh", "-c", mount, "sh"]
    if subprocess.run([*apart, "true"], capture_output=True, check=False).returncode:
        pytest.skip("a mount namespace cannot be made here")
    # MPICH's transport UCX would take several MiB of it for each rank, and Open MPI 5 wants 16.
    sparing = {"UCX_TLS": "self,sysv", "OMPI_MCA_btl_sm_segment_size": str(2**22)}
    with started([*apart, *command], folder, sparing) as process:
        status, _, errors = finish(process)
    return status, errors


def words(folder, ranks, command, points):
    size = sets(domain__points=points, domain__size=points / 5, time__end=0.02, output="{}")
    return [*launcher(ranks), sys.executable, "-m", "parnch", command, write_case(folder), *size]


@pytest.mark.slow
@pytest.mark.parametrize(("megabytes", "fits"), [(24, True), (16, False)])
def test_a_run_asks_only_for_what_it_uses(tmp_path, megabytes, fits):
    """The work array of 128³ points has 18 MiB."""
    status, errors = with_shared_memory(megabytes, words(tmp_path, 2, "run", 128), tmp_path)
    assert status == 0, errors
    assert ("shared memory (/dev/shm) is too small" in errors) != fits


@pytest.mark.slow
def test_the_groups_of_a_sweep_do_not_count_the_same_room(tmp_path):
    """Each would fit alone, with its 4.7 MiB."""
    sweep = [*words(tmp_path, 8, "sweep", 80), "--vary=initial.seed=1..4", "--ranks-per-run=2"]
    status, errors = with_shared_memory(12, sweep, tmp_path)
    assert status == 0, errors


def test_pages_that_cannot_be_had_are_a_failure_and_no_bus_error(tmp_path):
    with (tmp_path / "pages").open("w+b") as file:
        file.write(b"\1" * 2**16)
        file.flush()
        pages = np.frombuffer(mmap.mmap(file.fileno(), 2**16), np.uint8)
        assert workspace._reserve(pages)
        assert not pages.any()
        file.truncate(2**14)
        assert not workspace._reserve(pages)


@pytest.mark.mpi
def test_the_second_copy_that_messages_need_is_counted(comm, monkeypatch):
    case, counted, estimate = small_case(), [], memory.bytes_per_rank
    monkeypatch.setattr(workspace, "_reserve", lambda pages: comm.rank == 0)
    monkeypatch.setattr(
        memory, "bytes_per_rank", lambda *a, **k: counted.append(estimate(*a, **k)) or counted[-1]
    )
    monkeypatch.setattr(memory, "available_memory", lambda: 1.01 * comm.size * counted[0])
    if comm.size == 1:
        assert solve(case, comm=comm).shape == case.grid.shape
    else:
        with pytest.raises(parnch.InputError, match="of memory on this node"):
            solve(case, comm=comm)
