"""The run loop: step, record, checkpoint, and look out for a reason to stop."""

import math
from contextlib import nullcontext

from parnch.errors import BlowUpError
from parnch.running import narration
from parnch.running.recorder import Recorder
from parnch.running.report import Report
from parnch.running.wall_clock import WallClock
from parnch.solver.solver import Solver

_FLUSH_SECONDS = 1.0
_TIMED_SECONDS = 1.0  # of running, after which the speed is worth reporting
_UNTIMED_STEPS = 4  # the first steps may have to compile their loops


def run_loop(
    solver: Solver, recorder: Recorder, wall_clock: WallClock, report: Report
) -> str | None:
    """Go on to the end, or return why not. Either way, end with a checkpoint. Collective."""
    case, clock, recorded = solver.case, solver.clock, recorder.recorded
    every_wall = case.checkpoint.every_wall or math.inf
    wall_clock.poll()
    earlier, first_step, stepping = recorded.wall_time, clock.step, 0.0
    saved_at = flushed_at = began = wall_clock.elapsed
    foretold, timed_from = False, first_step
    while True:
        scheduled = recorder.record(earlier + wall_clock.elapsed)
        finished = recorder.is_finished
        reason = None if finished else wall_clock.reason_to_stop(recorded.checkpoint_seconds)
        if finished or reason:
            recorder.close_index()
        if finished or reason or scheduled or wall_clock.elapsed - saved_at >= every_wall:
            checkpoint(recorder, wall_clock)
            report.note(f"checkpoint at t = {clock.time:g}, step {clock.step}")
            saved_at = wall_clock.elapsed
        elif wall_clock.elapsed - flushed_at >= _FLUSH_SECONDS:
            recorder.flush()
            flushed_at = wall_clock.elapsed
        if recorded.met_stop:
            report.say(f"time.stop = {case.stop_condition()} holds")
        if finished or reason:
            narration.throughput(
                report, solver, clock.step - first_step, stepping, wall_clock.elapsed
            )
            return reason

        report.progress(
            wall_clock.elapsed,
            clock.time,
            case.time.end,
            clock.step,
            recorder.energy,
            is_adaptive=bool(case.time.tolerance),
        )
        before, told = clock.step, len(solver.notes)
        is_first = before == first_step  # That one may have to compile.
        try:
            with report.busy_with("taking the first step") if is_first else nullcontext():
                solver.step_towards(recorder.aim(), wall_clock.batch)
        except BlowUpError as error:
            time = recorder.retreat()
            raise BlowUpError(f"{error} The run will resume from t = {time:g}.") from None
        for note in solver.notes[told:]:
            report.say(note)
        stepping += wall_clock.poll(clock.step - before)
        if before - first_step < _UNTIMED_STEPS:
            began, timed_from = wall_clock.elapsed, clock.step
        elif (
            not foretold
            and wall_clock.elapsed - began > _TIMED_SECONDS
            and not solver.control.finished
        ):
            foretold = True
            each = (wall_clock.elapsed - began) / (clock.step - timed_from)
            narration.expectation(report, solver, each)


def checkpoint(recorder: Recorder, wall_clock: WallClock) -> None:
    """Write a checkpoint, and remember the longest that one has taken. Collective."""
    wall_clock.poll()
    recorder.write_checkpoint()
    recorder.recorded.checkpoint_seconds = max(
        recorder.recorded.checkpoint_seconds, wall_clock.poll()
    )
