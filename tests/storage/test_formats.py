"""Runs of formats 5 to 8 go on as they did in the release that wrote them.

tests/fixtures/continued has the fields that this release reached at t = 0.12, from each run's
checkpoint at t = 0.1.
"""

import json
import shutil
from dataclasses import fields, make_dataclass

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import parnch
from parnch.grid.decomposition import usable_ranks
from parnch.ranks import first_ranks, on_root
from parnch.running.resuming import find_resumption
from parnch.solver.solver import Solver
from parnch.storage import checkpoints, formats
from parnch.storage.directory import RunDirectory
from support import ROOT

FIXTURES = ROOT / "tests/fixtures"
NAMES = sorted(path.stem for path in (FIXTURES / "continued").glob("*.npy"))
# A field of these now has the scalar method, so its scheme starts afresh from the saved state.
AFRESH = {"format-6-one-logarithm": 2e-5, "format-6-own-logarithm": 2e-5}
# Their release solved each implicit step by another iteration. Both stop within the tolerance.
IMPLICIT = "format-5", "format-5-fixed-bdf", "format-6", "format-6-fixed-bdf", "format-7-bdf"
ERRORS = AFRESH | dict.fromkeys(IMPLICIT, 1e-4)


def continued(name, folder, comm):
    """The fields at t = 0.12."""
    path = folder / name
    on_root(comm, lambda: shutil.copytree(FIXTURES / name, path))
    case = parnch.load_case(path / "case.toml", {"time.end": 0.12})
    with first_ranks(comm, usable_ranks(case.grid, comm.size)) as ranks:  # The grids are tiny.
        if ranks:
            parnch.run(case, path, comm=ranks, quiet=True)
    comm.Barrier()
    run = parnch.open_run(path)
    return np.array([run.snapshot(field=each) for each in run.case.names])


@pytest.mark.mpi
@pytest.mark.parametrize("name", NAMES)
def test_a_run_goes_on_as_in_its_release(comm, shared, name):
    expected = np.load(FIXTURES / f"continued/{name}.npy")
    np.testing.assert_allclose(
        continued(name, shared, comm), expected, rtol=0, atol=ERRORS.get(name, 1e-12)
    )


def header_of(name):
    (path,) = checkpoints.list_checkpoints(FIXTURES / name / "checkpoints")
    with h5py.File(path) as file:
        return checkpoints.verify(path), json.loads(file["header"][()])


@pytest.mark.parametrize("name", [each for each in NAMES if each.startswith("format-8")])
def test_a_header_is_written_as_it_was_whatever_the_attributes_are_called(name, monkeypatch):
    header, table = header_of(name)
    if "history_step" in table["scheme"]:  # A header without levels may leave their key out.
        table["scheme"].setdefault("levels", [])
    assert formats.as_table(header) == table
    kind = type(header.clock)
    renamed = make_dataclass("Renamed", [f"{each.name}_now" for each in fields(kind)])
    monkeypatch.setitem(formats._KEYS, renamed, formats._KEYS[kind])
    object.__setattr__(header, "clock", renamed(*vars(header.clock).values()))
    assert formats.as_table(header) == table


@pytest.mark.parametrize("name", NAMES)
def test_the_saved_state_gives_the_saved_field(tmp_path, name):
    """Within bounds, the implicit scheme reports the field that belongs to its z."""
    path = shutil.copytree(FIXTURES / name, tmp_path / name)
    old = parnch.open_run(path)
    resumption = find_resumption(old.case, RunDirectory(path), MPI.COMM_SELF)
    with (
        Solver(old.case, MPI.COMM_SELF, restart=resumption.restart()) as solver,
        solver.fields() as chunks,
    ):
        found = [values for each in chunks for _, values in each]
    expected = [old.snapshot(field=each) for each in old.case.names]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14)
