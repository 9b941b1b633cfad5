"""Fixtures, and the rules that keep MPI tests honest: none is skipped, and none can hang."""

import os
import random
import signal
import sys
from itertools import groupby

import pytest
from hypothesis import settings
from mpi4py import MPI

from parnch.cli.main import main
from parnch.running.signals import STOP_SIGNALS

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_sessionstart():
    wanted = int(os.environ.get("PARNCH_TEST_RANKS", MPI.COMM_WORLD.size))
    if MPI.COMM_WORLD.size != wanted:
        raise pytest.UsageError(f"expected a world of {wanted} ranks, not {MPI.COMM_WORLD.size}")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """PARNCH_TEST_SHARE=i/n keeps every nth variant of each test, and with a + at least one."""
    if not (share := os.environ.get("PARNCH_TEST_SHARE")):
        return
    (mine, shares), kept = map(int, share.rstrip("+").split("/")), []
    for number, (_, group) in enumerate(groupby(items, lambda item: item.nodeid.partition("[")[0])):
        # Shuffled, so that no share gets the same value of a parameter every time.
        variants = list(group)
        random.Random(number).shuffle(variants)
        kept += variants[(mine + number) % shares :: shares] or variants[: share.endswith("+")]
    items[:] = kept


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.get_closest_marker("mpi"):
        report.outcome, report.longrepr = "failed", "an MPI test was skipped; use scripts/test"
    if report.failed and MPI.COMM_WORLD.size > 1:  # the other ranks may be waiting for this one
        print(f"rank {MPI.COMM_WORLD.rank} FAILED {item.nodeid}", file=sys.__stderr__)
        print(report.longreprtext, file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared(comm, tmp_path_factory):
    """A directory that is the same on every rank."""
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in an empty directory: gives (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}

    def invoke(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        for number, handler in handlers.items():
            signal.signal(number, handler)
        return status, *capsys.readouterr()

    return invoke
