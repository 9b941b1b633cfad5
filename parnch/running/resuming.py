"""Finding the checkpoint to go on from, and deciding whether this case may."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from parnch.case.loading import read_case
from parnch.case.schema import Case
from parnch.case.sections import Table
from parnch.case.tables import Difference, build_case, case_tables, differences
from parnch.errors import InputError, ParnchError, start_again
from parnch.grid.layout import Layout
from parnch.ranks import on_root
from parnch.running.changes import PhysicsCheck, changed_settings, redefined_outputs
from parnch.setup.loading import load_case, setup_of
from parnch.solver.solver import Restart, Solver
from parnch.storage import checkpoints
from parnch.storage.checkpoints import DamagedError
from parnch.storage.directory import RunDirectory
from parnch.storage.formats import Header

_MAY_CHANGE = "parameters", "time", "output", "checkpoint", "parallel", "solver"


@dataclass(frozen=True)
class Resumption:
    """The newest good checkpoint, and the damaged ones after it with what is wrong with each."""

    path: Path
    header: Header
    damaged: dict[Path, str]
    case: Case
    """The case that was asked for, with what it leaves to parnch as the run has had it."""

    def is_complete(self) -> bool:
        """Whether the results are this case's. A finished run with other steps is refused."""
        time = self.header.clock.time
        if not (self.header.finished and (time >= self.case.time.end or self._has_met_stop())):
            return False
        changes = changed_settings(self.header, self.case, ("time", "solver"))
        if others := [str(each) for each in changes if each.key != "time.end"]:
            raise InputError(
                f"{self.path.parents[1]} has already finished, at t = {time:g}, but with other "
                f"settings ({'; '.join(others)}). {self.way_on} to go on with the new "
                f"ones, or {start_again()}."
            )
        return True

    @property
    def way_on(self) -> str:
        """How a finished run can be made to go on."""
        return "Change time.stop" if self.header.recorded.met_stop else "Set a later time.end"

    def changes(self) -> list[Difference]:
        """The settings that differ from the saved ones, among those that may."""
        return changed_settings(self.header, self.case, _MAY_CHANGE)

    def restart(self) -> Restart:
        """What a solver needs to go on from here."""
        header, end = self.header, self.case.time.end
        if header.clock.time > end:
            raise InputError(
                f"time.end = {end:g} is before t = {header.clock.time:g}, which this run has "
                f"reached. Set a later end, or {start_again()}."
            )
        saved = deepcopy(header.saved) if header.has_same_arrays(setup_of(self.case)) else None
        clock, resolution = deepcopy((header.clock, header.resolution))
        return Restart(clock, self._fill, header.basis, header.means, saved, resolution)

    def check_energy(self, solver: Solver) -> None:
        """Catch what the keys cannot show: a Python kernel that now computes something else."""
        if self._has_other_energy_at_bounds(solver):
            return
        energy, saved = solver.measure().energy, self.header.energy
        precisions = self.case.solver.precision, self.header.case["solver"]["precision"]
        share = 1e-5 if "float32" in precisions else 1e-9
        if not abs(energy - saved) <= share * solver.stepper.energy_terms(
            saved, solver.control.reach
        ):
            raise InputError(
                f"the state in {self.path} had the energy {saved:.10g} and now has {energy:.10g}, "
                "so the model has changed. Restore it, or start afresh."
            )

    def _has_met_stop(self) -> bool:
        """Whether the run ended by the condition that this case has."""
        if not (self.header.recorded.met_stop and (condition := self.case.stop_condition())):
            return False
        keys = {"time.stop", *(f"parameters.{n}" for n in self.case.parameters.behind(condition))}
        return not any(each.key in keys for each in self.changes())

    def _has_other_energy_at_bounds(self, solver: Solver) -> bool:
        """Schemes treat a field that is at its bounds in different ways, and so did releases."""
        setup, header = solver.setup, self.header
        is_implicit = header.scheme.is_implicit or setup.scheme.is_implicit
        if is_implicit and not header.has_same_arrays(setup):
            return bool(np.isfinite(setup.blocks.bounds).any())
        now = solver.measurements()
        edges = {i: each.bulk.exact_within for i, each in setup.treatments.items()}
        return header.may_continue_otherwise and any(
            now[i].u_min <= low or now[i].u_max >= high for i, (low, high) in edges.items()
        )

    def _fill(self, layout: Layout, arrays: list[np.ndarray]) -> None:
        checkpoints.read_fields(self.path, self.header, layout, *arrays)
        if layout.holds_mean and arrays[1:]:
            arrays[1].flat[0] *= self.header.scale_of_mean_history(setup_of(self.case))


