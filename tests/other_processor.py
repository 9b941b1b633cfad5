"""Run small cases of every kind on one machine, and compare them with the same on another.

    mpirun -n 2 python tests/other_processor.py write FOLDER
    python tests/other_processor.py compare FOLDER

scripts/test-arm does the first under emulation.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from mpi4py import MPI

import parnch
from coupled_cases import KINDS
from support import DEEP, small_case

CASES = {
    "fixed steps": (3, {}),
    "adaptive steps on pencils": (3, {"time.tolerance": 1e-4, "parallel.decomposition": "pencil"}),
    "pfft": (3, {"parallel.engine": "pfft"}),
    "implicit steps": (2, DEEP | {"time.tolerance": 1e-4}),
    "noise": (2, {"noise.temperature": 1e-3}),
    "walls and a mobility": (2, {"domain.boundary": "no-flux", "model.mobility": "1.1 - u^2"}),
    "a mask": (2, {"domain.mask": "hypot(x, y) > 0.5", "walls.all.angle": 70}),
    "a flow": (3, {"flow.viscosity": 0.1}),
    "two elastic fields in single precision": (2, KINDS["elastic"]),
}
ROUNDING_ERRORS = 1000  # Processors may differ by so many, since some steps amplify them.


def write(folder, comm):
    """Each run stops half way and resumes, so checkpoints are tried too."""
    for name, (dimension, changes) in CASES.items():
        for end in (0.1, 0.2):
            case = small_case(dimension, changes | {"time.end": end})
            parnch.run(case, folder / name, comm=comm, quiet=True)


def compare(theirs):
    """Returns whether all agree."""
    agree = True
    with tempfile.TemporaryDirectory() as ours:
        write(Path(ours), MPI.COMM_SELF)
        for name in CASES:
            runs = [parnch.open_run(Path(folder, name)) for folder in (ours, theirs)]
            case = runs[0].case
            a, b = ([run.snapshot(0.2, field=each) for each in case.names] for run in runs)
            a, b = np.nan_to_num([a, b])  # They have no value in a solid.
            difference = np.abs(np.subtract(a, b)).max() / np.abs(a).max()
            close = difference <= ROUNDING_ERRORS * np.finfo(case.solver.precision).eps
            print(f"{name}: the fields differ by {difference:.1e}{'' if close else ', TOO MUCH'}")
            agree &= close
    return agree


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", folder]:
            write(Path(folder), MPI.COMM_WORLD)
        case ["compare", folder]:
            sys.exit(0 if compare(folder) else 1)
        case _:
            sys.exit(__doc__)
