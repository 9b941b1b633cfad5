"""An MPI-parallel solver for the nonlocal Cahn-Hilliard equation.

`load_case` reads a case, `run` solves it into a directory, and `open_run` reads the results. With a
`Simulation` you take the steps yourself. The names in `__all__` are the whole public interface, and
every submodule is internal.

Example:
    >>> import parnch
    >>> case = parnch.load_case("interface-1d", {"time.end": 0.1})
    >>> outcome = parnch.run(case, out="runs/first", quiet=True)
    >>> u = parnch.open_run(outcome.path).snapshot()
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from parnch._version import __version__
from parnch.errors import BlowUpError, InputError, ParnchError, ParnchWarning

if TYPE_CHECKING:
    from parnch.results import open_run
    from parnch.running.runner import run
    from parnch.setup.loading import load_case
    from parnch.simulation import Simulation

__all__ = [
    "BlowUpError",
    "InputError",
    "ParnchError",
    "ParnchWarning",
    "Simulation",
    "__version__",
    "load_case",
    "open_run",
    "run",
]

import_module(f"{__name__}.sources")  # it notes the state of the files, before any is imported

# Open MPI before 4.1.7 and 5.0.6 can corrupt collective writes when it sieves data
# (open-mpi/ompi#12718).
os.environ.setdefault("OMPI_MCA_fbtl_posix_write_datasieving", "0")
# HDF5 has no use for shared file pointers, but Open MPI insists on loading one of its three kinds.
# `lockedfile` can hang a job on a full disk, `individual` makes two files for each rank, and `sm`
# can hang on a semaphore that a kill left. With a negative priority, that is loaded but not used.
if "OMPI_MCA_sharedfp" not in os.environ:
    os.environ.update(OMPI_MCA_sharedfp="sm", OMPI_MCA_sharedfp_sm_priority="-1")

# Loaded on first use, so that reading results starts neither MPI nor the compiler.
_HOMES = {
    "load_case": "parnch.setup.loading",
    "open_run": "parnch.results",
    "run": "parnch.running.runner",
    "Simulation": "parnch.simulation",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'parnch' has no attribute {name!r}")
    if name in ("run", "Simulation"):
        import_module("parnch.ranks").load_mpi()
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
