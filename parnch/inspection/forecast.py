"""What a run will need, worked out without running or allocating anything."""

from parnch.case.schema import Case
from parnch.grid.decomposition import decompose
from parnch.inspection.equations import equations
from parnch.running.disk import fixed_steps, outputs
from parnch.running.narration import scheme_notes
from parnch.solver.case_plan import plan_case
from parnch.solver.memory import INTERPRETER, bytes_per_rank, format_bytes


def forecast(case: Case, ranks: int) -> str:
    """The text of --dry-run, for so many ranks."""
    grid, timing = case.grid, case.time
    decomposition = decompose(grid, ranks, case.parallel.decomposition)
    form = plan_case(case)
    memory = bytes_per_rank(case, form, decomposition, one_node=False)
    if timing.tolerance:
        steps = f"adaptive, at tolerance {timing.tolerance:g}"
    else:
        steps = f"{fixed_steps(case, timing.start)} of {timing.step:g}"
    fields = f"fields {', '.join(case.names)} on " if case.fields else ""
    model = "\n         ".join(equations(case))
    return (
        f"case     {case.name}: {fields}{grid} points, {timing.scheme} to t = {timing.end:g}\n"
        f"model    {model}\n"
        f"layout   {decomposition}, {case.parallel.engine} engine\n"
        f"steps    {steps}\n"
        f"plan     {form.plan}\n"
        f"memory   at most {format_bytes(memory)} a rank and {format_bytes(memory * ranks)} in all,"
        f" plus about {format_bytes(INTERPRETER)} a rank for Python\n"
        f"disk     {outputs(case)}"
    ) + "".join(f"\nnote     {note}" for note in scheme_notes(case))
