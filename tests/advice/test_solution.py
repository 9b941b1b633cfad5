"""A run that is wrong in space says so, and one that is right does not."""

import csv
import re

import numpy as np
import pytest
from mpi4py import MPI

import parnch
from parnch.advice.adviser import Adviser
from parnch.advice.spectrum import points_needed
from parnch.grid.tails import Tail
from parnch.inspection.health import check_ranks
from parnch.solver.solver import Solver
from support import line_case, saved, small_case, solve


def front(points, unit=1.0, length=1.0, changes=None):
    """A tilted double well, whose fronts have an exact speed."""
    keys = {
        "model.dynamics": "non-conserved",
        "potential": {
            "type": "formula",
            "formula": f"{unit}^2*(((u/{unit})^2 - 1)^2/4 - 0.02*u/{unit})",
        },
        "time.end": 200,
    }
    start = f"{unit}*tanh((6 - abs(x/{length}))/1.414)"
    return line_case(start, points, 44 * length, length, keys | (changes or {}))


def warnings_of(case, comm=MPI.COMM_SELF):
    said = []
    with Solver(case, comm, said.append) as solver:
        solver.advance(case.time.end)
        return said, solver.measure().mean


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize(("unit", "length"), [(1, 1), (1e-5, 1e4)])
def test_a_front_that_sticks_is_flagged_and_moves_on_the_grid_that_is_advised(scheme, unit, length):
    low, middle, high = np.sort(np.roots([1, 0, -1, -0.02]))
    speed = (low + high - 2 * middle) / np.sqrt(2)
    exact = low + (high - low) * (12 + 2 * 200 * speed) / 44
    (warning,), mean = warnings_of(front(32, unit, length, {"time.scheme": scheme}))
    assert abs(mean / unit - exact) > 0.1
    points = int(re.search(r"does not resolve u .* domain.points = \[(\d+)\]", warning)[1])
    said, mean = warnings_of(front(points, unit, length, {"time.scheme": scheme}))
    assert not said
    assert mean / unit == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {"time.end": 0.15},
        {"time.end": 20, "time.tolerance": 1e-4},
        {"time.end": 20, "time.step": 0.1},
        {"time.end": 2, "noise.temperature": 1e-3},
        {"time.end": 50, "time.tolerance": 1e-4, "initial.mean": 0.9, "initial.amplitude": 0.05},
        {
            "time.end": 2,
            "time.tolerance": 1e-4,
            "initial": {"type": "formula", "formula": "sign(x)"},
        },
    ],
)
def test_a_rough_start_and_noise_are_no_fault(changes):
    said, _ = warnings_of(small_case([48], changes))
    assert not [each for each in said if "resolve" in each]


def test_a_rough_start_that_decays_more_slowly_than_its_operators_suggest_is_no_fault(tmp_path):
    changes = {"domain.points": 96, "domain.size": 3.5, "time.end": 0.5, "output.snapshots": {}}
    parnch.run(parnch.load_case("cell-sorting", changes), tmp_path, quiet=True)
    assert "resolve" not in (tmp_path / "run.log").read_text()


def test_only_the_axis_that_needs_it_is_refined():
    grid = small_case([20, 20]).grid
    assert points_needed(grid, Tail(0.1, [(1e-3, 1e-5), (0.4, 0.1)])) == [20, 32]
    assert points_needed(grid, Tail(0.9, [(0.9, 0.9), (0.0, 0.0)])) == [80, 20]


def test_info_and_a_sweep_show_the_tail_after_a_resume_too(cli, tmp_path):
    path = saved(front(32), tmp_path / "case")
    for end in (200, 200.001):
        words = ["--vary", "domain.points=32,96", "--set", f"time.end={end}", "--out", "sweep"]
        assert cli("sweep", path, *words)[0] == 0
        with (tmp_path / "sweep/summary.csv").open() as file:
            coarse, fine = csv.DictReader(file)
        assert float(coarse["tail"]) > 0.1 > 0.01 > float(fine["tail"])
        assert int(coarse["points_needed"]) > 32
        assert not fine["points_needed"]
    assert "too coarse" in cli("info", f"sweep/{coarse['run']}")[1]
    assert "fine enough" in cli("info", f"sweep/{fine['run']}")[1]


def test_a_density_that_passes_the_zero_of_its_mobility_is_flagged():
    keys = {
        "model.mobility": "u",
        "kernel": {"type": "radial", "formula": "max(0, 1 - r)"},
        "potential": {"type": "formula", "formula": "-u^2"},
    }
    start = "0.3 + 0.1*cos(2*pi*x/10) + 0.05*sin(6*pi*x/10)"
    for end, is_flagged in [(0.5, False), (3, True)]:
        said, _ = warnings_of(line_case(start, 128, 10, 3**0.5, keys | {"time.end": end}))
        assert any("passed the zero of its mobility" in each for each in said) == is_flagged


@pytest.mark.parametrize(("chi", "is_flagged"), [(1.3, True), (0.85, False)])
def test_points_that_rest_on_a_pole_are_flagged(chi, is_flagged):
    formula = f"u*log(u)/20 + (1-u)*log(1-u) + {chi}*u*(1-u)"
    keys = {"model.mobility": "u*(1-u)", "potential": {"type": "formula", "formula": formula}}
    start = "0.4 + 0.38*cos(2*pi*x/6.4)" if is_flagged else "0.2 + 0.1*cos(2*pi*x/6.4)"
    said, _ = warnings_of(line_case(start, 64, 6.4, 0.25, keys | {"time.end": 50}))
    assert any("rests on the bound 0" in each for each in said) == is_flagged


