import numpy as np
import pytest
import scipy.fft

import parnch
from support import sets, small_case, solve, wavenumbers_squared, write_case

TEMPERATURE = 3e-7
STABLE = {
    "noise.temperature": TEMPERATURE,
    "kernel.type": "local",
    "potential.type": "formula",
    "potential.formula": "u^2",
    "initial.mean": 0,
    "initial.amplitude": 0,
}


def samples(case, count, every):
    with parnch.Simulation(case) as simulation:
        for i in range(1, count + 1):
            simulation.advance(i * every * case.time.step)
            yield simulation.gather()


@pytest.mark.parametrize(
    ("points", "changes", "every"),
    [
        ([6, 4], {"time.step": 0.01}, 8),
        ([6, 4], {"time.step": 100, "time.kappa": 7}, 6),
        ([4, 3, 4], {"time.step": 1, "solver.precision": "float32"}, 3),
        ([9], {"time.step": 1, "model.dynamics": "non-conserved", "model.mobility": 3}, 3),
        ([5, 4], {"time.step": 1, "model.dynamics": "fixed-mean", "parallel.engine": "pfft"}, 3),
        ([4, 5], {"time.step": 1, "domain.boundary": "no-flux"}, 3),
        ([4, 5], {"time.step": 1, "domain.boundary": ["periodic", "no-flux"]}, 3),
    ],
    ids=str,
)
def test_every_mode_has_its_share_of_energy(points, changes, every):
    """3000 samples give a mode's power within about 3 %, and the mean of all within 1 %."""
    case = small_case(points, STABLE | changes)
    grid, power = case.grid, 0
    for u in samples(case, 3000, every):
        for axis, wall in enumerate(grid.walls[::-1]):
            u = (scipy.fft.dct if wall else scipy.fft.fft)(u, axis=axis, norm="ortho")
        power += grid.cell_volume * np.abs(u) ** 2 / 3000
    k2 = wavenumbers_squared(grid.mirrored)[tuple(map(slice, grid.shape))]
    ratios = (power * (0.09 * k2 + 2) / TEMPERATURE).ravel()
    if case.model.dynamics != "non-conserved":
        assert ratios[0] < 1e-9
        ratios = ratios[1:]
    assert np.abs(ratios - 1).max() < 0.12
    assert ratios.mean() == pytest.approx(1, abs=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["periodic", "no-flux"])
def test_the_structure_factor_and_the_energy_are_those_of_equilibrium(tmp_path, boundary):
    setup = {"domain.size": 8, "domain.boundary": boundary, "time.step": 1, "time.end": 140}
    parnch.run(small_case([40, 36, 33], STABLE | setup), tmp_path, quiet=True)
    run = parnch.open_run(tmp_path)
    k, factor = np.mean([run.structure_factor(time) for time in run.times[20:]], axis=0)
    np.testing.assert_allclose((factor * (0.09 * k**2 + 2))[5:-3], TEMPERATURE, rtol=0.06)
    assert run.diagnostics["energy"][20:].mean() == pytest.approx(
        TEMPERATURE * 40 * 36 * 33 / 2, rel=0.005
    )


@pytest.mark.slow
def test_a_seed_is_one_history_in_both_precisions():
    noisy = {"noise.temperature": 1e-3}
    first = solve(small_case(2, noisy))
    assert np.abs(solve(small_case(2, noisy | {"noise.seed": 2})) - first).max() > 0.05
    single = solve(small_case(2, noisy | {"solver.precision": "float32"}))
    np.testing.assert_allclose(single, first, rtol=0, atol=1e-5)


@pytest.mark.parametrize("dynamics", ["conserved", "fixed-mean"])
@pytest.mark.parametrize("changes", [{}, {"domain.boundary": "no-flux"}], ids=str)
def test_only_a_source_moves_a_conserved_mean(dynamics, changes):
    noisy = {"noise.temperature": 0.01, "model.source": 0.05, "model.dynamics": dynamics}
    assert solve(small_case(2, noisy | changes)).mean() == pytest.approx(0.11, abs=1e-14)


@pytest.mark.parametrize("end", [1.0001, 1.001, 1.005])
def test_a_shortened_last_step_keeps_the_equilibrium(end):
    """This many modes give the mean of their powers within 0.5 %."""
    setup = {"domain.size": 8, "time.end": end, "time.step": 0.01}
    case = small_case([48, 45, 40], STABLE | setup)
    power = case.grid.cell_volume * np.abs(scipy.fft.fftn(solve(case), norm="ortho")) ** 2
    k2 = wavenumbers_squared(case.grid)
    ratios = power * (0.09 * k2 + 2) / TEMPERATURE
    assert ratios[k2 > 2].mean() == pytest.approx(1, abs=0.015)
    assert ratios[(k2 > 2) & (k2 < 60)].mean() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("through", ["--from", "snapshot"])
def test_a_run_that_goes_on_from_another_draws_the_noise_that_comes_next(cli, tmp_path, through):
    words = ["run", write_case(tmp_path), *sets(noise__temperature=1e-3)]
    cli(*words, "--out=0", *sets(time__end=0.1))
    for i in (1, 2):
        origin = [f"--from={i - 1}"]
        if through == "snapshot":
            path = parnch.open_run(str(i - 1)).snapshots[-1].path
            origin = sets(initial__type="file", initial__path=path, time__start=i / 10)
        assert cli(*words, f"--out={i}", *origin, *sets(time__end=(i + 1) / 10))[0] == 0
    unbroken = solve(small_case(3, {"noise.temperature": 1e-3, "time.end": 0.3}))
    np.testing.assert_allclose(parnch.open_run("2").snapshot(), unbroken, rtol=0, atol=1e-13)
