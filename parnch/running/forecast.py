"""What a run will need, worked out without running or allocating anything."""

import math

from parnch.case.schema import Case
from parnch.solver.memory import INTERPRETER, bytes_per_rank, format_bytes
from parnch.spectral.decomposition import decompose


def forecast(case: Case, ranks: int) -> str:
    grid, timing, output = case.grid, case.time, case.output
    decomposition = decompose(grid, ranks, case.parallel.decomposition)
    memory = bytes_per_rank(case, decomposition, one_node=False)
    snapshots = output.snapshots.count(timing.end)
    snapshots += output.snapshots.after(timing.end * (1 - 1e-12)) > timing.end
    if timing.tolerance:
        steps = f"adaptive, at tolerance {timing.tolerance:g}"
    else:
        count = max(1, math.ceil(timing.end / timing.step - 1e-6))
        steps, snapshots = f"{count} of {timing.step:g}", min(snapshots, count + 1)
    snapshot = grid.count * (4 if output.precision == "float32" else 8)
    checkpoint = 2 * 16 * math.prod(grid.spectral_shape)
    disk = snapshots * snapshot + (case.checkpoint.keep + 1) * checkpoint
    return (
        f"case     {case.name}: {grid} points, {timing.scheme} to t = {timing.end:g}\n"
        f"layout   {decomposition}, {case.parallel.engine} engine\n"
        f"steps    {steps}\n"
        f"memory   at most {format_bytes(memory)} a rank and {format_bytes(memory * ranks)} in all,"
        f" plus about {format_bytes(INTERPRETER)} a rank for Python\n"
        f"disk     {format_bytes(disk)}: {snapshots:.0f} snapshots of {format_bytes(snapshot)}; "
        f"{case.checkpoint.keep} checkpoints of {format_bytes(checkpoint)}, and room for the next"
    )
