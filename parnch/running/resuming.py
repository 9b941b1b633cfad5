"""Finding the checkpoint to go on from, and deciding whether this case may."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from parnch.case.loading import load_case
from parnch.case.schema import PHYSICS, Case
from parnch.case.tables import case_tables, differences
from parnch.errors import InputError, ParnchError
from parnch.ranks import on_root
from parnch.solver.solver import Restart, Solver
from parnch.storage import checkpoints
from parnch.storage.checkpoints import DamagedError, Header
from parnch.storage.directory import RunDirectory


@dataclass(frozen=True)
class Resumption:
    """The newest good checkpoint, and the damaged ones after it with what is wrong with each."""

    path: Path
    header: Header
    damaged: dict[Path, str]

    def is_complete(self, case: Case) -> bool:
        time = self.header.clock.time
        return time >= case.time.end and self.header.finished

    def changes(self, case: Case) -> list[str]:
        return differences(
            self.header.case, case_tables(case), ("time", "output", "checkpoint", "parallel")
        )

    def restart(self, case: Case) -> Restart:
        clock = replace(self.header.clock)
        if clock.time > case.time.end:
            raise InputError(
                f"time.end = {case.time.end:g} is before t = {clock.time:g}, which this run has "
                "reached. Set a later end, or pass --fresh to start again."
            )
        if self.header.case["time"]["kappa"] != case.kappa:
            clock.history_step = 0.0  # the history holds F'(u) − κu
        return Restart(clock, partial(checkpoints.read_fields, self.path))

    def check_energy(self, solver: Solver) -> None:
        """Catch what the keys cannot show: a Python kernel that now computes something else."""
        energy, saved = solver.measure().energy, self.header.energy
        slack = 1e-9 * abs(saved) + 1e3 * solver.stepper.energy_round_off(
            saved, solver.control.peak
        )
        if not abs(energy - saved) <= slack:
            raise InputError(
                f"the state in {self.path} had the energy {saved:.10g} and now has {energy:.10g}, "
                "so the kernel has changed. Restore it, or start afresh."
            )


def find_resumption(case: Case, directory: RunDirectory, comm: MPI.Intracomm) -> Resumption | None:
    """None if the run has not begun. Changes nothing on disk. Collective."""
    damaged = {}
    for path in on_root(comm, lambda: checkpoints.list_checkpoints(directory.checkpoints)):
        try:
            header = checkpoints.verify(path, comm)
        except DamagedError as error:
            damaged[path] = str(error)
            continue
        if changed := differences(header.case, case_tables(case), PHYSICS):
            raise InputError(
                f"{directory.path} holds a run with other physics or another grid "
                f"({'; '.join(changed)}). Choose another --out, or pass --fresh to move it aside."
            )
        return Resumption(path, header, damaged)
    has_results = on_root(comm, lambda: directory.checkpoints.is_dir() and directory.has_results())
    if damaged or has_results:
        raise ParnchError(
            "; ".join([f"{directory.path} has no good checkpoint", *damaged.values()])
            + ". Nothing was changed. Restore one from a backup, or pass --fresh to start again."
        )
    return None


def saved_case(path: Path, overrides: dict[str, Any]) -> Case:
    """The case of a run directory, named after it."""
    directory = RunDirectory(path.expanduser())
    directory.require_run()
    return replace(load_case(directory.case_file, overrides), name=directory.path.resolve().name)
