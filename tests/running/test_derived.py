"""A case's own averages and fields, and the condition that ends its run."""

import xml.etree.ElementTree as ET

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import parnch
from coupled_cases import MIXTURE, POLYNOMIAL
from support import (
    DEEP,
    LAYOUTS,
    fingerprint,
    layout_id,
    line_case,
    results,
    saved,
    sets,
    small_case,
    solve,
    table,
    write_case,
)

pytestmark = pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")

ASKED = {
    "output.averages": {"Square": "u^2", "moment": "x*u*exp(t)", "upper": "u > 0.1", "now": "2*t"},
    "output.fields": {"Slope": "u^3 - u + x*t", "place": "x", "one": 1},
}
STEPPING = {
    "fixed": {},
    "adaptive": {"time.tolerance": 1e-3},
    "implicit": DEEP | {"time.tolerance": 1e-3},
    "noise": {"noise.temperature": 1e-4},
    "walls, single": {"domain.boundary": "no-flux", "solver.precision": "float32"},
}


def finished(case, path, comm=MPI.COMM_SELF, **options):
    parnch.run(case, path, comm=comm, quiet=True, **options)
    return parnch.open_run(path)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("name", STEPPING)
def test_they_are_what_numpy_makes_of_the_snapshots_and_change_no_bit(tmp_path, name, dimension):
    run = finished(small_case(dimension, STEPPING[name] | ASKED), tmp_path / "a")
    plain = finished(small_case(dimension, STEPPING[name]), tmp_path / "b")
    np.testing.assert_array_equal(run.snapshot(), plain.snapshot())
    error, x = 1e-6 if "single" in name else 1e-14, run.coordinates[0]
    for t in run.times:
        u, (row,) = run.snapshot(t), np.flatnonzero(run.diagnostics["time"] == t)
        expected = [(u * u).mean(), (x * u).mean() * np.exp(t), (u > 0.1).mean(), 2 * t]
        found = [run.diagnostics[each][row] for each in ASKED["output.averages"]]
        np.testing.assert_allclose(found, expected, rtol=0, atol=error)
        fields = [run.snapshot(t, field=each) for each in ASKED["output.fields"]]
        np.testing.assert_allclose(fields, [u**3 - u + x * t, x + 0 * u, u**0], rtol=0, atol=error)


@pytest.mark.parametrize("kind", [POLYNOMIAL, MIXTURE], ids=["polynomial", "mixture"])
def test_they_may_hold_several_fields_and_parameters(tmp_path, kind):
    asked = {"parameters": {"both": "a*B"}, "output.averages.both": "both"}
    asked |= {"output.fields.rest": lambda a, b: 1 - a - b, "time.stop": "B_max < -5"}
    run = finished(small_case(2, kind | asked), tmp_path)
    a, b = (run.snapshot(field=name) for name in "aB")
    assert run.diagnostics["both"][-1] == pytest.approx((a * b).mean(), rel=1e-13)
    np.testing.assert_allclose(run.snapshot(field="rest"), 1 - a - b, rtol=0, atol=1e-14)


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
def test_an_average_keeps_its_digits_at_any_size_and_is_nan_where_it_has_no_value(size):
    asked = {"output.averages": {"square": f"{size}*u^2", "root": "log(u)"}}
    with parnch.Simulation(line_case("cos(x)", 16, "2*pi", 1, asked)) as simulation:
        assert simulation.diagnostics()["square"] / size == pytest.approx(0.5, rel=1e-14)
        assert np.isnan(simulation.diagnostics()["root"])
        simulation.set_field(np.full(16, 0.25))
        assert simulation.diagnostics()["root"] == pytest.approx(np.log(0.25), rel=1e-14)


def growing_wave(changes):
    """Its amplitude is 10⁻⁶·exp(3t/4)."""
    output = {"time.end": 50, "output.diagnostics": {"every": 0.01}}
    return line_case("1e-6*cos(x)", 16, "2*pi", 0.5, output | changes)


