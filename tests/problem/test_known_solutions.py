"""Coupled fields against solutions that are known in closed form, or from another code."""

import numpy as np
import pytest
from random_systems import elastic_energy
from scipy.linalg import expm
from skimage.measure import find_contours

import parnch
from coupled_cases import coupled_case, solve_all
from parnch.vector.roots import wright_omega
from support import all_fields, on_vectors, small_case, solve

LOCAL = {"kernel": {"type": "local"}}
CRYSTAL = {"c11": 250, "c12": 150, "c44": 100}


def start(formula, **keys):
    return {"initial": {"type": "formula", "formula": formula}} | keys


@pytest.mark.filterwarnings("ignore:.*not diffusive")
@pytest.mark.parametrize("amplitude", [1e-30, 1e-7])
@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_a_faint_wave_follows_the_eigenvalues(scheme, amplitude):
    tables = LOCAL | {
        "domain": {"points": [12, 5], "size": "2*pi"},
        "fields": {
            "a": start(f"{amplitude}*cos(2*x + y)", epsilon=0.3, activity="-0.4*b"),
            "b": start(
                "0",
                epsilon=0.5,
                mobility=2,
                kernel={"type": "gaussian", "delta": 0.6, "quadrature": "exact"},
            ),
            "c": start(f"{-amplitude}*cos(2*x + y)", epsilon=0, dynamics="non-conserved"),
        },
        "couplings": {"a": {"b": {"gradient": -0.02, "mobility": 0.5}}},
        "potential": {
            "type": "formula",
            "formula": "a^4 + b^4 - a^2/2 + b^2/4 + c^2 + a*b/5 - b*c/3",
        },
        "time": {"end": 0.5, "step": 1e-4, "tolerance": 1e-8, "scheme": scheme},
    }
    k2 = 5
    gaussian = 4 / 0.36 * -np.expm1(-0.36 * k2 / 4)
    hessian = np.array([[-1, 0.2 - 0.4, 0], [0.2, 0.5, -1 / 3], [0, -1 / 3, 2]])
    hessian[:2, :2] += [[0.09 * k2, -0.02 * k2], [-0.02 * k2, 0.25 * gaussian]]
    matrix = -np.array([[k2, 0.5 * k2, 0], [0.5 * k2, 2 * k2, 0], [0, 0, 1]]) @ hessian
    assert np.linalg.eigvals(matrix).real.max() > 2
    x, y = np.meshgrid(*(np.pi * (2 * np.arange(n) / n - 1) for n in (12, 5)))
    wanted = np.multiply.outer(expm(0.5 * matrix) @ [1, 0, -1], np.cos(2 * x + y))
    np.testing.assert_allclose(solve_all(parnch.load_case(tables)) / amplitude, wanted, atol=2e-4)


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_a_mixture_without_one_component_is_the_single_field(scheme):
    wave = "0.35 + 0.2*cos(2*pi*x/5) + 0.05*sin(6*pi*x/5)"
    common = {
        "model.mobility": "mixture",
        "time.end": 3,
        "time.tolerance": 1e-7,
        "time.scheme": scheme,
    }
    common |= start(wave) | {"model.epsilon": 0.35}
    single = small_case(
        [63], common | {"potential": {"type": "mixture", "sizes": [2, 1], "chi": 2.2}}
    )
    chi = [[0, 1, 2.2], [1, 0, 0.5], [2.2, 0.5, 0]]
    both = common | {"potential": {"type": "mixture", "sizes": [2, 3, 1], "chi": chi}}
    present, absent = solve_all(small_case([63], both | {"fields": {"a": {}, "b": start("0")}}))
    assert np.ptp(present) > 0.7
    assert np.abs(present - solve(single)).max() < 1e-5
    assert np.abs(absent).max() < 1e-9


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_a_trace_component_keeps_its_digits_at_the_usual_tolerance(scheme):
    """Its equation is linear while it is dilute, so its profile does not depend on its amount."""

    def profile(amount, tolerance):
        fields = {"a": start("0.4 + 0.2*cos(2*pi*x/5)"), "b": start(str(amount))}
        changes = {
            "fields": fields,
            "model.mobility": "mixture",
            "potential.chi": [[0, 1, 3], [1, 0, 3], [3, 3, 0]],
        }
        changes |= {"time.end": 3, "time.tolerance": tolerance, "time.scheme": scheme}
        plain = {"initial.mean": None, "initial.amplitude": None}
        return solve_all(coupled_case("implicit", [49], changes | plain)) / [[1], [amount]]

    exact = profile(1e-5, 1e-7)
    assert np.ptp(exact[1]) > 1.5
    np.testing.assert_allclose(profile(1e-9, 1e-4), exact, rtol=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"potential.type": "flory-huggins", "time.scheme": "etd2", "model.epsilon": 0.5},
        {"potential.type": "obstacle"},
        {"potential": {"type": "formula", "formula": "u^4 - 2*u^2 + (u + 1)*log2(2*u + 2)/5"}},
        {"model.mobility": "1 - u^2/2", "model.dynamics": "fixed-mean"},
    ],
    ids=lambda changes: str(list(changes.values())[:1]),
)
def test_one_named_field_is_the_single_field(changes):
    changes = start("0.6*cos(2*pi*x/5) + 0.3*sin(6*pi*x/5)") | {"time.tolerance": 1e-6} | changes
    named = solve_all(small_case(1, changes | {"fields": {"u": {}}}))[0]
    assert np.abs(named - solve(small_case(1, changes))).max() < 5e-5


