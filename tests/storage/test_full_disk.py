"""A real disk that fills up while a file is being written, after the check for space."""

import sys

import numpy as np
import pytest

import parnch
from disks import small_disk
from hosts import two_hosts
from support import ROOT, finish, messages, run_job, sets, small_case, solve, started, write_case

CHANGES = {"domain.points": [21, 20, 19], "domain.size": 4, "parallel.decomposition": "pencil"}

# The disk fills when a call of the given name has returned, for the second snapshot.
PROGRAM = """
import pathlib, sys
sys.path.append({tests!r})
import disks, parnch.cli.main, parnch.files.hdf5 as hdf5

def filling(function):
    def call(*arguments):
        result = function(*arguments)
        if pathlib.Path("disk/run/snapshots/u_000000.h5").exists():
            disks.fill(pathlib.Path("disk"), leaving={room})
        return result
    return call

{after} = filling({after})
sys.exit(parnch.cli.main.main())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("after", "room", "ranks_on_each"),
    [
        ("hdf5._lay_out", 0, 2),
        ("hdf5._lay_out", 4096, 2),
        ("hdf5._lay_out", 0, 0),
        ("hdf5.ForgivingFile", 0, 1),
        ("hdf5.ForgivingFile", 0, 0),
    ],
)
def test_the_job_ends_with_one_message_and_resumes(tmp_path, after, room, ranks_on_each):
    program = PROGRAM.format(tests=str(ROOT / "tests"), after=after, room=room)
    words = ["run", write_case(tmp_path), "--out=disk/run", *sets(**CHANGES)]
    with two_hosts(tmp_path) as hosts, small_disk(tmp_path / "disk") as disk:
        launcher = hosts.launcher(ranks_on_each) if ranks_on_each else []
        with started([*launcher, sys.executable, "-c", program, *words], tmp_path) as process:
            status, _, errors = finish(process, timeout=60)
        assert status == 1, errors
        (message,) = messages(errors)
        assert "u_000001.h5" in message and "quota" in message
        (disk / "filler").unlink()
        assert run_job(words, tmp_path)[0] == 0
        u = parnch.open_run(disk / "run").snapshot()
    np.testing.assert_allclose(u, solve(small_case(3, CHANGES)), rtol=0, atol=1e-14)
