"""Finding the checkpoint to go on from, and deciding whether this case may."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from parnch.case.choice import DefaultScheme
from parnch.case.loading import load_case
from parnch.case.schema import PHYSICS, Case
from parnch.case.sections import Table
from parnch.case.tables import build_case, case_tables, differences, flattened, physical_parameters
from parnch.errors import InputError, ParnchError, start_again
from parnch.expressions.matrices import product
from parnch.grid.combining import combine
from parnch.grid.layout import Layout
from parnch.physics.initial import FromFile
from parnch.physics.potentials import DefaultWells
from parnch.ranks import on_root
from parnch.running.fingerprints import Fingerprints, changed_keys, last_change, take_fingerprints
from parnch.solver.case_plan import normal_form
from parnch.solver.solver import Restart, Solver
from parnch.stepping.clock import Past
from parnch.storage import checkpoints, diagnostics
from parnch.storage.checkpoints import DamagedError, Header
from parnch.storage.directory import RunDirectory

_Present = Callable[[bool], Fingerprints]
"""Gives the present fingerprints of a case, with or without that of its initial file."""


@dataclass(frozen=True)
class Resumption:
    """The newest good checkpoint, and the damaged ones after it with what is wrong with each."""

    path: Path
    header: Header
    damaged: dict[Path, str]
    case: Case
    """The case that was asked for, with what it leaves to parnch as the run has had it."""

    def is_complete(self, case: Case) -> bool:
        """Whether the results are this case's. A finished run with other steps is refused."""
        time = self.header.clock.time
        if time < case.time.end or not self.header.finished:
            return False
        changes = self._differences(case, ("time", "solver"))
        if others := [each for each in changes if not each.startswith("time.end")]:
            raise InputError(
                f"{self.path.parents[1]} has already finished, at t = {time:g}, but with other "
                f"settings ({'; '.join(others)}). Set a later time.end to go on with the new "
                f"ones, or {start_again()}."
            )
        return True

    def changes(self, case: Case) -> list[str]:
        """A line for each setting that differs from the saved one, among those that may."""
        return self._differences(
            case, ("parameters", "time", "output", "checkpoint", "parallel", "solver")
        )

    def restart(self, case: Case) -> Restart:
        """What a solver needs to go on from here."""
        clock, components = deepcopy(self.header.clock), self.header.components
        if clock.time > case.time.end:
            raise InputError(
                f"time.end = {case.time.end:g} is before t = {clock.time:g}, which this run has "
                f"reached. Set a later end, or {start_again()}."
            )
        kappa = case_tables(case)["time"].get("kappa")
        if kappa != self.header.case["time"].get("kappa") or self._had_stiff_form(case):
            clock.history_step = 0.0  # The history holds F'(u) − κu as it was then.
        if self._changes_kind_of_scheme(case):
            clock.history_step, clock.implicit = 0.0, Past()
        if not components:
            means = None if self.header.mean is None else [self.header.mean]
            return Restart(clock, partial(self._fill, case), means)
        form = normal_form(case)
        if form.kappas != components.kappas and not case.time.kappa_follows_field:
            clock.history_step = 0.0
        if form.basis.matrix.tolist() == components.basis:
            return Restart(clock, partial(self._fill, case), components.means)
        # Another scheme steps other components, of which nothing is known but the state.
        change = product(form.basis.inverse, np.array(components.basis))
        clock.history_step, clock.components, clock.implicit = 0.0, [], Past()

        def convert(layout: Layout, arrays: list[np.ndarray]) -> None:
            checkpoints.read_fields(self.path, layout, arrays[0])
            combine(change, arrays[0], arrays[0])

        return Restart(clock, convert, (change * components.means).sum(axis=1).tolist())

    def check_energy(self, solver: Solver) -> None:
        """Catch what the keys cannot show: a Python kernel that now computes something else."""
        case, now = solver.case, solver.measure()
        if self._changes_kind_of_scheme(case) and np.isfinite(solver.stepper.equation.bounds).any():
            return  # The two kinds treat a field that is at its bounds in different ways.
        if self._had_stiff_form(case):
            low, high = case.bulk_energy.exact_within
            if now.u_min <= low or now.u_max >= high:
                return  # F went on as a parabola there, and is now a straight line.
        energy, saved = now.energy, self.header.energy
        single = "float32" in (
            case.solver.precision,
            self.header.case["solver"]["precision"],
        )
        slack = (1e-5 if single else 1e-9) * solver.stepper.energy_terms(
            saved, solver.control.reach
        )
        if not abs(energy - saved) <= slack:
            raise InputError(
                f"the state in {self.path} had the energy {saved:.10g} and now has {energy:.10g}, "
                "so the model has changed. Restore it, or start afresh."
            )

    def _had_stiff_form(self, case: Case) -> bool:
        """Before format 5, a degenerate mobility had the same term and the same F as any other."""
        return self.header.format_version < 5 and bool(case.degeneracy)

    def _changes_kind_of_scheme(self, case: Case) -> bool:
        return (self.header.case["time"]["scheme"] == "bdf") != case.time.is_implicit

    def _differences(self, case: Case, sections: tuple[str, ...]) -> list[str]:
        """A default κ is no setting of the user's, so it differs from no other default."""
        tables, header = case_tables(case), self.header
        if header.format_version < 3:  # A default κ was then saved like any other.
            tables["time"]["kappa"] = case.kappa
            if case.degeneracy and not (case.time.kappa_is_given or case.time.is_implicit):
                tables["time"]["kappa"] = header.case["time"]["kappa"]
        elif not (header.kappa_is_given or case.time.kappa_is_given):
            tables["time"]["kappa"] = header.case["time"].get("kappa")
        return differences(header.case, tables, sections)

    def _fill(self, case: Case, layout: Layout, arrays: list[np.ndarray]) -> None:
        arrays = arrays[: 1 if self._changes_kind_of_scheme(case) else None]
        checkpoints.read_fields(self.path, layout, *arrays)
        if self.header.format_version < 4 and layout.holds_mean and arrays[1:]:
            arrays[1].flat[0] *= _old_weight_of_mean(case)