@pytest.mark.parametrize(
    "stepping", [{}, {"time.scheme": "bdf"}, {"time.tolerance": None}], ids=str
)
@pytest.mark.parametrize(
    "stop", ["u_max > 1e-3", "square >= 5e-7", "u_min < -1e-3 and time > 1 or energy < -1"]
)
def test_a_run_finishes_when_its_condition_first_holds(tmp_path, stop, stepping):
    asked = {"time.stop": stop, "output.averages.square": "u^2"}
    outcome = parnch.run(growing_wave(asked | stepping), tmp_path, quiet=True)
    run = parnch.open_run(tmp_path)
    assert outcome.finished
    assert outcome.time == run.times[-1] == run.diagnostics["time"][-1]
    late = outcome.time - np.log(1e3) / 0.75
    assert -0.02 < late < run.diagnostics["dt"][-1] + 0.02
    assert run.snapshot().max() > 1e-3


def test_a_run_that_has_met_its_condition_goes_on_only_with_another(cli, tmp_path):
    path = saved(growing_wave({"time.stop": "u_max > limit", "parameters.limit": 1e-5}), tmp_path)
    status, output, _ = cli("run", path, "--out=a")
    assert (status, 'time.stop = "u_max > limit" holds' in output) == (0, True)
    assert "finished, since time.stop holds" in cli("info", "a")[1]
    before = fingerprint(tmp_path / "a")
    assert "Change time.stop to go on" in cli("run", path, "--out=a", *sets(time__end=60))[1]
    assert "other settings" in cli("run", path, "--out=a", *sets(time__tolerance=1e-6))[2]
    assert fingerprint(tmp_path / "a") == before
    for changes, time in [({"parameters__limit": 1e-4}, 6.14), ({"time__stop": "time > 9"}, 9)]:
        assert cli("resume", "a", *sets(**changes))[0] == 0
        assert parnch.open_run("a").times[-1] == pytest.approx(time, abs=0.15)
    assert cli("resume", "a", *sets(time__stop="off", time__end=10))[0] == 0
    assert parnch.open_run("a").times[-1] == 10


def test_a_sweep_gives_the_time_of_an_event_for_each_run(cli, tmp_path):
    asked = {"time.stop": "u_max > 1e-3", "output.averages.square": "u^2"}
    path = saved(growing_wave(asked), tmp_path)
    assert cli("sweep", path, "--vary", "model.epsilon=0.5,0.8,1.1", "--out=s")[0] == 0
    rows = table(tmp_path / "s/summary.csv")
    expected = [np.log(1e3) / 0.75, np.log(1e3) / 0.36, 50]
    np.testing.assert_allclose([float(row["time"]) for row in rows], expected, rtol=0.02)
    assert [row["message"] for row in rows] == ["time.stop holds"] * 2 + [""]
    assert float(rows[0]["square"]) == pytest.approx(5e-7, rel=0.2)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["fixed", "adaptive", "implicit"])
@pytest.mark.parametrize("layout", [LAYOUTS[i] for i in (0, 3, 5, 7)], ids=layout_id)
def test_any_ranks_and_a_restart_give_the_same_bits(comm, shared, layout, name):
    changes = ASKED | STEPPING[name] | {"parallel.engine": layout["parallel.engine"]}
    changes |= {"time.stop": "now > 0.25"}
    for budget in (1e-9, 1e-9, 1e-9, None):
        run = finished(small_case([12, 10, 9], changes | layout), shared, comm, wall_time=budget)
    if comm.rank == 0:
        alone = finished(small_case([12, 10, 9], changes), shared / "alone")
        assert run.times[-1] == alone.times[-1] == pytest.approx(0.15)
        assert results(shared)[2] == results(shared / "alone")[2]
        np.testing.assert_array_equal(run.diagnostics["moment"], alone.diagnostics["moment"])
        np.testing.assert_array_equal(run.snapshot(field="slope"), alone.snapshot(field="slope"))


