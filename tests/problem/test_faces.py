"""Finite volumes: against NumPy face by face, against exact solutions, and at their bounds."""

import numpy as np
import pytest
from mpi4py import MPI

import dense
import finite_volumes as fv
import parnch
from coupled_cases import coupled_case, solve_all
from finite_volumes import FLUXES, POLYMER, entropic, explicitly, from_upwind
from parnch.setup.loading import setup_of
from parnch.solver.solver import Solver
from support import (
    LAYOUTS,
    all_fields,
    check_resumes_on_one_rank,
    layout_id,
    line_case,
    line_of,
    small_case,
    solve,
)

FACES = {"solver.fluxes": "finite-volume"}
LOCAL = FACES | {"kernel.type": "local"}
WAVES = "0.45 + 0.3*sin(2*pi*x/2.6) + 0.1*cos(2*pi*y/2.1 + 1)"
TENT = {"type": "radial", "formula": "max(0, 1 - r)"}
OF_AGGREGATION = "0.3 + 0.1*cos(2*pi*x/10) + 0.05*sin(6*pi*x/10)"


def formula(text):
    return {"potential": {"type": "formula", "formula": text}}


def start(text):
    return {"type": "formula", "formula": text}


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize(
    ("points", "boundary"),
    [
        ([9, 8], "periodic"),
        ([6, 7, 5], "no-flux"),
        ([7, 6, 4], ["periodic", "no-flux", "periodic"]),
    ],
)
@pytest.mark.parametrize("model", FLUXES)
def test_one_field_follows_numpy(model, points, boundary, scheme):
    mobility, (potential, slope), flux = FLUXES[model]
    keys = {"model.mobility": mobility, "domain.boundary": boundary, "time.scheme": scheme}
    keys |= {"initial": start(WAVES + " + sin(3*z)/20" * (len(points) - 2)), "time.end": 0.03}
    case = small_case(points, LOCAL | potential | keys | {"time.tolerance": 1e-6})
    grid = case.grid
    x = dense.coordinates(grid)[0].reshape(grid.shape)

    def rate(t, u):
        mu = slope(u) - 0.09 * fv.laplacian(grid, u)
        return fv.divergence(grid, lambda *around: flux(*around, t), u, mu, x)

    first = solve(case, 0)
    exact = explicitly(rate, first, 0.03)
    assert np.abs(solve(case) - exact).max() < 2e-3 * np.abs(exact - first).max()


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_a_mixture_has_the_matrix_of_the_logarithmic_means(scheme):
    fields = {"a": {"initial": start(f"({WAVES})/2")}, "b": {"initial": start("0.3 + sin(3*y)/4")}}
    keys = {"fields": fields, "potential": {"type": "mixture", "chi": 3}, "time.scheme": scheme}
    keys |= {"model.mobility": "mixture", "domain.boundary": ["periodic", "no-flux"]}
    case = small_case([9, 8], LOCAL | keys | {"time.end": 0.05, "time.tolerance": 1e-6})
    grid = case.grid

    def rate(t, u):
        fractions = [*u, 1 - u.sum(axis=0)]
        mu = [
            np.log(p / fractions[2]) - 3 * (p - fractions[2]) - 0.09 * fv.laplacian(grid, p)
            for p in u
        ]

        def flux(i, *around):
            means = list(map(fv.logarithmic_mean, around[:3]))
            pushes = [each[1] - each[2] for each in around[3:]]
            return means[i] * (
                pushes[i] - (means[0] * pushes[0] + means[1] * pushes[1]) / sum(means)
            )

        return [fv.divergence(grid, lambda *a, i=i: flux(i, *a), *fractions, *mu) for i in range(2)]

    with parnch.Simulation(case) as simulation:
        first = all_fields(simulation)
    exact = explicitly(rate, first, 0.05)
    assert np.abs(solve_all(case) - exact).max() < 1e-3 * np.abs(exact - first).max()


