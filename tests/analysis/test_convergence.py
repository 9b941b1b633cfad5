import csv

import numpy as np
import pytest

import parnch
from parnch.analysis.convergence import converge_in_space, converge_in_time, converge_to_formula
from parnch.case.formula import Formula
from support import sets, small_case, solve, wavenumbers_squared


def test_first_rows_of_table_1(comm):
    """Zhang and Wang, Table 1, ε² = δ² = 0.1. The tests below take such studies to more ranks."""
    changes = {"domain.points": 24, "kernel.quadrature": "exact", "time.scheme": "etd1"}
    case = parnch.load_case("convergence-2d", changes)
    # Their reference takes 128,000 steps, so extrapolate to it from two short ones.
    first, second = (
        np.array(converge_in_time(case, comm, 3, step).errors["h_minus_1"])
        for step in (2.5e-4, 1.25e-4)
    )
    errors = second + (second - first) * (1.25e-4 - 0.001 / 256) / 1.25e-4
    np.testing.assert_allclose(errors, [5.1108e-5, 2.1838e-5, 1.0061e-5], rtol=1e-3)


def norms(case, error):
    k2 = wavenumbers_squared(case.grid)
    inverse = np.fft.ifftn(np.fft.fftn(error) / np.where(k2 > 0, k2, np.inf)).real
    return np.sqrt(case.grid.cell_volume * np.array([(error * inverse).sum(), (error**2).sum()]))


@pytest.mark.mpi
@pytest.mark.parametrize("reference", [None, 0.001])
def test_norms_equal_those_of_the_gathered_fields(comm, reference):
    case = small_case([14, 12], {"time.end": 0.05})
    finer = small_case([14, 12], {"time.end": 0.05, "time.step": reference or 0.005})
    history = np.array(
        [norms(case, solve(case, t) - solve(finer, t)) for t in np.arange(1, 6) / 100]
    )
    study = converge_in_time(case, comm, 2, reference, theorem=True)
    expected = *history[-1], history[:, 0].max(), np.sqrt(0.01 * (history[:, 1] ** 2).sum())
    assert [errors[0] for errors in study.errors.values()] == pytest.approx(expected, rel=1e-9)
    assert study.peak == pytest.approx(np.abs(solve(case, 0)).max())


@pytest.mark.mpi
def test_spectral_convergence_in_space(comm):
    field = {"initial.type": "formula", "initial.formula": "sin(pi*x) * cos(pi*y)"}
    changes = field | {"domain.size": 2, "kernel.quadrature": "exact", "time.step": 1e-3}
    study = converge_in_space(small_case([48, 48], changes), comm, [4, 8, 16, 32])
    rates = study.rates("l2")[1:]
    assert 2 < rates[0] < rates[1] < rates[2]  # faster than any power
    assert study.errors["l2"][-1] < 1e-7 * study.errors["l2"][0]


@pytest.mark.mpi
def test_coarse_grids_start_from_the_fine_grid_s_random_field(comm):
    case = small_case([16, 16], {"time.end": 1e-12, "time.step": 1e-12})
    tail = np.fft.fftn(solve(case, 0), norm="forward")
    tail[np.ix_([0, 1, 2, -2, -1], [0, 1, 2, -2, -1])] = 0
    (error,) = converge_in_space(case, comm, [5]).errors["l2"]
    assert error == pytest.approx(np.sqrt(case.grid.volume) * np.linalg.norm(tail), rel=1e-6)


@pytest.mark.slow
def test_the_command_prints_and_writes(cli, tmp_path):
    words = ["converge", "convergence-2d", *sets(domain__points=24), "--theorem", "--out=study"]
    status, output, _ = cli(*words, "--levels=3")
    assert status == 0
    assert "max|u| = 0.05; kappa is 3, and the theorem asks for at least 2.308" in output
    with (tmp_path / "study/time.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["l2_l2_rate"]) == pytest.approx(2, abs=0.1)
    assert cli(*words, "--space")[0] == 0
    assert len(list(tmp_path.glob("study/*.png"))) == 2


@pytest.mark.mpi
def test_errors_against_a_manufactured_solution(comm):
    """u = sin(t)·cos(x) in the Allen-Cahn equation, between walls."""
    exact = Formula("sin(t)*cos(x)", ("x", "y", "t"))
    setup = {
        "domain.size": ["pi", 1],
        "domain.origin": 0,
        "domain.boundary": "no-flux",
        "time.end": 1,
    }
    setup |= {
        "kernel.type": "local",
        "model.dynamics": "non-conserved",
        "initial.amplitude": 0,
        "initial.mean": 0,
    }
    case = small_case(
        [12, 8], setup | {"model.source": "(cos(t) - 0.91*sin(t))*cos(x) + (sin(t)*cos(x))^3"}
    )
    study = converge_to_formula(case, comm, exact, "step", [0.01, 0.002, 0.001])
    assert study.rates("l2")[2] == pytest.approx(2, abs=0.03)
    error = solve(case) - np.sin(1) * np.cos((np.arange(12) + 0.5) * np.pi / 12)
    assert study.errors["l2"][0] == pytest.approx(np.sqrt(np.pi * np.mean(error**2)), rel=1e-9)


def test_pfhub_7a_through_the_command(cli, tmp_path):
    height = "0.25 + 0.0075*t*sin(8*pi*x) + 0.03*sin(22*pi*x + pi*t/16)"
    words = ["converge", "pfhub-7a", "--exact", f"(1 - tanh((y - ({height}))/sqrt(0.0008)))/2"]
    assert cli(*words, "--levels=2", "--out=study")[0] == 0
    with (tmp_path / "study/time.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["l2_rate"]) == pytest.approx(2, abs=0.15)
    assert "unknown name q" in cli(*words[:3], "q")[2]


@pytest.mark.parametrize("extra", [[], ["--exact=0"]], ids=str)
def test_a_step_longer_than_the_run_is_refused(cli, extra):
    late = ["--set=time.start=10", "--set=time.end=10.1", "--set=time.step=5"]
    status, _, errors = cli("converge", "interface-1d", *late, *extra)
    assert status == 2
    assert "Lower it to 0.1 or less" in errors
