"""Real jobs under mpirun: killed, signalled, and failing."""

import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest
from mpi4py import MPI

import parnch
from parnch.storage.checkpoints import list_checkpoints, verify
from support import (
    ROOT,
    descendants,
    fingerprint,
    finish,
    job,
    kill,
    launcher,
    messages,
    results,
    run_job,
    sets,
    small_case,
    solve,
    started,
    wait_for,
    write_case,
)

ENDLESS = sets(time__end=1e6, output__snapshots="{}", output__diagnostics="{every=1}")
# After it has forwarded a signal, this launcher may lose any program's status (pmodels/mpich#5930).
LOSES_STATUS = MPI.get_vendor()[0] == "MPICH" and MPI.get_vendor()[1] < (4, 1)


@pytest.fixture
def words(tmp_path):
    return ["run", write_case(tmp_path), "--out", "R&D café/out"]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "R&D café/out"


def is_under_way(out):
    return lambda: (
        (out / "diagnostics.csv").exists() and len(parnch.open_run(out).diagnostics["time"]) > 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("stepping", [[], sets(time__tolerance=1e-3)], ids=["fixed", "adaptive"])
def test_kills_in_the_middle_of_writing_lose_nothing(tmp_path, words, out, stepping):
    words += [*sets(time__end=2.4, checkpoint__every=0.23), *stepping]
    assert run_job([*words, "--out=unbroken"], tmp_path, ranks=2)[0] == 0
    moments = [".step_000000000000*", ".u_000002*", ".step_*", ".u_00002*"]
    for moment in moments:
        stale = set(out.glob("*/.*.partial"))
        with job(words, tmp_path, ranks=2) as process:
            wait_for(lambda m=moment, s=stale: set(out.glob(f"*/{m}.partial")) - s, process)
            kill(process)
            assert finish(process)[0] == -signal.SIGKILL
    assert run_job(words, tmp_path, ranks=2)[0] == 0
    assert results(out) == results(tmp_path / "unbroken")
    assert not list(out.rglob(".*"))


def _signal_a_rank(number):
    return lambda process, out: os.kill(descendants(process.pid)[-1], number)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reason", "request_stop"),
    [
        ("SIGUSR1", lambda process, out: process.send_signal(signal.SIGUSR1)),
        ("SIGTERM", _signal_a_rank(signal.SIGTERM)),
        ("SIGINT", _signal_a_rank(signal.SIGINT)),
        ("STOP file", lambda process, out: (out / "STOP").touch()),
    ],
)
def test_clean_stops(tmp_path, words, out, reason, request_stop, cli):
    with job(words + ENDLESS, tmp_path, ranks=2) as process:
        wait_for(is_under_way(out), process)
        request_stop(process, out)
        status, output, _ = finish(process)
    assert status == 75 or (status == 0 and reason == "SIGUSR1" and LOSES_STATUS)
    assert f"stopped ({reason})" in output
    assert f"stopped ({reason})" in cli("info", out)[1]
    assert not (out / "STOP").exists()
    end = verify(list_checkpoints(out / "checkpoints")[0]).clock.time + 0.05
    assert cli("resume", out, *sets(time__end=end))[0] == 0
    expected = solve(small_case(3, {"time.end": end}))
    np.testing.assert_allclose(parnch.open_run(out).snapshot(), expected, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_ctrl_c_through_the_script_checkpoints(tmp_path, words, out):
    with started([ROOT / "scripts/parnch", "-n", "2", *words, *ENDLESS], tmp_path) as process:
        wait_for(is_under_way(out), process)
        wait_for(lambda: "expect about" in (out / "run.log").read_text(), process)
        os.killpg(process.pid, signal.SIGINT)
        status, output, _ = finish(process)
    assert status == 75 or (status == 0 and LOSES_STATUS)
    assert "stopped" in output


@pytest.mark.slow
def test_wall_time(tmp_path, words, out):
    status, output, _ = run_job([*words, *ENDLESS, "--wall-time=0:03"], tmp_path, ranks=2)
    assert status == 75
    assert "stopped (wall time)" in output
    assert "\r" not in output
    assert verify(list_checkpoints(out / "checkpoints")[0]).clock.step > 0


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(tmp_path, words):
    reader, writer = pty.openpty()
    command = [*launcher(2), sys.executable, "-m", "parnch", *words, *ENDLESS]
    with subprocess.Popen(
        command, cwd=tmp_path, env=os.environ, stdin=subprocess.DEVNULL, stdout=writer
    ) as process:
        os.close(writer)
        try:
            shown = b""
            while shown.count(b" left") < 2:
                shown += os.read(reader, 1000)
        finally:
            kill(process)
            os.close(reader)
    assert shown.count(b"\r[--") >= 2


@pytest.mark.slow
def test_a_second_live_job_is_refused(tmp_path, words, out):
    with job(words + ENDLESS, tmp_path) as first:
        wait_for(is_under_way(out), first)
        status, _, errors = run_job([*words, "--fresh"], tmp_path, ranks=2)
        assert first.poll() is None
    assert status == 1
    (message,) = messages(errors)
    assert f"in use by process {first.pid}" in message


@pytest.mark.slow
def test_a_blow_up_keeps_a_good_checkpoint(tmp_path, words, out):
    unstable = sets(time__kappa=0, time__step=0.5, time__end=100, domain__size=3.3)
    keep_one = sets(checkpoint__every=0.5, checkpoint__keep=1)
    status, _, errors = run_job(words + unstable + keep_one, tmp_path, ranks=2)
    assert status == 3
    (message,) = messages(errors)
    assert all(part in message for part in ("at step", "t = ", "time.step", "time.kappa"))
    newest = verify(list_checkpoints(out / "checkpoints")[0])
    assert newest.energy == parnch.open_run(out).diagnostics["energy"].min()
    assert f"resume from t = {newest.clock.time:g}." in message
    assert list(out.glob("checkpoints/*.unstable"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "error", "text"),
    [
        ("stepping.etd.stepper.Stepper.correct", "RuntimeError('a bug')", "a bug"),
        ("stepping.etd.stepper.Stepper.correct", "MemoryError()", "out of memory"),
        ("files.hdf5._fill", "OSError(28, 'No space left on device')", "No space left"),
    ],
)
def test_a_failure_on_one_rank_ends_the_job(tmp_path, words, target, error, text):
    prelude = f"""
import parnch.running.runner
from mpi4py import MPI
def fail(*arguments): raise {error}
if MPI.COMM_WORLD.rank == 1: parnch.{target} = fail"""
    status, _, errors = run_job(words, tmp_path, ranks=3, prelude=prelude)
    assert status == 1
    assert errors.count("parnch: error: rank 1") == errors.count("parnch: error") == 1
    assert text in errors


@pytest.mark.slow
def test_a_full_disk_gets_one_message_and_loses_nothing(tmp_path, words, out):
    assert run_job(words, tmp_path, ranks=2)[0] == 0
    prelude = """
import shutil
real = shutil.disk_usage
shutil.disk_usage = lambda p: real(p)._replace(free=9) if "out" in str(p) else real(p)"""
    status, _, errors = run_job(words + sets(time__end=1), tmp_path, ranks=2, prelude=prelude)
    assert status == 1
    (message,) = messages(errors)
    assert "no space for" in message
    assert verify(list_checkpoints(out / "checkpoints")[0]).clock.time == 0.2


@pytest.mark.parametrize(
    ("extra", "status", "text"),
    [
        (["--out=small.toml/out"], 1, "Not a directory"),
        (sets(model__epsilom=1), 2, "Did you mean model.epsilon?"),
        (sets(domain__points="[2,2]", domain__size=1), 2, "Use 2 ranks"),
        (["--wall-tim"], 2, "--help"),
    ],
)
def test_all_ranks_give_one_message(tmp_path, words, extra, status, text):
    actual, _, errors = run_job(words + extra, tmp_path, ranks=3)
    assert actual == status
    (message,) = messages(errors)
    assert text in message


def test_the_wrong_mpirun_is_refused(tmp_path, words, out):
    lone = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    status, _, errors = run_job(words, tmp_path, env=lone)
    assert status == 1
    assert "4 processes were launched, but each is alone" in messages(errors)[0]
    assert not out.exists()


@pytest.mark.slow
def test_all_to_all_over_tcp(tmp_path, words, out):
    loopback = {
        "OMPI_MCA_pml": "ob1",
        "OMPI_MCA_btl": "tcp,self",
        "OMPI_MCA_btl_tcp_if_include": "lo",
        "MPIR_CVAR_NOLOCAL": "1",
        "UCX_TLS": "tcp,self",
        "UCX_NET_DEVICES": "lo",
    }
    layout = sets(parallel__decomposition="pencil", parallel__group_size=1)
    assert run_job(words + layout, tmp_path, ranks=4, env=loopback)[0] == 0
    np.testing.assert_allclose(
        parnch.open_run(out).snapshot(), solve(small_case()), rtol=0, atol=1e-14
    )


@pytest.mark.slow
def test_compiled_code_is_kept_and_made_again_if_damaged(tmp_path, words, out):
    cache = tmp_path / "cache"
    env = {"PARNCH_CACHE_DIR": str(cache)}
    assert run_job([*words, "--out=first"], tmp_path, ranks=2, env=env)[0] == 0
    kept = fingerprint(cache)
    for path, size in zip(sorted(kept), (0, 10, 500), strict=False):
        os.truncate(path, size)
    assert run_job(words, tmp_path, ranks=2, env=env)[0] == 0
    assert results(out) == results(tmp_path / "first")
    now = fingerprint(cache)
    assert [now[path] == kept[path] for path in sorted(kept)] == [False] * 3 + [True] * (
        len(now) - 3
    )
    assert all(now[path][0] == kept[path][0] for path in kept)