def test_a_mobility_that_is_negative_everywhere_is_refused():
    with pytest.raises(parnch.InputError, match="mobility is negative everywhere"):
        parnch.Simulation(line_case("-0.5 + 0.1*cos(x)", 32, 2 * np.pi, 1, {"model.mobility": "u"}))


@pytest.mark.mpi
@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize(("hot_until", "is_flagged"), [(2000, True), (2, False)])
@pytest.mark.parametrize("count", [1, 2])
def test_a_mixture_that_was_annealed_to_round_off_is_flagged(
    comm, scheme, hot_until, is_flagged, count
):
    formula, keys = f"u^4/4 + max(-1, 1 - t/{hot_until})*u^2/2", {"time.scheme": scheme}
    if count == 2:  # These two are unstable only together, and from the same time on.
        formula = f"a^4/4 + b^4/4 + a^2/2 + b^2/2 + min(2, t/{hot_until})*a*b"
        keys["fields"] = {"a": {}, "b": {"initial": {"formula": "0.2 + 0.05*sin(2*pi*x/24)"}}}
    keys["potential"] = {"type": "formula", "formula": formula}
    keys |= {"domain": {"points": [48, 12], "size": [24, 6]}, "time.end": 8000}
    said, _ = warnings_of(line_case("0.2 + 0.05*cos(2*pi*x/24)", 48, 24, 1, keys), comm)
    assert len(said) == is_flagged
    if is_flagged:  # The longest wave grows once F'' + k² is negative.
        since = float(
            re.search(r"state 0.2, which is unstable from about t = (\S+) on", said[0])[1]
        )
        assert since == pytest.approx(2000 * (1 + 3 * 0.2**2 + (2 * np.pi / 24) ** 2), rel=0.1)


@pytest.mark.parametrize(
    "keys",
    [
        {
            "model.dynamics": "non-conserved",
            "potential": {"type": "formula", "formula": "u^3/3 - u^2/2"},
        },
        {
            "model.epsilon": 1e-3,
            "model.source": "u*(1 - u)",
            "potential": {"type": "formula", "formula": "u^2/2"},
        },
    ],
    ids=["potential", "source"],
)
@pytest.mark.parametrize(("size", "is_flagged"), [(200, True), (40, False)])
def test_round_off_ahead_of_a_front_is_flagged_unless_the_front_comes_first(keys, size, is_flagged):
    case = line_case("exp(-x^2/4)", 2 * size, size, 1, keys | {"time.end": 28})
    said, _ = warnings_of(case)
    assert any("rests on the state 0," in each for each in said) == is_flagged


@pytest.mark.parametrize(("size", "is_flagged"), [(200, True), (40, False)])
def test_round_off_ahead_of_a_front_in_a_coupled_field_is_flagged(size, is_flagged):
    fields = {"a": {"source": "a*(1 - a)*(1 + b/10)"}, "b": {"source": "a - b"}}
    keys = {"fields": fields, "potential": {"type": "formula", "formula": "a^2/2 + b^2/2"}}
    said, _ = warnings_of(line_case("exp(-x^2/4)", 2 * size, size, 0, keys | {"time.end": 26}))
    assert any("a rests on the state 0," in each for each in said) == is_flagged


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_long_steps_do_not_damp_a_faint_wave_that_starts_to_grow(scheme):
    """It decays by 13 e-folds while the mixture is hot, and gains them back as that cools."""
    formula, k2 = "u^4/4 + (1 - t/300)*u^2/2", (2 * np.pi / 24) ** 2
    keys = {"potential": {"type": "formula", "formula": formula}, "time.scheme": scheme}
    end = 600 * (1 + k2)
    case = line_case("1e-4*cos(2*pi*x/24)", 48, 24, 1, keys | {"time.end": end})
    wave = abs(np.fft.rfft(solve(case))[1]) / 24
    assert np.log(wave / 1e-4) == pytest.approx(0, abs=0.02 * k2 * end / 2)


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize(("points", "is_flagged"), [(44, True), (96, False)])
def test_a_planar_front_that_creeps_needs_a_finer_grid(scheme, points, is_flagged):
    potential = {"type": "formula", "formula": "(u^2 - 1)^2/4 - 1e-4*(u - u^3/3)"}
    keys = {"potential": potential, "time.scheme": scheme, "time.end": 4e4}
    said, mean = warnings_of(front(points, changes=keys))
    is_right = mean == pytest.approx(-1 + 2 * (12 + 8 * np.sqrt(2)) / 44, abs=0.015)
    assert (bool(said), is_right) == (is_flagged, not is_flagged)


@pytest.mark.parametrize(("rise", "is_warned"), [(1e-9, False), (1e-4, True)])
def test_a_rise_of_the_energy_counts_only_beyond_what_the_tolerance_explains(rise, is_warned):
    said = []
    with Solver(front(96), MPI.COMM_SELF) as solver:
        solver.advance(1)
        Adviser(solver.setup, solver.normal, said.append).check_energy(solver.control, 1, 1 + rise)
    assert [each.endswith("Lower time.tolerance (now 0.0001).") for each in said] == [
        True
    ] * is_warned


def test_doctor_does_not_warn_of_its_own_case(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [finding[0] for finding in check_ranks(MPI.COMM_SELF)] == ["ok"]
    assert not capsys.readouterr().err
