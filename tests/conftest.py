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


def pytest_addoption(parser):
    parser.addoption(
        "--sample",
        action="store_true",
        help="leave out the slow tests, and keep one variant of each other test",
    )
    parser.addoption(
        "--part", default="0/1", metavar="I/N", help="run only part I of N, counted from 0"
    )


def pytest_sessionstart():
    # A shell starts a background job with interrupts ignored, and some tests send one.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    wanted = int(os.environ.get("PARNCH_TEST_RANKS", MPI.COMM_WORLD.size))
    if MPI.COMM_WORLD.size != wanted:
        raise pytest.UsageError(f"expected a world of {wanted} ranks, not {MPI.COMM_WORLD.size}")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Apply --sample and --part, in the same way on every rank."""
    sample, (part, parts) = (
        config.getoption("sample"),
        map(int, config.getoption("part").split("/")),
    )
    kept = []
    for name, group in groupby(items, lambda item: item.nodeid.partition("[")[0]):
        variants = [each for each in group if not (sample and each.get_closest_marker("slow"))]
        # They are shuffled, so that no sample has the same value of a parameter every time.
        random.Random(f"{name} {MPI.COMM_WORLD.size}").shuffle(variants)
        kept += variants[:1] if sample else variants
    items[:] = kept[part::parts]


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