def _old_weight_of_mean(case: Case) -> float:
    """Before format 4, the history held the mean of a source divided by this number."""
    model = case.model
    if not model.source or model.dynamics == "non-conserved":
        return 1.0
    mobility = model.largest_mobility(case.potential.phases)
    return mobility / max(case.grid.size) ** 2 if model.dynamics == "conserved" else mobility


def find_resumption(case: Case, directory: RunDirectory, comm: MPI.Intracomm) -> Resumption | None:
    """None if the run has not begun. Changes nothing on disk. Collective."""
    damaged = {}
    fingerprints = cache(lambda of_file: take_fingerprints(case, comm, of_file=of_file))
    for path in on_root(comm, lambda: checkpoints.list_checkpoints(directory.checkpoints)):
        try:
            header = checkpoints.verify(path, comm)
        except DamagedError as error:
            damaged[path] = str(error)
            continue
        # Keys that an earlier release did not have take their defaults.
        header = replace(header, case=case_tables(build_case(case.name, header.case)))
        case = _with_saved_choices(case, header)
        if header.format_version < 3:
            header = _with_file_as_read_now(header, case, fingerprints, path, comm)
        if changed := _physics_changed(header, case, fingerprints, directory, comm):
            raise InputError(
                f"{directory.path} holds a run with other physics or another grid "
                f"({'; '.join(changed)}). Restore that, or {start_again()}."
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
    saved, potential, changes = header.case, case_tables(case)["potential"], {}
    for each in (each for each in case.fields if isinstance(each.wells, DefaultWells)):
        wells = saved.get("fields", {}).get(each.name, {}).get("wells")
        if wells and wells != list(each.wells or ()):
            changes[f"fields.{each.name}.wells"] = wells
    if not case.fields and isinstance(getattr(case.potential, "wells", None), DefaultWells):
        wells = saved["potential"].get("wells")
        if potential != saved["potential"] == potential | {"wells": wells}:
            changes["potential.wells"] = wells
    scheme, was_adaptive = saved["time"]["scheme"], "tolerance" in saved["time"]
    is_same_kind = was_adaptive == bool(case.time.tolerance)
    is_chosen_otherwise = {scheme, case.time.scheme} == {"etd2", "bdf"}
    if isinstance(case.time.scheme, DefaultScheme) and is_same_kind and is_chosen_otherwise:
        changes["time.scheme"] = scheme
    with suppress(InputError):  # The physics differs then, and that is refused by its keys.
        return load_case(case, changes) if changes else case
    return case


def _with_file_as_read_now(
    header: Header, case: Case, present: _Present, path: Path, comm: MPI.Intracomm
) -> Header:
    """Earlier releases misread some files, and took others that are now refused.

    Their fingerprint of such a file can no longer be matched. So if the initial file is the same
    one and has not been written to since the checkpoint, it takes its present fingerprint, or none.
    """
    initial, fingerprints = case.initial, dict(header.fingerprints or {})
    if not isinstance(initial, FromFile) or header.case["initial"].get("path") != str(initial.path):
        return header
    if not on_root(comm, lambda: 0 < last_change(initial.path) <= path.stat().st_mtime):
        return header
    fingerprints.pop("initial.path", None)
    with suppress(InputError):
        fingerprints = present(True) | fingerprints
    return replace(header, fingerprints=fingerprints)


def _physics_changed(
    header: Header, case: Case, present: _Present, directory: RunDirectory, comm: MPI.Intracomm
) -> list[str]:
    """A line for each thing that defines the run and has changed. Collective."""
    changed = differences(header.case, case_tables(case), (*PHYSICS, "time"))
    changed = [line for line in changed if not line.startswith("time.") or "time.start" in line]
    physical = tuple(f"parameters.{name}:" for name in physical_parameters(case))
    lines = differences(header.case, case_tables(case), ("parameters",))
    changed += [line for line in lines if line.startswith(physical)]
    moved = {line.partition(":")[0]: line for line in changed}
    if not all(key.endswith("initial.path") for key in moved):
        return changed
    has_file = header.fingerprints is None or any(
        key.endswith("initial.path") for key in header.fingerprints
    )
    now = present(has_file or bool(changed))
    if header.fingerprints is None:
        return changed or _start_changed(now, case, directory, comm)
    keys = changed_keys(header.fingerprints, now)
    paths = [flattened(tables, PHYSICS) for tables in (header.case, case_tables(case))]
    for key in moved.keys() - keys:  # The file may just have moved.
        if key in now or len({Path(each[key]).name for each in paths}) == 1:
            changed.remove(moved[key])
    return changed or [f"{key} now gives other values" for key in keys]


def _start_changed(
    inputs: Fingerprints, case: Case, directory: RunDirectory, comm: MPI.Intracomm
) -> list[str]:
    """Format 1 has no fingerprints, but its first row tells of its kernel and initial field."""
    initial_at_hand = case.initial.type != "file" or "initial.path" in inputs
    repeatable = not any(str(each).startswith("code") for each in inputs.values())
    if not (inputs and initial_at_hand and repeatable):
        return []
    rows = on_root(comm, lambda: diagnostics.read_rows(directory.diagnostics)[:1])
    if not rows or rows[0].step:
        return []
    with Solver(case, comm) as solver:
        now = solver.measure()
    pairs = [(now.energy, rows[0].energy), *zip(now[2:4], rows[0].figures[1:3], strict=True)]
    scales = abs(now.energy), *[max(-now.u_min, now.u_max)] * 2
    if all(abs(a - b) <= 1e-9 * scale for (a, b), scale in zip(pairs, scales, strict=True)):
        return []
    return [f"{' or '.join(inputs)} now gives other values"]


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
    case = load_case(directory.case_file, overrides)
    # A κ that was only a default follows the field, if the steps have turned adaptive.
    if case.time.tolerance and _is_saved_default(case.time.kappa, directory):
        case = load_case(directory.case_file, {"time.kappa": None} | overrides)
    return replace(case, name=directory.path.resolve().name)


def _is_saved_default(kappa: float | None, directory: RunDirectory) -> bool:
    for file in checkpoints.list_checkpoints(directory.checkpoints):
        with suppress(DamagedError):
            header = checkpoints.read_header(file)[0]
            return header.kappa_is_given is False and header.case["time"].get("kappa") == kappa
    return False
