"""Reproduce Zhang and Wang's tables and figures, and PFHub 1a. The same command resumes.

Ranks share out the runs, one rank to a run. The exit status is 1 if a result is not as expected.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import experiments
from parnch.errors import ParnchError
from parnch.ranks import abort_on_uncaught_exception, together


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="example: mpirun -n 2 python validation/reproduce.py --quick"
    )
    parser.add_argument("--quick", action="store_true", help="smaller runs, in about two minutes")
    parser.add_argument("--out", type=Path, help="default: runs/paper, or runs/paper-quick")
    arguments = parser.parse_args()
    out = arguments.out or Path("runs/paper-quick" if arguments.quick else "runs/paper")
    out.mkdir(parents=True, exist_ok=True)

    comm = MPI.COMM_WORLD
    abort_on_uncaught_exception()
    loads = [0.0] * comm.size
    try:
        with together(comm):
            for cost, task in sorted(experiments.tasks(out, arguments.quick), key=lambda t: -t[0]):
                rank = loads.index(min(loads))
                loads[rank] += cost
                if rank == comm.rank:
                    task()
    except ParnchError as error:
        if comm.rank == 0:
            print(error, file=sys.stderr)
        return error.exit_status
    return _report(out) if comm.rank == 0 else 0


def _report(out: Path) -> int:
    import report
    from parnch.analysis.figures.canvas import save

    findings = list(report.findings(out))
    text = report.as_text(findings)
    (out / "report.md").write_text(text + "\n", encoding="utf-8")
    print(text)
    for name, figure in report.figures(out):
        print("wrote", save(figure, out / "figures" / f"{name}.png", dpi=100))
    return int(not all(good for _, good in findings))


if __name__ == "__main__":
    sys.exit(main())
