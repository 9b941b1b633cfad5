"""Whether a case is still the one that made a checkpoint."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from mpi4py import MPI

from parnch.case.formula import Formula
from parnch.case.schema import PHYSICS, Case
from parnch.case.tables import Difference, case_tables, differences, physical_parameters
from parnch.errors import InputError
from parnch.physics.initial import FromFile
from parnch.ranks import on_root
from parnch.running.fingerprints import (
    Fingerprints,
    changed_keys,
    is_repeatable,
    last_change,
    take_fingerprints,
)
from parnch.setup.loading import setup_of
from parnch.solver.solver import Measurement, Solver
from parnch.storage import diagnostics
from parnch.storage.directory import RunDirectory
from parnch.storage.formats import Header


def changed_settings(header: Header, case: Case, sections: tuple[str, ...]) -> list[Difference]:
    """Those within some sections. A default κ is no setting, so no other default differs."""
    tables, setup, saved = case_tables(case), setup_of(case), header.case["time"].get("kappa")
    if not case.kappa_is_given:
        if header.kappa_is_given is None and not setup.scheme.is_implicit:
            # Only its value can tell whether it was the default, which has changed for some cases.
            tables["time"]["kappa"] = saved if setup.normal_form.is_degenerate else case.time.kappa
        elif header.kappa_is_given is False:
            tables["time"]["kappa"] = saved
    return differences(header.case, tables, sections)


def redefined_outputs(header: Header, case: Case) -> list[Difference]:
    """The averages that a case has dropped, and the derived results that it has changed."""
    tables, found, parameters = case_tables(case), [], set[str]()
    for kind in ("averages", "fields"):
        now = tables["output"].get(kind, {})
        for name, before in header.case["output"].get(kind, {}).items():
            if now.get(name) != before and (kind == "averages" or name in now):
                found.append(Difference(f"output.{kind}.{name}", before, now.get(name)))
            elif isinstance(formula := getattr(case.output, kind).get(name), Formula):
                parameters |= {f"parameters.{each}" for each in case.parameters.behind(formula)}
    others = differences(header.case, tables, ("parameters",))
    return found + [each for each in others if each.key in parameters]


class PhysicsCheck:
    """Compares what defines a run: its keys, its files and its Python functions. Collective."""

    def __init__(self, case: Case, directory: RunDirectory, comm: MPI.Intracomm) -> None:
        self._case, self._directory, self._comm = case, directory, comm
        self._fingerprints: Callable[..., Fingerprints] = cache(
            lambda *, of_files: take_fingerprints(case, comm, of_file=of_files)
        )
        owners = (path for path, owner in case.owners.items() if hasattr(owner, "initial"))
        self._file_keys = {f"{path}initial.path" for path in owners}

    def with_file_as_read_now(self, header: Header, path: Path) -> Header:
        """For the checkpoint at `path`, whose release may have misread the initial file.

        Its fingerprint of that can no longer be matched. So if the file is the same one, and has
        not been written to since the checkpoint, it takes its present fingerprint, or none.
        """
        initial, fingerprints = self._case.initial, dict(header.fingerprints or {})
        if not isinstance(initial, FromFile) or header.case["initial"].get("path") != str(
            initial.path
        ):
            return header
        if not on_root(self._comm, lambda: 0 < last_change(initial.path) <= path.stat().st_mtime):
            return header
        fingerprints.pop("initial.path", None)
        with suppress(InputError):
            fingerprints = self._fingerprints(of_files=True) | fingerprints
        return replace(header, fingerprints=fingerprints)

    def changes(self, header: Header) -> list[str]:
        """A clause for each thing that has changed."""
        changed = self._changed_keys(header)
        if any(each.key not in self._file_keys for each in changed):
            return list(map(str, changed))
        if header.fingerprints is None:
            return list(map(str, changed)) or self._changes_in_first_row()
        has_files = bool(changed or self._file_keys.intersection(header.fingerprints))
        now = self._fingerprints(of_files=has_files)
        with_other_values = changed_keys(header.fingerprints, now)

        def has_only_moved(file: Difference) -> bool:
            """One that is not at hand is known by its name."""
            has_same_name = Path(str(file.before)).name == Path(str(file.after)).name
            return file.key not in with_other_values and (file.key in now or has_same_name)

        others = [str(each) for each in changed if not has_only_moved(each)]
        return others or [f"{key} now gives other values" for key in with_other_values]

    def _changed_keys(self, header: Header) -> list[Difference]:
        tables = case_tables(self._case)
        defining = {
            "time.start",
            "solver.fluxes",
            *(f"parameters.{name}" for name in physical_parameters(self._case)),
        }
        others = differences(header.case, tables, ("time", "solver", "parameters"))
        # A kernel that has been added or dropped is in no formula of the physics that has stayed.
        kept = header.case.get("kernels", {}).keys() & self._case.kernels.keys()
        kernels = [
            each
            for each in differences(header.case, tables, ("kernels",))
            if each.key.split(".")[1] in kept
        ]
        return (
            differences(header.case, tables, PHYSICS)
            + kernels
            + [each for each in others if each.key in defining]
        )

    def _changes_in_first_row(self) -> list[str]:
        """Without fingerprints, a run's first row still tells of its kernel and its start."""
        case, comm, inputs = self._case, self._comm, self._fingerprints(of_files=True)
        is_at_hand = case.initial.type != "file" or "initial.path" in inputs
        if not (inputs and is_at_hand and all(map(is_repeatable, inputs.values()))):
            return []
        rows = on_root(comm, lambda: diagnostics.read_rows(self._directory.diagnostics)[:1])
        if not rows or rows[0].step:
            return []
        with Solver(case, comm) as solver:
            now = solver.measure()
        then = Measurement(rows[0].energy, *rows[0].figures)
        gap = max(abs(now.u_min - then.u_min), abs(now.u_max - then.u_max))
        has_same_energy = abs(now.energy - then.energy) <= 1e-9 * abs(now.energy)
        if has_same_energy and gap <= 1e-9 * max(-now.u_min, now.u_max):
            return []
        return [f"{' or '.join(inputs)} now gives other values"]
