import numpy as np
import pytest
from mpi4py import MPI

import parnch
from parnch.solver.solver import Solver
from parnch.stepping.etd.formulas import etd2
from parnch.stepping.etd.trial import TrialStepper
from parnch.stepping.etd.trial_updates import StepSums
from support import reference_solution, small_case, solve

ADAPTIVE = {"time.tolerance": 1e-4}


def coarsening(changes):
    grid = {"domain.size": 10, "time.end": 200, "output.snapshots": {}}
    return small_case([48, 48], ADAPTIVE | grid | changes)


def accepted_steps(solver):
    steps = []
    while not solver.control.finished:
        solver.step_towards(solver.case.time.end, 1)
        steps.append(solver.clock.last_step)
    return steps


@pytest.mark.mpi
def test_rejected_steps_leave_no_trace_and_ranks_agree(comm, monkeypatch):
    case = small_case(3, ADAPTIVE | {"time.step": 0.1, "time.kappa": 3})
    with Solver(case, comm) as solver, Solver(small_case(3), comm) as replay:
        # Beside the rejections of the first step, spoil the estimate of an occasional try.
        tries, judge = iter(range(10**6)), TrialStepper.judge

        def spoilt(stepper, guess):
            sums, mean_steps = judge(stepper, guess)
            if next(tries) % 17 == 16:
                sums[0][StepSums._fields.index("error")] += 2e-9
            return sums, mean_steps

        monkeypatch.setattr(TrialStepper, "judge", spoilt)
        steps = accepted_steps(solver)
        assert solver.clock.rejected > 3
        assert comm.allgather(steps) == [steps] * comm.size
        for step, previous in zip(steps, [0, *steps], strict=False):
            etd2(replay.stepper, step, previous)
        np.testing.assert_allclose(solver.stepper.state, replay.stepper.state, rtol=0, atol=1e-15)


@pytest.mark.mpi
def test_guessing_the_next_step_changes_no_bit_and_is_mostly_right(comm, monkeypatch):
    case, passes, judge = coarsening({"time.end": 20}), [], TrialStepper.judge
    with Solver(case, comm) as solver:
        visit = solver.engine.visit_modes
        monkeypatch.setattr(solver.engine, "visit_modes", lambda v: passes.append(visit(v)))
        steps = accepted_steps(solver)
    assert len(passes) < 1.15 * len(steps)
    monkeypatch.setattr(TrialStepper, "judge", lambda stepper, guess: judge(stepper, None))
    with Solver(case, comm) as plodding:
        assert accepted_steps(plodding) == steps
    np.testing.assert_array_equal(plodding.stepper.state, solver.stepper.state)


def test_equals_the_variable_step_formula():
    case = small_case(2, ADAPTIVE | {"time.kappa": 3})
    with Solver(case, MPI.COMM_SELF) as solver:
        steps = accepted_steps(solver)
    assert max(steps) > 10 * min(steps)
    np.testing.assert_allclose(
        solve(case), reference_solution(case, solve(case, 0), steps), atol=1e-12
    )


@pytest.mark.slow
def test_error_falls_steadily_with_the_tolerance():
    grid = {"domain.size": 3.1, "time.end": 1}
    exact = solve(small_case(2, grid | {"time.step": 1e-5}))
    errors = [
        np.abs(solve(small_case(2, grid | {"time.tolerance": 10.0**-power})) - exact).max()
        for power in range(3, 8)
    ]
    assert (np.divide(errors[:-1], errors[1:]) > 2.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_energy_never_rises_even_at_a_steady_state(tolerance):
    stripe = {"initial.type": "formula", "initial.formula": "cos(pi*x/5 + 0.5*sin(pi*y/5))"}
    case = coarsening(
        stripe | {"time.tolerance": tolerance, "time.end": 5000, "time.scheme": "etd2"}
    )
    energies = []
    with Solver(case, MPI.COMM_SELF) as solver:
        while not solver.control.finished:
            solver.step_towards(5000, 1)
            energies.append(solver.measure().energy)
    assert energies[-3] - energies[-1] < 1e-10  # it has come to rest
    assert np.diff(energies).max() < 1e-12
    assert len(energies) < 10_000


def test_outputs_are_met_exactly_without_slivers(tmp_path):
    output = {"output.snapshots": {"at": [1.0001, 77.7]}, "output.diagnostics": {"every": 1}}
    parnch.run(coarsening(output | {"time.max_step": 0.4}), tmp_path, quiet=True)
    run = parnch.open_run(tmp_path)
    assert run.times.tolist() == [1.0001, 77.7, 200]
    assert run.diagnostics["time"].tolist() == list(range(201))
    assert 0.002 < run.diagnostics["dt"][1:].min() < run.diagnostics["dt"].max() <= 0.4


@pytest.mark.slow
def test_frequent_diagnostics_keep_the_gain(tmp_path):
    rare = parnch.run(coarsening({"output.diagnostics": {}}), tmp_path / "rare", quiet=True)
    often = parnch.run(
        coarsening({"output.diagnostics": {"every": 0.01}}), tmp_path / "often", quiet=True
    )
    assert often.step < 1.2 * rare.step < 3000

    table = parnch.open_run(tmp_path / "often").diagnostics
    np.testing.assert_array_equal(table["time"], np.arange(20001) / 100)
    assert np.diff(table["energy"]).max() < 1e-12
    with parnch.Simulation(coarsening({})) as simulation:
        simulation.advance(13.37)
        assert table["energy"][1337] == pytest.approx(simulation.energy(), rel=1e-3)


def test_a_step_that_shrinks_without_end_is_a_blow_up():
    with pytest.raises(parnch.BlowUpError, match=r"step shrank.*error estimate.*time\.tolerance"):
        solve(small_case(2, {"time.tolerance": 1e-40}))
