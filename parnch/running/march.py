"""The run loop: step, record, checkpoint, and look out for a reason to stop."""

import math

from parnch.errors import BlowUpError
from parnch.running import narration
from parnch.running.pace import Pace
from parnch.running.recorder import Recorder
from parnch.running.report import Report
from parnch.solver.solver import Solver

_FLUSH_SECONDS = 1.0
_TIMED_SECONDS = 1.0  # of running, after which the pace is worth reporting
_UNTIMED_STEPS = 4  # the first steps may have to compile their loops


def march(solver: Solver, recorder: Recorder, pace: Pace, report: Report) -> str | None:
    """Go on to the end, or return why not. Either way, end with a checkpoint. Collective."""
    case, clock, ledger = solver.case, solver.clock, recorder.ledger
    every_wall = case.checkpoint.every_wall or math.inf
    pace.poll()
    earlier, first_step, stepping = ledger.wall_time, clock.step, 0.0
    saved_at = flushed_at = began = pace.elapsed
    foretold, timed_from = False, first_step
    while True:
        scheduled = recorder.record(earlier + pace.elapsed)
        finished = solver.control.finished
        reason = None if finished else pace.reason_to_stop(ledger.checkpoint_seconds)
        if finished or reason or scheduled or pace.elapsed - saved_at >= every_wall:
            checkpoint(recorder, pace)
            report.note(f"checkpoint at t = {clock.time:g}, step {clock.step}")
            saved_at = pace.elapsed
        elif pace.elapsed - flushed_at >= _FLUSH_SECONDS:
            recorder.flush()
            flushed_at = pace.elapsed
        if finished or reason:
            narration.throughput(report, solver, clock.step - first_step, stepping, pace.elapsed)
            return reason

        report.progress(pace.elapsed, clock.time, case.time.end, clock.step, recorder.energy)
        before = clock.step
        try:
            solver.step_towards(recorder.aim(), pace.batch)
        except BlowUpError as error:
            time = recorder.retreat()
            raise BlowUpError(f"{error} The run will resume from t = {time:g}.") from None
        stepping += pace.poll(clock.step - before)
        if before - first_step < _UNTIMED_STEPS:
            began, timed_from = pace.elapsed, clock.step
        elif not foretold and pace.elapsed - began > _TIMED_SECONDS and not solver.control.finished:
            foretold = True
            each = (pace.elapsed - began) / (clock.step - timed_from)
            narration.expectation(report, solver, each)


def checkpoint(recorder: Recorder, pace: Pace) -> None:
    """Write a checkpoint, and remember the longest that one has taken. Collective."""
    pace.poll()
    recorder.write_checkpoint()
    recorder.ledger.checkpoint_seconds = max(recorder.ledger.checkpoint_seconds, pace.poll())
