import h5py
import numpy as np
import pytest

import parnch
from coupled_cases import MIXTURE, POLYNOMIAL, solve_all
from parnch.storage.checkpoints import list_checkpoints
from support import LAYOUTS, layout_id, small_case, solve

SINGLE = {"solver.precision": "float32"}
COARSENING = {"domain.size": 10, "time.end": 100}


@pytest.mark.parametrize("engine", ["fused", "pfft"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    "changes", [{}, {"potential.type": "flory-huggins"}, {"domain.boundary": "no-flux"}], ids=str
)
def test_it_agrees_with_double_precision_to_its_own_round_off(dimension, engine, changes):
    single = solve(small_case(dimension, SINGLE | changes | {"parallel.engine": engine}))
    assert 1e-9 < np.abs(single - solve(small_case(dimension, changes))).max() < 1e-6


def test_the_mean_does_not_drift():
    with parnch.Simulation(small_case([48, 45], COARSENING | SINGLE)) as simulation:
        simulation.advance()
        assert simulation.diagnostics()["mean"] == np.float32(0.1)
        assert simulation.gather().mean() == pytest.approx(0.1, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_adaptive_steps_take_round_off_neither_for_error_nor_for_a_rise(tolerance, scheme):
    stripe = {"initial.type": "formula", "initial.formula": "cos(pi*x/5 + 0.03 + 0.5*sin(pi*y/5))"}

    def run(changes):
        changes |= {"time.scheme": scheme}
        with parnch.Simulation(small_case([48, 48], COARSENING | stripe | changes)) as simulation:
            simulation.advance(1e4)
            return simulation.step, simulation.energy()

    single, double = (
        run(SINGLE | {"time.tolerance": tolerance}),
        run({"time.tolerance": max(tolerance, 1e-6)}),
    )
    assert single[0] < 2 * double[0]
    assert single[1] == pytest.approx(double[1], rel=max(tolerance, 1e-6))


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
def test_a_run_resumes_in_the_other_precision(comm, shared, layout):
    for end, precision, kind in [
        (0.05, "float64", "c16"),
        (0.1, "float32", "c8"),
        (0.2, "float64", "c16"),
    ]:
        case = small_case(3, layout | {"time.end": end, "solver.precision": precision})
        parnch.run(case, shared, comm=comm, quiet=True)
        with h5py.File(list_checkpoints(shared / "checkpoints")[0], locking=False) as file:
            assert file["u_hat"].dtype == file["history"].dtype == kind
        comm.Barrier()
    np.testing.assert_allclose(
        parnch.open_run(shared).snapshot(), solve(small_case()), rtol=0, atol=3e-7
    )


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"time.step": 1e-9, "time.end": 1e-7}, "starting to lose steps"),
        ({"initial.amplitude": 1e-6, "initial.mean": 0.3}, "two digits"),
        ({"initial.amplitude": 1e-9, "initial.mean": 0.3}, "two digits"),
        ({"initial.amplitude": 1e-20, "initial.mean": 0}, "two digits"),
    ],
)
def test_it_warns_where_round_off_starts_to_matter(changes, text):
    with (
        pytest.warns(parnch.ParnchWarning, match=text),
        parnch.Simulation(small_case(2, SINGLE | changes)) as run,
    ):
        run.advance()
        run.energy()


def test_scales_that_it_cannot_hold_are_refused():
    with pytest.raises(parnch.InputError, match=r"F'' is 8e\+20.*other units"):
        solve(small_case(2, SINGLE | {"potential.coefficient": 1e20}))


def in_other_units_of_time(kind, mobility, precision):
    changes = {
        "plain": {},
        "implicit": {"time.scheme": "bdf"},
        "source": {"model.source": f"{mobility}*(1 - u^2)/10"},
        "variable": {"model.mobility": f"{mobility}*(1 - u^2/2)"},
        "coupled": MIXTURE,
    }
    times = {"time.end": 0.2 / mobility, "time.step": 0.01 / mobility, "output": {}}
    common = times | {"model.mobility": mobility, "solver.precision": precision, "checkpoint": {}}
    return solve_all(small_case(2, common | changes[kind]))


@pytest.mark.parametrize("kind", ["implicit", "plain", "source", "variable", "coupled"])
def test_any_mobility_gives_the_right_field_or_is_refused(kind):
    expected = in_other_units_of_time(kind, 1.0, "float64")
    for mobility in (1e-43, 1e-32, 1e25, 1e40):
        if kind == "plain" or 1e-32 <= mobility <= 1e25:
            field = in_other_units_of_time(kind, mobility, "float32")
            np.testing.assert_allclose(field, expected, rtol=0, atol=1e-4)
        else:
            with pytest.raises(parnch.InputError, match=r"the mobility.*other units"):
                in_other_units_of_time(kind, mobility, "float32")


def test_rates_that_it_cannot_hold_are_refused_though_the_mobility_would_fit():
    with pytest.raises(parnch.InputError, match="the mobility's rates"):
        in_other_units_of_time("implicit", 1e-36, "float32")


@pytest.mark.parametrize(
    "changes",
    [
        POLYNOMIAL | {"fields.a.mobility": 1e-45, "couplings.a.b.mobility": 0},
        {"model.mobility": 1e-36, "model.source": "1 - u"},
    ],
    ids=["two fields", "a source"],
)
def test_a_tiny_mobility_may_freeze_a_field(changes):
    single, double = (solve_all(small_case(2, changes | each)) for each in (SINGLE, {}))
    np.testing.assert_allclose(single, double, rtol=0, atol=1e-6)


@pytest.mark.parametrize("mobility", [1e-6, 1e-4, 1e-20, 1e-45])
@pytest.mark.filterwarnings("ignore:.*changes u by about")
def test_a_slow_solute_does_not_hold_back_the_other(mobility):
    mixture = MIXTURE | {"fields.a.mobility": mobility}
    expected = solve_all(small_case(2, mixture | {"time.scheme": "etd2", "time.tolerance": 1e-6}))
    found = solve_all(small_case(2, mixture | SINGLE | {"time.tolerance": 1e-4}))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    "changes",
    [{}, {"time.scheme": "etdrk2"}, {"time.tolerance": 1e-4}, {"noise.temperature": 1e-6}],
    ids=str,
)
def test_a_faint_source_moves_the_mean_across_a_restart(comm, shared, changes):
    faint = {"model.source": "2e-6", "initial.mean": 0.9, "initial.amplitude": 0.01}
    for end in (1, 2):
        case = small_case(2, SINGLE | faint | changes | {"time.end": end, "output": {}})
        parnch.run(case, shared, comm=comm, quiet=True)
    run = parnch.open_run(shared)
    assert np.ptp(run.diagnostics["mean"]) == pytest.approx(4e-6, rel=1e-5)
    assert run.snapshot().mean() == pytest.approx(0.9 + 4e-6, abs=2e-7)


@pytest.mark.parametrize("source", ["sin(x - 10*t)", "0.01*((x - t) % 1.25)"])
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
def test_a_travelling_source_is_right_at_a_late_time(source):
    late = {"model.source": source, "time.start": 1e7, "time.end": 1e7 + 0.2, "output": {}}
    single, double = solve(small_case(1, SINGLE | late)), solve(small_case(1, late))
    np.testing.assert_allclose(single, double, rtol=0, atol=1e-6)
