"""Adaptive steps that crawl go over to the implicit scheme, or say what holds them back."""

import re

import numpy as np
import pytest
from mpi4py import MPI

import dense
import parnch
from parnch.solver import memory
from parnch.solver.solver import Solver
from support import LAYOUTS, all_fields, layout_id, line_of, results, saved, sets

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve")


def decay(rate=1e4, unit=1, **time):
    """b turns into a at once, and a then separates. Time is measured in the `unit`."""
    speed = {"mobility": 1 / unit}
    fields = {
        "a": ("0.02*sin(2*pi*x/16 + 6)", speed | {"source": f"{rate / unit}*(b - 0.1*a)"}),
        "b": ("0.2", speed | {"epsilon": 0, "source": f"-{rate / unit}*(b - 0.1*a)"}),
    }
    time = {"end": 100 * unit, "step": 1e-4 * unit} | time
    return line_of(32, 16, fields, "(a^2 - 1)^2/4 + b^2/2", **time)


def in_a_box(case, changes=None):
    box = {"domain.points": [12, 10, 9], "domain.size": [16, 5, 4], "output": {"diagnostics": {}}}
    start = {"fields.a.initial": {"type": "random", "amplitude": 0.01}}
    return parnch.load_case(case, box | start | (changes or {}))


def run_alone(case, steps=None):
    """The closed solver, and its warnings."""
    with Solver(case, MPI.COMM_SELF, (warnings := []).append) as solver:
        solver.take_steps(steps) if steps else solver.advance(case.time.end)
    return solver, warnings


@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
def test_a_fast_reaction_goes_over_and_ends_where_a_stiff_solver_does(unit):
    case = decay(unit=unit)
    laplacian = dense.derivatives(case.grid)[1]

    def rates(a, b):
        source = 1e4 * (b - 0.1 * a)
        return laplacian @ (a**3 - a - laplacian @ a) + source, laplacian @ b - source

    assert case.time.scheme == "etd2"
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        start = all_fields(simulation)
        simulation.advance()
        found, steps = all_fields(simulation), simulation.step
    expected = dense.stiffly(rates, start, 100).y[:, -1].reshape(start.shape)
    assert np.ptp(expected[0]) > 1
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-3)
    assert found.sum(axis=0).mean() == pytest.approx(start.sum(axis=0).mean(), abs=1e-14)
    assert steps < 1000


def test_the_log_says_why_and_the_same_command_goes_on(cli, tmp_path):
    path = saved(decay(), tmp_path / "input")
    status, output, _ = cli("run", path, "--out=a", *sets(time__end=1))
    assert status == 0
    assert re.search(
        r"held down by fields\.\w\.source, which reacts at .* goes on with bdf", output
    )
    assert "goes on with bdf" in (tmp_path / "a/run.log").read_text()
    for command in (
        ("run", path, "--out=a", *sets(time__end=2)),
        ("resume", "a", *sets(time__end=3)),
    ):
        status, output, _ = cli(*command)
        assert (status, "bdf with tolerance" in output, "held down" in output) == (0, True, False)


@pytest.mark.parametrize("name", ["quickstart", "pfhub-1a", "active-droplets"])
def test_steps_that_only_their_error_limits_stay_as_they_are(name):
    case = parnch.load_case(name, {"time.tolerance": 1e-4})
    case = parnch.load_case(case, {"domain.points": 48, "domain.size": 48 * case.grid.spacing[0]})
    solver, _ = run_alone(case, 450)
    assert not solver.setup.scheme.is_implicit


def test_steps_that_the_user_keeps_short_stay_as_they_are():
    solver, warnings = run_alone(decay(rate=1, max_step=1e-4), 450)
    assert not (solver.setup.scheme.is_implicit or warnings)


def test_a_scheme_that_was_asked_for_stays_and_the_term_is_named():
    solver, (warning,) = run_alone(decay(scheme="etd2"), 1000)
    assert not solver.setup.scheme.is_implicit
    assert re.search(
        r"held back by fields\.b\.source, .* rate 1e\+04\. Remove time\.scheme", warning
    )


def test_a_reaction_that_is_too_fast_for_single_precision_is_named():
    changes = {"solver.precision": "float32", "fields.b.source": "1e5*a - 1e6*b"}
    case = parnch.load_case(decay(rate=1e6, end=1e4), changes)
    assert "too fast for solver.precision = float32" in " ".join(run_alone(case, 900)[1])


def test_a_crawl_that_is_soon_over_is_not_worth_a_warning():
    assert not run_alone(decay(scheme="etd2", end=0.2))[1]


def test_a_run_stays_if_the_implicit_scheme_does_not_fit(monkeypatch):
    def needed(case):
        solver = run_alone(case, 1)[0]
        form, decomposition = solver.stepper.equation.form, solver.layout.decomposition
        return memory.bytes_per_rank(case, form, decomposition, one_node=True)

    case = in_a_box(decay(end=0.15))
    between = (needed(case) + needed(parnch.load_case(case, {"time.scheme": "bdf"}))) / 2
    monkeypatch.setattr(memory, "available_memory", lambda: between)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        with pytest.warns(parnch.ParnchWarning, match="cannot go over to bdf.*memory") as said:
            simulation.advance()
        found = all_fields(simulation)
    assert len(said) == 1
    with parnch.Simulation(parnch.load_case(case, {"time.scheme": "etd2"})) as simulation:
        simulation.advance()
        np.testing.assert_allclose(found, all_fields(simulation), rtol=0, atol=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", [LAYOUTS[i] for i in (0, 3, 5, 7)], ids=layout_id)
def test_any_ranks_go_over_at_the_same_step_and_so_does_a_resumed_run(comm, shared, layout):
    """The first stops fall within a set of steps, and the last comes after the change."""
    engine = {"parallel.engine": layout["parallel.engine"]}
    for end in (0.01, 0.3, 0.4):
        engine["output.snapshots.at"] = [t for t in (0.01, 0.3, 0.4) if t <= end]
        case = in_a_box(decay(end=end), engine | layout)
        for budget in (1e-9, None):
            parnch.run(case, shared, comm=comm, quiet=True, wall_time=budget)
    if comm.rank == 0:
        parnch.run(
            in_a_box(decay(end=0.4), engine), shared / "alone", comm=MPI.COMM_SELF, quiet=True
        )
        assert "goes on with bdf" in (shared / "run.log").read_text()
        assert results(shared)[2] == results(shared / "alone")[2]


def test_each_run_of_a_sweep_decides_for_itself(cli, tmp_path):
    case = decay(end=1)
    path = saved(case, tmp_path / "input")
    path.write_text("[parameters]\nk0 = 1\n" + path.read_text().replace("10000.0*", "k0*"))
    assert cli("sweep", path, "--vary", "parameters.k0=1,1e4", "--out=s")[0] == 0
    logs = [each.read_text() for each in sorted(tmp_path.glob("s/*/run.log"))]
    assert ["goes on with bdf" in log for log in logs] == [False, True]
