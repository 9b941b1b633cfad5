"""`parnch converge`."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from parnch.cli import options
from parnch.cli.failure import start_mpi
from parnch.errors import InputError

if TYPE_CHECKING:
    from parnch.analysis.convergence import Study
    from parnch.case.schema import Case
    from parnch.parameters import Function


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands,
        "converge",
        "measure errors and convergence rates, in time or in space",
        "parnch converge convergence-2d --set domain.points=64 --levels 4 --theorem\n"
        "parnch converge convergence-2d --space --points 8 16 24 32",
        execute,
        parallel=True,
    )
    parser.add_argument("case", metavar="CASE", help="a TOML file or a built-in case")
    options.add_settings(parser)
    options.add_field(parser)
    add = parser.add_argument
    add("--levels", type=options.count, default=4, help="how many steps or grids (default: 4)")
    add(
        "--reference-step",
        type=options.positive,
        metavar="STEP",
        help="compare with one run at this step, not each run with the next",
    )
    add("--exact", metavar="FORMULA", help="compare with a known solution in x, y, z and t")
    add("--space", action="store_true", help="compare coarser grids with the case's own")
    add("--points", nargs="+", type=options.count, metavar="N", help="their points along x")
    add("--theorem", action="store_true", help="also the norms over time, and the theorem's kappa")
    add("--out", type=Path, metavar="DIR", help="for CSV and plot (default: runs/CASE-convergence)")


def execute(arguments: Namespace) -> None:
    comm = start_mpi()
    from parnch.analysis import convergence
    from parnch.ranks import on_root
    from parnch.setup.loading import load_case

    def warn(message: str) -> None:
        if comm.rank == 0:
            print(f"warning: {message}", file=sys.stderr)

    case = on_root(comm, lambda: load_case(arguments.case, options.overrides(arguments)))
    out = arguments.out or Path("runs", f"{case.name}-convergence")
    in_space = arguments.space or arguments.points
    if in_space and arguments.reference_step:
        raise InputError("--reference-step is for a study in time. Leave it out, or --space.")
    on_root(comm, lambda: out.mkdir(parents=True, exist_ok=True))
    if case.time.tolerance:
        warn(f"time.tolerance is ignored: a study takes fixed steps of {case.time.step:g} or less.")
    if arguments.exact:
        values = [case.time.step / 2**level for level in range(arguments.levels)]
        if in_space:
            halved = [case.grid.points[0] >> level for level in range(arguments.levels)]
            values = sorted(set(arguments.points or [n for n in halved if n >= 4] or halved[:1]))
        exact, parameter = _solution(case, arguments), "points" if in_space else "step"
        study = convergence.converge_to_formula(
            case, comm, exact, parameter, values, arguments.theorem, warn, arguments.field
        )
    elif in_space:
        halved = [case.grid.points[0] >> level for level in range(1, arguments.levels + 1)]
        points = arguments.points or [n for n in halved if n >= 4]
        study = convergence.converge_in_space(
            case, comm, points, arguments.theorem, warn, arguments.field
        )
    else:
        study = convergence.converge_in_time(
            case,
            comm,
            arguments.levels,
            arguments.reference_step,
            arguments.theorem,
            warn,
            arguments.field,
        )
    on_root(comm, lambda: _present(case, study, out / ("space" if in_space else "time")))


def _solution(case: Case, arguments: Namespace) -> Function:
    from parnch.case.formula import Formula
    from parnch.case.spelling import sentence

    if arguments.reference_step:
        raise InputError("--exact takes the place of --reference-step. Leave one of them out.")
    try:
        return Formula(arguments.exact, (*"xyz"[: case.grid.dimension], "t"), case.parameters.trees)
    except ValueError as error:
        raise InputError(sentence(f'--exact "{arguments.exact}" {error}')) from None


def _present(case: Case, study: Study, stem: Path) -> None:
    from parnch.analysis.convergence import theorem_kappa
    from parnch.cli.study import save_study
    from parnch.export.tables import format_table
    from parnch.setup.loading import setup_of

    print(f"{case.name}: {case.time.scheme} on {case.grid} points, at t = {case.time.end:g}")
    print(format_table(study.rows()))
    kappa = theorem_kappa(case, study.peak)
    asked = f"asks for at least {kappa:.4g}" if kappa else "does not cover this case"
    scheme, given = setup_of(case).scheme, case.time.kappa
    stabiliser = "" if scheme.is_implicit or given is None else f"kappa is {given:g}, and "
    print(f"max|u| = {study.peak:.6g}; {stabiliser}the theorem {asked}")
    rows, order = study.rows(), scheme.order
    save_study(stem, rows, lambda studies: studies.convergence(rows, order))
