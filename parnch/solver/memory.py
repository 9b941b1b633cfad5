"""How much memory a case needs, and whether there is that much."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from parnch.case.schema import Case
from parnch.engines.fused.exchange import MOST_REQUESTS
from parnch.engines.line import LineEngine
from parnch.engines.pfft.engine import PfftEngine
from parnch.errors import InputError, if_flag
from parnch.grid.decomposition import Decomposition
from parnch.physics.elasticity import Strain
from parnch.physics.kernels import FormulaKernel, Symbol
from parnch.planning.plan import Kept, Space
from parnch.planning.splitting import SplitEquation
from parnch.setup.loading import setup_of
from parnch.solver.distributed_grid import engine_for

INTERPRETER = 200e6  # bytes: Python, NumPy, LLVM, MPI and HDF5
_AXIS_BYTES = 170  # for each point of an axis: its tables, FFTW's, and temporary arrays. Measured.
_REQUEST_BYTES = 2200  # Open MPI takes about so much for a persistent request.


def bytes_per_rank(
    case: Case, form: SplitEquation, decomposition: Decomposition, *, one_node: bool
) -> float:
    """The arrays on the most heavily loaded rank, counted in spectral fields."""
    grid, size = case.grid, np.dtype(case.solver.precision).itemsize
    plan, pencil = form.plan, decomposition.kind == "pencil"
    slots, requests = plan.slots(for_pencils=pencil), 0
    if (kind := engine_for(grid, case.parallel)) is PfftEngine:
        engine = 6 + (2 * plan.group_size if plan.group_size > 1 else 0)
    elif kind is LineEngine:
        engine = 3 * slots
    else:
        shared = decomposition.ranks == 1 or (one_node and not case.parallel.group_size)
        engine = slots * ((1 if shared else 2) + (1 if pencil else 0))
        # A transpose has two directions, and each has a send and a receive for each peer.
        peers = () if shared else (decomposition.along_z - 1, decomposition.along_y - 1)
        requests = sum(2 * min(2 * n * slots, max(2 * n, MOST_REQUESTS)) for n in peers)
    setup = setup_of(case)
    stepper = setup.scheme.arrays(form, is_adaptive=bool(case.time.tolerance))
    kernels = [each.kernel for each in setup.problem.interactions]
    directional = any(
        isinstance(each, Symbol | FormulaKernel)
        or (isinstance(each, Strain) and not each.is_even(grid))
        for each in kernels
    )
    table = 1 if grid.has_walls else 0.5 if directional else 0.25
    tables = sum(
        table * (2 ** sum(grid.walls) if each.walls == "cut" else 1)
        for each in kernels
        # These symbols are kept as their factors.
        if not (each.type == "local" or getattr(each, "quadrature", "") == "sampled")
    )
    tables += len(case.kernels) * (1 if grid.has_walls else 0.5) + len(setup.problem.kept_maps)
    if case.key_of_mask:  # The runs of its pores take up to about one more.
        tables += 2 + len(setup.problem.walls.surfaces)
    arrays = engine + stepper + tables + len(plan.kept) + len(plan.constants)
    if case.derived_names and Kept(Space.POINTS, 0) not in plan.kept:
        arrays += 1  # They are worked out one at a time, in a borrowed array if there is one.
    # Only in 1D, or in a very thin box, does what is kept for each axis matter.
    axes = _AXIS_BYTES * sum(grid.mirrored.points)
    return 2 * size * decomposition.block(64 // size) * arrays + axes + _REQUEST_BYTES * requests


def check_memory(
    case: Case, form: SplitEquation, decomposition: Decomposition, ranks_here: int, *, shares: bool
) -> None:
    """Refuse a case whose ranks on this node would not fit, if they `share` their work or not."""
    one_node = shares and ranks_here == decomposition.ranks
    each = bytes_per_rank(case, form, decomposition, one_node=one_node)
    needed, available = ranks_here * each, available_memory()
    if needed > available:
        raise InputError(
            f"domain.points = {list(case.grid.points)} needs about {format_bytes(needed)} of "
            f"memory on this node ({format_bytes(each)} a rank), and {format_bytes(available)} is "
            "available. Use fewer points or more nodes"
            + if_flag("--dry-run", "; --dry-run --ranks P estimates it.", ".")
        )


def available_memory() -> float:
    """The least of what Linux has available and the limits of this job's control groups."""
    limits = [math.inf]
    with suppress(OSError, IndexError):
        kilobytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        limits.append(1024 * int(kilobytes))
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            file = "memory.limit_in_bytes" if controller else "memory.max"
            for group in (Path(name), *Path(name).parents):
                with suppress(OSError, ValueError):
                    limits.append(
                        int(Path(f"/sys/fs/cgroup/{controller}{group}", file).read_text())
                    )
    return min(limits)


def format_bytes(count: float) -> str:
    power = min(max(int(math.log(max(count, 1) / 0.9995, 1000)), 1), 5)
    return f"{count / 1000**power:.3g} {'kMGTP'[power - 1]}B"