def find_resumption(case: Case, directory: RunDirectory, comm: MPI.Intracomm) -> Resumption | None:
    """None if the run has not begun. Changes nothing on disk. Collective."""
    damaged = {}
    for path in on_root(comm, lambda: checkpoints.list_checkpoints(directory.checkpoints)):
        try:
            header = checkpoints.verify(path, comm)
        except DamagedError as error:
            damaged[path] = str(error)
            continue
        # Keys that an earlier release did not have take their defaults.
        header = replace(header, case=case_tables(build_case(case.name, header.case)))
        case = _with_saved_choices(case, header)
        physics = PhysicsCheck(case, directory, comm)
        if header.may_have_misread_files:
            header = physics.with_file_as_read_now(header, path)
        if changed := physics.changes(header):
            raise InputError(
                f"{directory.path} holds a run with other physics or another grid "
                f"({'; '.join(changed)}). Restore that, or {start_again()}."
            )
        if redefined := redefined_outputs(header, case):
            raise InputError(
                f"{directory.path} has results that would be lost, or mixed with others of the "
                f"same name ({'; '.join(map(str, redefined))}). Keep that, and give any new "
                f"formula a new name, or {start_again()}."
            )
        return Resumption(path, header, damaged, case)
    has_results = on_root(comm, lambda: directory.checkpoints.is_dir() and directory.has_results())
    if damaged or has_results:
        raise ParnchError(
            "; ".join([f"{directory.path} has no good checkpoint", *damaged.values()])
            + f". Nothing was changed. Restore one from a backup, or {start_again()}."
        )
    return None


def _with_saved_choices(case: Case, header: Header) -> Case:
    """A run keeps the wells and the scheme that parnch chose for it, whatever it would choose now.

    Only where the user turns fixed steps into adaptive ones, or back, is the scheme chosen anew.
    """
    changes = {}
    # Wells that were worked out for another formula are no choice of this case's.
    others = differences(header.case, case_tables(case), ("potential", "fields"))
    if all(each.key in case.defaults for each in others):
        changes = {each.key: each.before for each in others if each.before}
    scheme, was_adaptive = header.scheme.name, "tolerance" in header.case["time"]
    is_chosen_otherwise = {scheme, case.defaults.get("time.scheme")} == {"etd2", "bdf"}
    if is_chosen_otherwise and was_adaptive == bool(case.time.tolerance):
        changes["time.scheme"] = scheme
    with suppress(InputError):  # The physics differs then, and that is refused by its keys.
        return load_case(case, changes) if changes else case
    return case


def continuation(path: Path) -> Table:
    """The overrides that start a case from the last state and time of the run at `path`."""
    directory = RunDirectory(path.expanduser())
    directory.require_run()
    for file in checkpoints.list_checkpoints(directory.checkpoints)[:1]:
        time = checkpoints.read_header(file)[0].clock.time
        return {"initial": {"type": "checkpoint", "path": file.absolute()}, "time.start": time}
    raise InputError(
        f"{path} has no checkpoint to go on from. Start from one of its snapshots, with "
        "initial.path and time.start."
    )


def saved_case(path: Path, overrides: Table) -> Case:
    """The case of a run directory, named after it."""
    directory = RunDirectory(path.expanduser())
    directory.require_run()
    case = read_case(directory.case_file, overrides)
    # A κ that was only a default follows the field, if the steps have turned adaptive.
    may_follow = case.time.tolerance and case.kappa_is_given
    if may_follow and _is_saved_default(case.time.kappa, directory):
        case = read_case(directory.case_file, {"time.kappa": None} | overrides)
    return load_case(replace(case, name=directory.path.resolve().name))


def _is_saved_default(kappa: float | None, directory: RunDirectory) -> bool:
    for file in checkpoints.list_checkpoints(directory.checkpoints):
        with suppress(DamagedError):
            header = checkpoints.read_header(file)[0]
            return header.kappa_is_given is False and header.case["time"].get("kappa") == kappa
    return False
