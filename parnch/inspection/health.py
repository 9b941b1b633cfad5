"""Checks of an installation. Each library is tried in a process of its own, in case it crashes."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from parnch.ranks import on_root

if TYPE_CHECKING:
    from mpi4py import MPI

Finding = tuple[Literal["ok", "note", "FAIL"], str, str]

_SECONDS = 300
_MPI = "Load your MPI module, or `sudo apt install openmpi-bin libopenmpi-dev`."
_H5PY = (
    "Load a parallel HDF5 or `sudo apt install libhdf5-openmpi-dev`, then `pip install setuptools "
    "cython pkgconfig` and `CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi pip install "
    "--force-reinstall --no-deps --no-cache-dir --no-build-isolation --no-binary h5py h5py`. "
    "With a module, set HDF5_DIR in place of HDF5_PKGCONFIG_NAME."
)
# What is checked, whether parnch can run without it, a program that tries it, and the mend.
_LIBRARIES = (
    (
        "MPI",
        True,
        "from mpi4py import MPI; n, v = MPI.get_vendor(); print(n, '%d.%d.%d' % v)",
        _MPI,
    ),
    (
        "FFTW",
        True,
        "import mpi4py_fft as m; m.fftw.rfftn(m.fftw.aligned(8, fill=0))(); "
        "print('through mpi4py-fft', m.__version__)",
        "Load FFTW or `sudo apt install libfftw3-dev`, then `pip install --force-reinstall "
        "--no-deps --no-cache-dir mpi4py-fft`.",
    ),
    (
        "LLVM",
        True,
        "import llvmlite.binding as b; print('%d.%d.%d, through llvmlite' % b.llvm_version_info)",
        "Run `pip install -U llvmlite`.",
    ),
    ("HDF5", True, "import h5py; print(h5py.version.hdf5_version)", _H5PY),
    (
        "MPI-IO",
        False,
        "import h5py, sys; print('ranks write at once') if h5py.get_config().mpi "
        "else sys.exit('h5py is serial, so ranks write in turn')",
        _H5PY,
    ),
    (
        "plots",
        False,
        "import matplotlib, skimage; print('matplotlib', matplotlib.__version__)",
        "Run `pip install matplotlib scikit-image pillow`.",
    ),
)


def check_installation() -> Iterator[Finding]:
    usable = True
    for subject, essential, program, mend in _LIBRARIES:
        worked, text = _attempt([sys.executable, "-c", program])
        usable &= worked or not essential
        verdict: Literal["note", "FAIL"] = "FAIL" if essential else "note"
        yield ("ok", subject, text) if worked else (verdict, subject, f"{text}. {mend}")
    launcher = shutil.which(os.environ.get("MPIRUN", "mpirun")) or shutil.which("mpiexec")
    if not launcher:
        found = shutil.which("srun")
        advice = "Try `srun -n 2 parnch doctor`." if found else _MPI
        yield "note" if found else "FAIL", "launcher", f"there is no mpirun on the PATH. {advice}"
    elif usable:
        worked, text = _attempt([launcher, "-n", "2", sys.executable, "-m", "parnch", "doctor"])
        text = text.removeprefix("ok").strip().removeprefix("ranks").strip()
        yield "ok" if worked else "FAIL", "launcher", f"{launcher} -n 2: {text}"


def check_ranks(comm: MPI.Intracomm) -> Iterator[Finding]:
    """A tiny run and a resume on these ranks, in the current directory. Collective."""
    from parnch.grid.decomposition import usable_ranks
    from parnch.ranks import first_ranks, together
    from parnch.running.runner import run
    from parnch.setup.loading import load_case

    side = max(16, min(comm.size, 128))
    start = {"type": "formula", "formula": f"0.1*cos(2*pi*(x + y + z)/{side / 5})"}
    grid = {"domain.points": side, "domain.size": side / 5, "initial": start}
    cases = [load_case("quickstart", grid | {"time.end": end}) for end in (0.04, 0.08)]
    count = usable_ranks(cases[0].grid, comm.size)
    folder = on_root(comm, lambda: tempfile.mkdtemp(prefix="parnch-doctor-", dir="."))
    try:
        with first_ranks(comm, count) as ranks, together(comm):
            for case in cases if ranks else ():
                run(case, folder, comm=ranks, quiet=True)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    yield "ok", "ranks", f"{count} ranks in one world ran, wrote and resumed a small case here"


def _attempt(command: list[str]) -> tuple[bool, str]:
    """Whether a command worked, and its output or the gist of its complaint."""
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            output, complaint = process.communicate(timeout=_SECONDS)
        except subprocess.TimeoutExpired:
            process.terminate()
            return False, f"no answer in {_SECONDS} s"
    if process.returncode == 0:
        return True, output.strip()
    lines = [line.strip() for line in complaint.splitlines() if line.strip("- ")] or ["it crashed"]
    if "Traceback" in complaint:
        lines = [line for line in lines if "Error: " in line][-1:] or lines[-1:]
    return False, " ".join(lines)[:900].rstrip(".")