def test_a_resumed_run_may_ask_for_more_and_loses_nothing(cli, tmp_path):
    first = sets(parameters__p=2, output__averages__power="u^p", output__fields__f="2*u")
    assert cli("run", write_case(tmp_path), "--out=a", *first)[0] == 0
    before = fingerprint(tmp_path / "a")
    for command in (
        ("resume", "a", *sets(output__averages__power="u^3")),
        ("resume", "a", *sets(output__fields__f="3*u")),
        ("resume", "a", *sets(parameters__p=3)),
        ("run", "small.toml", "--out=a"),
    ):
        status, _, errors = cli(*command, *sets(time__end=0.3))
        assert (status, "would be lost, or mixed" in errors) == (2, True)
    assert fingerprint(tmp_path / "a") == before
    more = sets(output__averages__New="u", output__fields__g="-u", time__end=0.3)
    assert cli("resume", "a", *more)[0] == 0
    data = (run := parnch.open_run("a")).to_xarray()
    np.testing.assert_allclose(data.New, [np.nan] * 5 + [0.1] * 2)
    assert np.isfinite(data.power).all()
    np.testing.assert_allclose(data.f, 2 * data.u, atol=1e-15)
    assert np.isnan(data.g[:-1]).all()
    np.testing.assert_allclose(data.g[-1], -data.u[-1], atol=1e-15)
    with pytest.raises(parnch.InputError, match=r"added after t = 0\.2"):
        run.snapshot(0.2, field="g")


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_they_reach_the_plots_and_paraview_and_a_snapshot_is_still_a_start(
    cli, tmp_path, dimension
):
    run = finished(small_case(dimension, ASKED), tmp_path / "a")
    assert cli("plot", "a")[0] == 0
    assert {"average-Square.png", "field-Slope.png"} <= {
        each.name for each in (tmp_path / "a/plots").iterdir()
    }
    drawn = run.plot("average-Square").axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, run.diagnostics["Square"])
    item = ET.parse(tmp_path / "a/snapshots.xdmf").findall(".//Attribute[@Name='Slope']/DataItem")
    path, dataset = item[-1].text.split(":")
    with h5py.File(tmp_path / "a" / path) as file:
        np.testing.assert_array_equal(file[dataset], run.snapshot(field="Slope"))
    start = {"initial": {"type": "file", "path": tmp_path / "a" / path}}
    np.testing.assert_allclose(solve(small_case(dimension, start), 0), run.snapshot(), atol=1e-15)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"output.averages": "u^2"}, "output.averages = .* a table of named formulas"),
        ({"output.averages.q": "v^2"}, "output.averages.q = .* unknown name v"),
        ({"output.fields.q": "z"}, "output.fields.q = .* unknown name z"),
        ({"output.averages.energy": "u"}, "a column or a dataset of that name"),
        ({"output.averages.U_max": "u"}, "a column or a dataset of that name"),
        ({"output.averages.status": "u"}, "a column or a dataset of that name"),
        ({"output.fields.q": "u", "output.averages.Q": "u"}, "a column or a dataset of that name"),
        ({"output.fields.x": "u"}, "has a meaning in formulas"),
        ({"output.fields": {"a,b<": "u"}}, "letters, digits and _"),
        ({"time.stop": "umax > 0.5"}, "time.stop = .* Did you mean u_max"),
        ({"time.stop": "wall_time > 5"}, "unknown name wall_time"),
        ({"time.stop": "u_max"}, "compares no column"),
        ({"time.stop": "1 > 0"}, "compares no column"),
        ({"time.stop": "u_max = 0.5"}, "time.stop = .* not a number or a formula"),
        ({"time.stop": "u_max > 1 and energy"}, "time.stop = .* contains"),
        ({"time.stop": 5}, "time.stop = 5 must be text"),
    ],
    ids=str,
)
def test_refusals(changes, complaint):
    with pytest.raises(parnch.InputError, match=complaint):
        small_case(2, changes)