@pytest.mark.parametrize(
    "changes",
    [
        {"model.mobility": "1 + u^2"},
        {"model.mobility": "u*(1 - u)*(2 + cos(2*pi*x/6))"} | POLYMER[0],
        {
            "model.mobility": "u^2",
            "kernel": {"type": "gaussian", "delta": 0.7, "quadrature": "exact"},
        },
        {"model.source": "div(u*grad(u)) - diff(u, x)", "model.activity": "dot(grad(u), grad(u))"},
        formula("u^4/4 + (1 + u^2)*dot(grad(u), grad(u))/9"),
    ],
    ids=["central", "entropic", "upwind", "sources", "energy"],
)
def test_they_converge_to_the_spectral_solution_with_the_second_order(changes):
    def on(points, keys):
        keys = changes | keys | {"time.tolerance": 1e-7, "time.end": 0.2}
        return solve(line_case("0.5 + 0.3*sin(2*pi*x/6)", points, 6, 0.5, keys))

    exact = on(128, {})
    errors = [np.abs(on(n, FACES) - exact[:: 128 // n]).mean() for n in (16, 32, 64)]
    assert np.log2(errors[0] / errors[2]) / 2 == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    "changes",
    [
        {"couplings.a.b.mobility": "a*b/3"},
        {"fields.a.mobility": "a*(1 + b^2)"} | formula("a*log(a) + b^2/2 - a*b"),
        {"fields.a.mobility": 0, "fields.b.mobility": "a*b", "fields.a.source": "laplacian(a)/9"},
        {
            "fields.a.dynamics": "non-conserved",
            "fields.a.mobility": "a^2",
            "fields.b.mobility": "b",
        },
        {"elasticity": {"c11": 3, "c12": 2, "c44": 1}, "fields.a.misfit": 0.2},
    ],
    ids=["cross-mobility", "logarithm", "immobile", "not conserved", "elastic"],
)
def test_so_do_several_fields(changes):
    keys = {"time.tolerance": 1e-5, "time.end": 0.1, "couplings.a.b.mobility": None}
    keys |= {"fields.a.initial": start("0.4 + sin(2*pi*x/2.6)/10")}
    keys |= {"fields.b.initial": start("0.4 + cos(2*pi*y/2.1)/10")} | changes
    exact = solve_all(coupled_case("fixed", [32, 32], keys))
    coarse, fine = (solve_all(coupled_case("fixed", [n, n], FACES | keys)) for n in (16, 32))
    errors = np.abs(coarse - exact[:, ::2, ::2]).max(), np.abs(fine - exact).max()
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


def barenblatt(points, size=1, length=1, time=1, changes=None):
    """The errors for u_t = (u·u_x)_x from t = 1 to 3, and the solution, in the units given."""
    keys = FACES | formula("u^2/2") | {"model.mobility": f"u*{length**2 / (size * time)}"}
    keys |= {"time.end": 2 * time, "time.step": 1e-3 * time, "domain.boundary": "no-flux"}
    shape = f"{size}*max(0, 1 - (x/{length})^2/6)"
    case = line_case(shape, points, 10 * length, 0, keys | (changes or {}))
    u, x = solve(case) / size, case.grid.coordinates(0) / length
    assert u.sum() == pytest.approx(solve(case, 0).sum() / size, rel=1e-6)
    return np.abs(u - np.maximum(0, 3 ** (-1 / 3) - x**2 / 18)), u


def test_barenblatts_front_moves_into_a_region_that_is_empty():
    coarse, fine = (barenblatt(points, changes={"time.tolerance": 1e-6}) for points in (50, 200))
    assert fine[0].mean() < min(2e-4, coarse[0].mean() / 6)
    assert fine[1].min() >= 0 and fine[1][:20].max() < 1e-6


@pytest.mark.parametrize(
    ("units", "changes"),
    [
        ((1e-12, 1e-6, 1e5), {}),
        ((1e9, 1e3, 1e-9), {}),
        ((1, 1, 1), {"solver.precision": "float32"}),
    ],
)
def test_other_units_and_single_precision_give_the_same_front(units, changes):
    assert barenblatt(100, *units, changes)[0].mean() < 1.5 * barenblatt(100)[0].mean()


def history(case, times):
    """The fields at the end, the evaluations of the rate, and the warnings.

    The energy must fall, but for what the iteration leaves unsolved.
    """
    warnings, energies = [], []
    with Solver(case, MPI.COMM_SELF, warnings.append) as solver:
        for time in times:
            solver.advance(time)
            energies.append(solver.measure().energy)
        with solver.fields() as chunks:
            fields = np.array([values for each in chunks for _, values in each])
        evaluations = solver.stepper._iteration.evaluations
    assert np.diff(energies).max() < 1e-4 * np.ptp(energies)
    return fields, evaluations, warnings


@pytest.mark.slow
def test_a_swarm_aggregates_as_with_explicit_steps():
    keys = FACES | formula("-u^2") | {"model.mobility": "u", "kernel": TENT, "time.end": 10}
    case = line_case(OF_AGGREGATION, 256, 10, np.sqrt(3), keys)
    (u,), evaluations, warnings = history(case, range(11))
    operator = 3 * dense.nonlocal_operator(case.grid, lambda x: np.maximum(0, 1 - abs(x)))

    def rate(t, u):
        return fv.divergence(case.grid, lambda *a: from_upwind(*a, 0, 0), u, operator @ u - 2 * u)

    np.testing.assert_allclose(u, explicitly(rate, solve(case, 0), 10, 1e-5), rtol=0, atol=3e-3)
    assert u.min() >= 0 and evaluations < 10_000 and not warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fluxes", "within", "most"), [("spectral", 2e-3, 15_000), ("finite-volume", 0.02, 3000)]
)
def test_a_film_gathers_into_a_drop_whose_mobility_is_far_beyond_the_first(fluxes, within, most):
    """SciPy's Radau method gives these extremes for the Fourier series. M rises from 1 to 23."""
    keys = formula("-u^2/2") | {"model.mobility": "u^3", "solver.fluxes": fluxes}
    keys |= {"time.scheme": "bdf", "time.end": 60}
    case = line_case("1 + 0.1*cos(2*pi*x/10)", 63, 10, 1, keys)
    (u,), evaluations, warnings = history(case, [0, 60])
    assert (u.min(), u.max()) == pytest.approx((0.0908, 2.8513), abs=within)
    assert evaluations < most and not warnings


@pytest.mark.slow
def test_cells_sort_by_adhesion_within_their_bounds():
    fields = {
        "a": ("0.2 + 0.05*cos(2*pi*x/10)", {"epsilon": 6**0.5, "mobility": "a*(1 - a - b)"}),
        "b": ("0.2 + 0.05*cos(2*pi*x/10 + 1)", {"epsilon": 2, "mobility": "b*(1 - a - b)"}),
    }
    case = line_of(128, 10, fields, "(1 - a - b)*log(1 - a - b) - 3*a^2 - 2*b^2 - 2*a*b", end=6)
    keys = {"kernel": TENT, "couplings.a.b.gradient": 2, "time.tolerance": 1e-5}
    case = parnch.load_case(case, FACES | keys)
    found, _, _ = history(case, range(7))
    kernel = dense.convolution(case.grid, lambda x: np.maximum(0, 1 - abs(x)))

    def flux(u, mu, solvent):
        return fv.upwind(u, mu[1] - mu[2]) * fv.logarithmic_mean(solvent) * (mu[1] - mu[2])

    def rate(t, u):
        solvent, strengths = 1 - u.sum(axis=0), np.array([[6, 2], [2, 4]])
        mu = strengths @ (u * (kernel.sum(axis=1) - 1) - u @ kernel) - np.log(solvent)
        return [fv.divergence(case.grid, flux, *each, solvent) for each in zip(u, mu, strict=True)]

    with parnch.Simulation(case) as simulation:
        exact = explicitly(rate, all_fields(simulation), 6, 1e-6)
    assert np.ptp(exact) > 0.7 and found.min() >= 0 and found.sum(axis=0).max() < 1
    assert np.abs(found - exact).mean() < 2e-3


@pytest.mark.slow
def test_a_dilute_phase_carries_the_ripening_on_a_coarse_grid():
    keys = formula("u*log(u)/20 + (1 - u)*log(1 - u) + 1.3*u*(1 - u) + 0.01*u*cos(pi*x/6.4)")
    keys |= {"domain.origin": 0, "domain.boundary": "no-flux", "model.mobility": "u*(1 - u)"}
    case = line_case("0.4 + 0.38*cos(2*pi*x/6.4)", 64, 6.4, 0.25, FACES | keys | {"time.end": 2e5})
    (u,), _, _ = history(case, [0, 1e3, 2e5])
    tilt = 0.01 * np.cos(np.pi * case.grid.coordinates(0) / 6.4)

    def rate(t, u):
        u = np.maximum(u, 1e-12)
        mu = np.log(u) / 20 - np.log(1 - u) - 2.6 * u + tilt - fv.laplacian(case.grid, u) / 16
        return fv.divergence(case.grid, lambda *a: entropic(*a, 0, 0), u, mu)

    first = solve(case, 0)
    exact = explicitly(rate, first, 2e5, 1e-6, "BDF")
    assert (u - first)[:32].sum() == pytest.approx((exact - first)[:32].sum(), rel=0.01)
    assert u.min() == pytest.approx(exact.min(), rel=0.01)


@pytest.mark.parametrize(
    ("mobility", "bounds"),
    [
        ("1 - u^2", (-1, 1)),
        ("(u^2 - 4)^2*exp(x)", (-2, 2)),
        ("3*max(u, 0)^3/(1 + u^2)", (0, np.inf)),
        ("sqrt(2e9 - u)", (-np.inf, 2e9)),
        ("1 + u^2", (-np.inf, np.inf)),
    ],
)
def test_the_zeros_of_a_mobility_are_bounds(mobility, bounds):
    case = small_case(2, FACES | {"model.mobility": mobility})
    assert setup_of(case).blocks.bounds == [bounds]
    assert case.time.scheme == ("bdf" if np.isfinite(bounds).any() else "etd2")


@pytest.mark.parametrize("timing", [{"time.tolerance": 1e-4}, {"time.step": 0.02}])
def test_a_mixture_without_logarithms_keeps_its_bounds(timing):
    fields = {"a": {"initial": start(f"({WAVES})/2")}, "b": {"initial": start("0.3 + sin(3*y)/4")}}
    keys = {"fields": fields, "model.mobility": "mixture", "model.epsilon": 0.2, "time.end": 1}
    keys |= formula("4*a*b + 4*(a + b)*(1 - a - b)")
    found, _, _ = history(small_case([16, 15], LOCAL | keys | timing), np.linspace(0, 1, 6))
    fractions = np.array([*found, 1 - found.sum(axis=0)])
    assert (fractions.min(axis=(1, 2)) < 0.02).all() and fractions.min() > -1e-14


def test_errors_that_grow_in_an_empty_region_are_reported():
    keys = FACES | formula("u^2/2") | {"model.mobility": "u", "model.source": "u*(1 - u)"}
    case = line_case("max(0, 1 - x^2)", 200, 40, 0, keys | {"time.end": 9})
    with parnch.Simulation(case) as simulation:
        simulation.advance(5)
        assert simulation.gather()[:20].max() < 2e-3
        with pytest.warns(parnch.ParnchWarning, match="state 0, .* the error of the steps decides"):
            simulation.advance()


def test_a_drift_piles_a_field_up_against_a_wall_and_empties_the_rest():
    keys = {"model.mobility": "u", "model.activity": "3*x", "domain.boundary": "no-flux"}
    case = line_case("1", 64, 4, 0, FACES | formula("u^2/2") | keys | {"time.end": 10})
    exact = np.maximum(0, np.sqrt(24) - 3 * (case.grid.coordinates(0) + 2))
    np.testing.assert_allclose(solve(case), exact, rtol=0, atol=5e-4)


def test_the_length_scale_is_that_of_the_true_wavenumber():
    case = line_case("cos(2*pi*x/4)", 16, 16, 0.5, FACES)
    with parnch.Simulation(case) as simulation:
        assert simulation.diagnostics()["length_scale"] == pytest.approx(4)


@pytest.mark.mpi
@pytest.mark.parametrize("layout", LAYOUTS[::3], ids=layout_id)
@pytest.mark.parametrize("mobility", ["(1 - u^2)*(2 + x)", "1"])
def test_a_run_resumes_to_the_bit_on_other_ranks(comm, shared, layout, mobility):
    keys = LOCAL | layout | {"model.mobility": mobility, "time.tolerance": 1e-3}
    keys |= {"domain.boundary": ["no-flux", "periodic", "no-flux"], "walls.all.energy": "u/20"}
    check_resumes_on_one_rank(small_case([14, 13, 12], keys | {"time.end": 0.004}), comm, shared)


@pytest.mark.mpi
def test_a_mobility_beyond_that_of_the_wells_resumes_to_the_bit(comm, shared):
    keys = LOCAL | {"model.mobility": "1 + u^4", "initial": start(f"3*({WAVES})")}
    keys |= {"time.scheme": "bdf", "time.tolerance": 1e-3, "time.end": 0.001}
    check_resumes_on_one_rank(small_case([14, 13, 12], keys), comm, shared)


def test_other_fluxes_are_another_run(tmp_path):
    parnch.run(small_case(1), tmp_path / "run", quiet=True)
    parnch.run(small_case(1, {"solver.fluxes": "spectral"}), tmp_path / "run", quiet=True)
    with pytest.raises(parnch.InputError, match=r'solver\.fluxes: "spectral" -> "finite-volume"'):
        parnch.run(small_case(1, FACES), tmp_path / "run", quiet=True)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"noise.temperature": 0.1, "model.mobility": "1 + u^2"}, "noise.* cannot go with.*finite"),
        (
            formula("(2 + sin(x))*u*log(u)") | {"model.mobility": "u", "initial.mean": 1},
            "logarithm whose factor depends on the place",
        ),
        ({"model.mobility": "u", "initial.mean": -0.1}, "the mobility holds u between 0 and inf"),
    ],
)
def test_refusals(changes, complaint):
    with pytest.raises(parnch.InputError, match=complaint):
        solve(small_case(2, FACES | changes))
