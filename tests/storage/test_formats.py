"""Runs of formats 5 and 6 go on as they did in the release that wrote them.

tests/fixtures/continued has the fields that this release reached at t = 0.12, from each run's
checkpoint at t = 0.1.
"""

import shutil

import numpy as np
import pytest

import parnch
from parnch.ranks import on_root
from support import ROOT

FIXTURES = ROOT / "tests/fixtures"
NAMES = sorted(path.stem for path in (FIXTURES / "continued").glob("*.npy"))


def continued(name, folder, comm):
    """The fields at t = 0.12."""
    path = folder / name
    on_root(comm, lambda: shutil.copytree(FIXTURES / name, path))
    parnch.run(
        parnch.load_case(path / "case.toml", {"time.end": 0.12}), path, comm=comm, quiet=True
    )
    run = parnch.open_run(path)
    return np.array([run.snapshot(field=each) for each in run.case.names])


@pytest.mark.mpi
@pytest.mark.parametrize("name", NAMES)
def test_a_run_goes_on_as_in_its_release(comm, shared, name):
    expected = np.load(FIXTURES / f"continued/{name}.npy")
    np.testing.assert_allclose(continued(name, shared, comm), expected, rtol=0, atol=1e-12)
