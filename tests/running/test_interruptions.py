"""Ctrl-C, other signals, threads, and simulations that are never closed."""

import ctypes
import gc
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mpi4py import MPI

import parnch
from parnch.running import loop, runner, signals
from support import finish, launcher, run_job, small_case, solve, started, write_case


@pytest.mark.mpi
def test_ctrl_c_saves_and_then_ends_a_loop_over_runs(comm, shared, monkeypatch):
    checkpoint, case = loop.checkpoint, small_case()

    def interrupted(*arguments):
        if comm.rank == comm.size - 1:
            signal.raise_signal(signal.SIGINT)
        checkpoint(*arguments)

    monkeypatch.setattr(runner, "checkpoint", interrupted)
    with pytest.raises(KeyboardInterrupt):
        for name in "ab":
            parnch.run(case, shared / name, quiet=True)
    assert "stopped (SIGINT)" in (shared / "a/run.log").read_text()
    assert not (shared / "b").exists()
    monkeypatch.undo()
    assert parnch.run(case, shared / "a", quiet=True).finished


@pytest.mark.parametrize("ranks", [0, 2])
def test_ctrl_c_ends_a_slow_start_at_once(tmp_path, ranks):
    prelude = (
        "import signal, time, parnch.setup.loading as m\n"
        "m.load_case = lambda *a: (signal.raise_signal(signal.SIGINT), time.sleep(1000))"
    )
    status, _, errors = run_job(["run", write_case(tmp_path)], tmp_path, ranks, prelude=prelude)
    assert (status, "Traceback" in errors) == (130, False)
    assert not (tmp_path / "runs").exists()


def test_a_stop_signal_does_not_break_a_system_call():
    reader, writer = os.pipe()
    script = (
        f"sleep 0.3; kill -USR1 {os.getpid()}; sleep 0.2; echo x >/proc/{os.getpid()}/fd/{writer}"
    )
    with signals.catching():
        with signals.catching():
            pass  # An inner block must leave the handlers as it found them.
        with started(["sh", "-c", script], "."):
            assert ctypes.CDLL(None).read(reader, ctypes.create_string_buffer(1), 1) == 1
        assert signals.received() == signal.SIGUSR1
    os.close(reader)
    os.close(writer)


def test_simulations_in_several_threads_take_turns():
    def in_a_box(n):
        return solve(small_case([12 + n, 11], {"model.source": f"-u^{n + 1}/10"}))

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(in_a_box, range(6)))
    for n, u in enumerate(together):
        np.testing.assert_array_equal(u, in_a_box(n))


@pytest.mark.slow
def test_threads_on_several_ranks_end_the_job_with_a_message(tmp_path):
    script = """
import threading, time, parnch
from parnch import Simulation
case = parnch.load_case("quickstart", {"domain.points": 8, "domain.size": 1})
for _ in range(2):
    threading.Thread(target=lambda: (Simulation(case), time.sleep(100))).start()
"""
    with started([*launcher(2), sys.executable, "-c", script], tmp_path) as process:
        status, _, errors = finish(process)
    assert (status, "only one thread may run simulations" in errors) == (2, True)


@pytest.mark.mpi
def test_a_simulation_that_is_dropped_frees_its_communicators(comm):
    """MPI uses free handles again, though MPICH may be late with a few, however many were made."""

    def next_handles():
        made = [comm.Dup() for _ in range(100)]
        handles = {each.py2f() for each in made}
        for each in made:
            each.Free()
        return handles

    case, kept = small_case(), parnch.Simulation(small_case())
    parnch.Simulation(case).close()
    before, count = next_handles(), 20
    for _ in range(count):
        parnch.Simulation(case).advance(steps=1)
        gc.collect()
    parnch.Simulation(case).close()
    new = next_handles() - before
    assert len(new) < count / 2 if MPI.get_vendor()[0] == "MPICH" else not new
    with kept:
        kept.advance()
        np.testing.assert_array_equal(comm.bcast(kept.gather()), solve(case, comm=MPI.COMM_SELF))
