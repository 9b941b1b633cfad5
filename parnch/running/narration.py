"""What a run says when it starts and when it stops."""

import math
import platform
from collections.abc import Iterator
from pathlib import Path

import llvmlite
import numpy as np
from mpi4py import MPI

from parnch._version import __version__
from parnch.case.duration import format_duration
from parnch.case.schema import Case
from parnch.errors import start_again
from parnch.files import hdf5
from parnch.running.report import Report
from parnch.running.resuming import Resumption
from parnch.setup.loading import setup_of
from parnch.solver.solver import Solver
from parnch.vector.target import target

_STEPS_PER_DECADE = 1000  # of time, roughly, in the paper's runs at the tolerance 1e-4


def mpi_library() -> str:
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def introduce(report: Report, solver: Solver, resumption: Resumption | None) -> None:
    """Say what is being run, on what, and from where."""
    case, timing = solver.case, solver.case.time
    report.note(
        f"start on {platform.node()}: Python {platform.python_version()}, {mpi_library()}, "
        f"NumPy {np.__version__}, llvmlite {llvmlite.__version__}, {hdf5.describe_library()}"
    )
    (report.say if target().reason else report.note)(str(target()))
    single = ", single precision" if case.solver.precision == "float32" else ""
    steps = f"tolerance {timing.tolerance:g}" if timing.tolerance else f"step {timing.step:g}"
    kappas = dict.fromkeys(f"{part.usual.kappa:g}" for part in solver.stepper.equation.form.parts)
    kappa = "that follows the field" if solver.setup.follows_field else ", ".join(kappas)
    stabiliser = "" if solver.setup.scheme.is_implicit else f" and kappa {kappa}"
    report.say(
        f"parnch {__version__}: {case.name}, {case.grid} points on "
        f"{solver.layout.decomposition}, {case.parallel.engine} engine{single}\n"
        f"{solver.description}; {timing.scheme} with {steps}{stabiliser}, "
        f"to t = {timing.end:g}"
    )
    for note in (*scheme_notes(case), *solver.notes):
        report.say(note)
    if solver.comm.size > 1 and not hdf5.is_parallel():
        report.warn(hdf5.SERIAL_ADVICE)
    if resumption:
        _name_damage(report, resumption)
        report.say(f"resuming from {resumption.path} at t = {solver.clock.time:g}")
        for change in resumption.changes():
            report.say(f"changed {change}")


def scheme_notes(case: Case) -> Iterator[str]:
    """Why a scheme was chosen, and what it cannot do."""
    setup = setup_of(case)
    (scheme, reason), blocks = setup.choice, setup.blocks
    if reason:
        yield f"the scheme is {scheme.name}, because {reason}"
    if scheme.is_implicit and case.kappa_is_given:
        yield f"{scheme.name} needs no stabiliser, so time.kappa has no effect"
    if not scheme.is_implicit and np.isfinite(blocks.bounds).any():
        promise = "the fields stay within their bounds"
        if len(case.names) == 1:
            promise = "{} stays between {:g} and {:g}".format(*case.names, *blocks.bounds[0])
        other = "" if case.noise.temperature else '; time.scheme = "bdf" does'
        yield f"{scheme.name} cannot promise that {promise}{other}"
    if guessed := [
        f"{name} {low:.3g} to {high:.3g}"
        for name, known, (low, high) in zip(
            case.names, blocks.known_wells, blocks.wells, strict=True
        )
        if not (known or setup.follows_field or case.time.tolerance or scheme.is_implicit)
    ]:
        yield f"kappa is for wells that were worked out: {', '.join(guessed)}"
    for i, own in blocks.own_terms.items():
        if not own.given_wells and (wells := blocks.known_wells[i]) and wells != (-1, 1):
            key, (low, high) = case.key(i, "wells"), wells
            yield f"{key} were worked out from the formula: {low:.7g} and {high:.7g}"


def already_finished(report: Report, path: Path, resumption: Resumption, case: Case) -> None:
    _name_damage(report, resumption)
    if unused := [each for each in resumption.changes() if each.key.startswith("output.")]:
        report.warn(
            f"the results were written with other settings ({'; '.join(map(str, unused))})."
        )
    report.say(
        f"{path} has already finished, at t = {resumption.header.clock.time:g}. "
        f"{resumption.way_on} to go on, or {start_again()}."
    )


def expectation(report: Report, solver: Solver, step_seconds: float) -> None:
    """How long the rest of the run should take, from its first steps."""
    clock, timing = solver.clock, solver.case.time
    steps, proviso = (timing.end - clock.time) / clock.last_step, ""
    if timing.tolerance:
        per_decade = _STEPS_PER_DECADE * (1e-4 / timing.tolerance) ** (1 / 3)
        steps = min(steps, per_decade * math.log10(timing.end / clock.time))
        steps = max(steps, (timing.end - clock.time) / (timing.max_step or math.inf))
        proviso = ", if steps grow as they do in coarsening"
    report.say(
        f"a step takes {1e3 * step_seconds:.3g} ms; expect about "
        f"{format_duration(steps * step_seconds)} of wall time to t = {timing.end:g}{proviso}"
    )


def throughput(report: Report, solver: Solver, steps: int, stepping: float, elapsed: float) -> None:
    """Say what the steps of this job cost. `stepping` is the seconds that they took."""
    speed = f", {1e3 * stepping / steps:.3g} ms each" if steps else ""
    rejected = f"; {solver.clock.rejected} rejected so far" if solver.clock.rejected else ""
    report.say(
        f"{steps} steps{speed}{rejected}; {solver.pairs} FFT pairs; "
        f"{format_duration(elapsed)} in all"
    )


def conclude(report: Report, solver: Solver, path: Path, reason: str | None) -> None:
    """jobs/coarsening.sbatch and `parnch info` look for "stopped (reason)". Collective."""
    state, advice = (
        (f"stopped ({reason})", ". The same command resumes.") if reason else ("finished", "")
    )
    report.say(
        f"{state} at t = {solver.clock.time:g}, step {solver.clock.step}, "
        f"E = {solver.measure().energy:.8g}; results are in {path}{advice}"
    )


def _name_damage(report: Report, resumption: Resumption) -> None:
    for problem in resumption.damaged.values():
        report.warn(f"{problem}. Passing over it.")