FLORY = {  # These are from flory 0.4.0, by Yicheng Qiang and David Zwicker: find_coexisting_phases.
    "equal": (
        [1, 1, 1],
        (3.5, 3.5, 3.5),
        [[0.912901, 0.0435494], [0.0435494, 0.912901], [0.0435494, 0.0435494]],
    ),
    "polymers": (
        [4, 2, 1],
        (2.2, 2.6, 2.0),
        [[0.945282, 0.00882994], [0.00103670, 0.847672], [0.000795596, 0.0597479]],
    ),
}


@pytest.mark.parametrize("name", FLORY)
def test_three_slabs_come_to_the_coexisting_phases(name):
    sizes, (ab, a0, b0), phases = FLORY[name]
    slab = "0.1 + 0.35*(tanh(2*(x - {})) - tanh(2*(x - {})))"
    tables = {
        "domain": {"points": [384], "size": 36, "origin": 0},
        "model": {"epsilon": 0.5},
        "kernel": {"delta": 0.2, "quadrature": "exact"},
        "fields": {"a": start(slab.format(4, 12)), "b": start(slab.format(12, 20))},
        "couplings": {"a": {"b": {"gradient": 0.125}}},
        "potential": {
            "type": "mixture",
            "sizes": sizes,
            "chi": [[0, ab, a0], [ab, 0, b0], [a0, b0, 0]],
        },
        "time": {"end": 5e3, "step": 1e-3, "tolerance": 1e-3},
    }
    u = solve_all(parnch.load_case(tables))
    found = u[:, [u[0].argmax(), u[1].argmax(), u.sum(axis=0).argmin()]].T
    np.testing.assert_allclose(found, phases, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("tension", [1.0, 1.5])
def test_a_lens_has_the_angle_that_balances_the_tensions(tension):
    """In Boyer and Lapuerta's energy (M2AN 40, 2006) the tensions are known: a|b has the one that
    is given, and the lens has 1 with each of them. The box holds a half of the lens.
    """
    own, lens, drop = tension, 2 - tension, "(1 + tanh(2*(hypot(x, y) - 9)))/4"
    tables = LOCAL | {
        "domain": {"points": [80, 96], "size": [20, 24], "origin": [0, -12], "boundary": "no-flux"},
        "model": {"epsilon": np.sqrt(0.75 * (own + lens)), "dynamics": "fixed-mean"},
        "fields": {"a": start(f"{drop}*(1 + tanh(2*y))"), "b": start(f"{drop}*(1 - tanh(2*y))")},
        "couplings": {"a": {"b": {"gradient": 0.75 * lens}}},
        "parameters": {"c": "1 - a - b"},
        "potential": {
            "type": "formula",
            "formula": f"6*({own}*((a*(1 - a))^2 + (b*(1 - b))^2) + {lens}*(c*(1 - c))^2)",
        },
        "time": {"end": 600, "step": 1e-3, "tolerance": 1e-3},
    }
    a, b = solve_all(parnch.load_case(tables))
    y, x = (np.vstack(find_contours(1 - a - b - a, 0)) + 0.5).T / 4 - [[12], [0]]
    x, y = x[y > 1.5], y[y > 1.5]
    # A circle around (0, centre) has x² + y² = 2·centre·y + radius² − centre².
    twice, rest = np.polyfit(y, x * x + y * y, 1)
    angle = np.degrees(np.arccos(-twice / 2 / np.sqrt(rest + twice**2 / 4)))
    assert angle == pytest.approx(np.degrees(np.arccos(tension / 2)), abs=1)


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_the_exact_travelling_wave(scheme):
    q, alpha = 0.4, 1.5
    size = np.sqrt(1 - q * q)
    tables = LOCAL | {
        "domain": {"points": [32, 5], "size": [2 * np.pi / q, 3]},
        "model": {"epsilon": 1},
        "fields": {
            "a": start(f"{size}*cos({q}*x)", activity=f"-{alpha}*b"),
            "b": start(f"{size}*sin({q}*x)", activity=f"{alpha}*a"),
        },
        "potential": {"type": "formula", "formula": "(a^2 + b^2 - 1)^2/4"},
        "time": {"end": 20, "step": 1e-3, "tolerance": 1e-7, "scheme": scheme},
    }
    case = parnch.load_case(tables)
    (a, b), x = solve_all(case), case.grid.coordinates(0)
    assert np.abs(a + 1j * b - size * np.exp(1j * (q * x - alpha * q * q * 20))).max() < 2e-4


@pytest.mark.parametrize(
    ("crystal", "wave", "value"),
    [
        (CRYSTAL, [2, 0], 160),
        (CRYSTAL, [1, 1], 800 / 3),
        ({"c11": 3.5, "c12": 1.5, "c44": 1}, [1, 2, 1], 2 * 2.6 / 0.7),  # E = 2.6 and ν = 0.3
        (CRYSTAL, [1, -2, 3], elastic_energy(np.array([1, -2, 3]) / 14**0.5, **CRYSTAL)),
    ],
)
def test_a_wave_has_the_elastic_energy_of_its_direction(crystal, wave, value):
    phase = " + ".join(f"{k}*{x}" for k, x in zip(wave, "xyz", strict=False))
    changes = start(f"0.2 + 0.5*cos({phase})") | {
        "domain.size": "2*pi",
        "kernel.delta": 0.9,
        "model.epsilon": 1,
    }
    energies = []
    for more in ({}, {"elasticity": crystal, "model.misfit": 0.1}):
        with parnch.Simulation(case := small_case(len(wave), changes | more)) as simulation:
            energies.append(simulation.energy())
    assert np.diff(energies) == pytest.approx(case.grid.volume / 2 * value * 0.05**2 / 2, rel=1e-10)


def test_elasticity_costs_no_transform(cli):
    plans = [
        cli("run", name, "--dry-run")[1].split("plan")[1].splitlines()[0]
        for name in ("elastic-precipitates", "coarsening-2d")
    ]
    assert plans[0] == plans[1]


@pytest.mark.parametrize("dynamics", ["conserved", "non-conserved"])
def test_noise_has_the_covariance_of_the_energy(dynamics):
    """S(k) = T·(F'' + ε²λ)⁻¹, as a matrix, with a step that is long for most modes."""
    tables = LOCAL | {
        "domain": {"points": [16, 15], "size": "2*pi"},
        "model": {"dynamics": dynamics},
        "initial": {"amplitude": 0},
        "fields": {"a": {"epsilon": 0.3}, "b": {"epsilon": 0.2, "mobility": 3}},
        "couplings": {"a": {"b": {"gradient": -0.04, "mobility": 1}}},
        "potential": {"type": "formula", "formula": "a^2 + b^2/2 + a*b"},
        "noise": {"temperature": 1e-3},
        "time": {"end": 1e4, "step": 0.5},
    }
    with parnch.Simulation(parnch.load_case(tables)) as simulation:
        samples = (
            np.fft.fft2(
                [all_fields(simulation) for _ in simulation.through(np.arange(20, 4020, 4))]
            )
            / 240
        )
    k2 = np.add.outer(*(np.fft.fftfreq(n, 1 / n) ** 2 for n in (15, 16)))
    hessian = np.array([[2, 1], [1, 1]]) + np.multiply.outer(k2, [[0.09, -0.04], [-0.04, 0.04]])
    measured = np.einsum("siyx,sjyx->yxij", samples, samples.conj()).real / len(samples)
    # This product is the identity at every mode.
    product = (hessian @ measured * (2 * np.pi) ** 2 / 1e-3).reshape(-1, 2, 2)[
        dynamics == "conserved" :
    ]
    assert np.abs(product - np.eye(2)).max() < 0.25
    np.testing.assert_allclose(product.mean(axis=0), np.eye(2), atol=0.015)


@pytest.mark.parametrize(
    "stepping",
    [{}, {"time.tolerance": 1e-4}, {"time.scheme": "bdf", "time.tolerance": 1e-4}],
    ids=["fixed", "adaptive", "implicit"],
)
def test_each_field_may_have_units_of_its_own(stepping):
    """a is counted in 10⁹, b in 10⁻⁷, and the energy in 10¹². No key names the wells."""
    plain, (p, q, e) = coupled_case("fixed", 2, stepping | {"time.end": 2}), (1e-9, 1e7, 1e-12)
    scaled = {
        "parameters": {"v": f"a/{p}", "w": f"b/{q}"},
        "potential.formula": f"{e}*((v^2 - 1)^2/4 + (w^2 - 1)^2/4 + v^2*w/5)",
        "fields.a": {
            "epsilon": 0.3 * e**0.5 / p,
            "mobility": p * p / e,
            "initial": {"mean": 0.1 * p, "amplitude": 0.4 * p},
        },
        "fields.B": {
            "epsilon": 0.35 * e**0.5 / q,
            "mobility": 2 * q * q / e,
            "initial": {"mean": -0.2 * q, "amplitude": 0.4 * q},
        },
        "couplings.a.b": {"gradient": 0.04 * e / (p * q), "mobility": 0.6 * p * q / e},
    }
    results, steps = [], []
    for case in (plain, parnch.load_case(plain, scaled)):
        with parnch.Simulation(case) as simulation:
            simulation.advance()
            results.append(all_fields(simulation))
            steps.append(simulation.step)
    assert steps[1] == pytest.approx(steps[0], rel=0.02)
    assert np.abs(results[1] / [[[p]], [[q]]] - results[0]).max() < 2e-3


@pytest.mark.parametrize("mobility", [1, "mixture"])
def test_a_deep_quench_keeps_every_fraction_and_the_solvent_positive(mobility):
    changes = {
        "potential.chi": 9,
        "model.mobility": mobility,
        "time.end": 1.5,
        "time.tolerance": 1e-3,
    }
    changes |= {
        "model.epsilon": 0.6,
        "couplings.a.b.gradient": 0.18,
        "kernel.delta": 0.2,
        "domain.size": 8,
    }
    with parnch.Simulation(coupled_case("implicit", [96], changes)) as simulation:
        for _ in simulation.through(np.linspace(0.1, 1.5, 15)):
            u = all_fields(simulation)
            assert u.min() >= 0
            assert u.sum(axis=0).max() <= 1 + 4e-16
            np.testing.assert_allclose(u.mean(axis=1), 0.3, rtol=1e-13)
    assert max(u.min(), 1 - u.sum(axis=0).max()) < 1e-3


def test_wright_s_omega():
    x = np.concatenate([-np.geomspace(1e-3, 299, 400), np.geomspace(1e-3, 1e15, 400)])
    omega = on_vectors(lambda x: [wright_omega(x)], x)[0]
    assert (np.abs(omega + np.log(omega) - x) / np.maximum(np.abs(x), 1)).max() < 1e-15
