"""Formulas with operators, against dense matrices and a stiff solver."""

import random

import numpy as np
import pytest
from mpi4py import MPI
from written_models import WELL, DenseModel, error_of, written

import parnch
from parnch.solver.case_plan import plan_case
from parnch.solver.solver import Solver
from support import LAYOUTS, all_fields, line_case, results, small_case, solve

SQUARE = "dot(grad(u), grad(u))"
ENERGIES = {
    "a gradient coefficient that varies": f"{WELL} + (0.3 + 0.2*u^2)*{SQUARE}/2",
    "a smoothed density": "(convolve(w, u)^2 - 1)^2/4 + u^2/2",
    "attraction": "u^4/4 + u^2 - u*convolve(w, u)",
    "a lattice gas": "u^4/4 + u^2 + u*convolve(w, 1 - u)",
    "two kernels": f"{WELL} + u*convolve(v, convolve(w, u)) + convolve(v, u^2)*u^2/4",
    "a crystal": "u*(-0.3*u + u + 2*laplacian(u) + laplacian(laplacian(u)))/2 + u^4/4",
    "bending": f"{WELL} + 0.05*(u^3 - u - laplacian(u))^2",
    "a fourth power of the slope": f"{WELL} + 0.3*{SQUARE}^2",
    "a direction": f"{WELL} + diff(u, x)^2*(1 + 0.3*cos(2*pi*x/5)) + 0.1*diff(u^2, x)^2",
    "the mean": f"{WELL} + mean(u^2)^2 + u*mean(u)",
    "the slope of a smoothed density": f"{WELL} + dot(grad(convolve(w, u)), grad(tanh(u)))/4",
    "a divergence": f"{WELL} + 0.02*div((1 + u^2)*grad(u))^2",
}
SOURCES = [
    "0.4*laplacian(u) - 0.5*u",
    "-0.3*laplacian(u) - 0.05*laplacian(laplacian(u))",
    "0.002*laplacian(laplacian(laplacian(u)))",
    "0.3*div((0.2 + u^2)*grad(u))",
    "0.1*laplacian(u^3)",
    "-0.2*div(laplacian(u)*grad(u))",
    "div(u*grad(cos(2*pi*x/5)))",
    "-div(u*grad(convolve(w, u)))",
    f"0.3*{SQUARE}",
    "u*(0.5 - convolve(w, u^2))",
    "mean(u^2) - u*mean(u)",
    "-0.5*mu",
    "0.3*(1 - exp(mu))",
    "0.2*(1 + sin(9*t))*laplacian(u)",
]
ACTIVITIES = [f"0.5*{SQUARE}", "0.5*convolve(v, u)", "-0.1*laplacian(u)*(1 + u^2)", "u*mean(u)"]
MOBILITIES = [1, 0.3, "1 - u^2/2", "1 + 0.5*sin(2*pi*x/5)", "exp(-3*t)", "1/(1 + 9*t*u^2)"]
GRIDS = [
    ([15], "periodic"),
    ([12], "no-flux"),
    ([7, 5], "periodic"),
    ([5, 6], ["periodic", "no-flux"]),
]
SCHEMES = {
    "etd2": {"time.scheme": "etd2"},
    "bdf": {"time.scheme": "bdf"},
    "fixed": {"time.tolerance": None, "time.step": 2e-4},
}

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve")


@pytest.mark.parametrize(
    ("points", "boundary"), [*GRIDS[1:], ([5, 3, 4], ["periodic", "periodic", "no-flux"])], ids=str
)
@pytest.mark.parametrize("name", ENERGIES)
def test_mu_is_the_derivative_of_the_energy(name, points, boundary):
    changes = {"initial": {"amplitude": 0.5}, "output.fields.potential": "mu"}
    case = written(points, {}, ENERGIES[name], changes, boundary)
    with Solver(case, MPI.COMM_SELF) as solver, solver.fields() as (chunks,):
        u = np.concatenate([values for _, values in chunks]).reshape(1, -1, 1)
        energy = solver.measure().energy
        with solver.derived_fields() as (written_mu,):
            found = [list(written_mu), solver.chemical_potential()]
        found = [np.concatenate([values for _, values in each]).ravel() for each in found]
    model = DenseModel(case)
    assert energy == pytest.approx(model.energy(u, 0)[0], rel=1e-12)
    exact = model.chemical_potentials(u, 0)[0].ravel()
    np.testing.assert_allclose(found, [exact, exact], rtol=0, atol=1e-11 * np.abs(exact).max())


@pytest.mark.parametrize("engine", ["fused", "pfft"])
@pytest.mark.parametrize(
    "boundary",
    [
        "periodic",
        "no-flux",
        ["periodic", "no-flux", "periodic"],
        ["no-flux", "periodic", "periodic"],
    ],
    ids=str,
)
def test_results_that_no_rate_could_be_have_their_signs(boundary, engine):
    texts = [
        "diff(u, x)",
        "diff(u^2, y) + u",
        "exp(diff(u, z) - diff(u, x))",
        "dot(grad(u), grad(x*y))",
        "mu*mean(u)",
    ]
    texts += ["div(u*grad(convolve(w, u)))"]
    outputs = {
        f"q{i}": text.replace("grad(convolve(w, u))", "convolve(w, grad(u))")
        for i, text in enumerate(texts)
    }
    changes = {
        "initial": {"mean": 0.1},
        "output.fields": outputs,
        "output.averages": {"q": texts[2]},
    }
    case = written([5, 7, 3], {}, WELL, changes | {"parallel.engine": engine}, boundary)
    with Solver(case, MPI.COMM_SELF) as solver:
        with solver.derived_fields() as fields:
            found = [next(each)[1].ravel() for each in fields]
        (average,) = solver.derived.averages(0)
    model, u = DenseModel(case), solve(case, 0).reshape(1, -1, 1)
    given = {"u": u[0], "mu": model.chemical_potentials(u, 0)[0]}
    np.testing.assert_allclose(
        found, [model.value(text, given).ravel() for text in texts], rtol=0, atol=1e-12
    )
    assert average == pytest.approx(found[2].mean())


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("axis", "boundary"),
    [
        ("x", ["periodic", "no-flux", "periodic"]),
        ("y", ["no-flux", "periodic", "no-flux"]),
        ("z", "periodic"),
    ],
    ids=str,
)
def test_a_first_derivative_carries_the_field_the_right_way(axis, boundary, scheme):
    source = f"-3*diff(u, {axis}) - u*diff(u, {axis})"
    case = written(
        [5, 3, 5], {"source": source}, WELL, SCHEMES[scheme] | {"time.end": 0.1}, boundary
    )
    assert error_of(case, MPI.COMM_SELF) < 1e-3


@pytest.mark.parametrize("seed", range(42))
def test_random_terms_follow_a_stiff_solver(seed):
    """Between them, the seeds have each energy and each source with each kind of step."""
    draw, (points, boundary) = random.Random(seed), GRIDS[seed % len(GRIDS)]
    model = {
        "source": f"{SOURCES[seed // 3]} + {draw.choice(SOURCES)}",
        "activity": draw.choice([None, *ACTIVITIES]),
        "mobility": draw.choice(MOBILITIES),
        "dynamics": draw.choice(["conserved", "non-conserved", "fixed-mean"]),
    }
    energy = list(ENERGIES.values())[seed // 3 % len(ENERGIES)]
    changes = list(SCHEMES.values())[seed % 3] | draw.choice(LAYOUTS[:4:3]) | {"time.end": 0.2}
    assert error_of(written(points, model, energy, changes, boundary), MPI.COMM_SELF) < 1e-3


TWO = {
    "chemotaxis": (
        {
            "a": {"source": "0.3*laplacian(a) - div(a*grad(b))"},
            "b": {"source": "laplacian(b) + a - b"},
        },
        {"epsilon": 0, "mobility": 0},
        "a^2 + b^2",
    ),
    "cross-diffusion": (
        {
            "a": {"source": "laplacian(a + 0.9*b)"},
            "b": {"source": "laplacian(b + 0.9*a*(1 + b^2))"},
        },
        {"epsilon": 0, "mobility": 0},
        "a^2 + b^2",
    ),
    "detailed balance": (
        {
            "a": {"source": "exp(mu(b)) - exp(mu(a))"},
            "b": {"source": "exp(mu(a)) - exp(mu)", "mobility": 0},
        },
        {},
        "a*log(a) + b*log(b) + a*b",
    ),
    "soft cores": (
        {"a": {}, "b": {}},
        {"epsilon": 0, "mobility": "u"},
        "a*log(a) + b*log(b) + a*convolve(w, a) + b*convolve(w, b)/2 + 2*a*convolve(v, b)",
    ),
    "an immobile solute in a shared solvent": (
        {"a": {"mobility": "exp(-2*t)"}, "b": {"mobility": 0, "source": "0.1*a"}},
        {},
        "a*log(a) + b*log(b) + (1.5 - a - b)*log(1.5 - a - b) - 3*a*b",
    ),
    "gradients that couple": (
        {"a": {"dynamics": "non-conserved"}, "b": {"mobility": "1 + t*x^2"}},
        {"epsilon": 0.3},
        "a^4 + b^4 - a*b + 0.05*dot(a*grad(b) - b*grad(a), a*grad(b) - b*grad(a))"
        " + dot(grad(a), grad(b))/20",
    ),
}


def two_fields(name, points, boundary, changes):
    fields, model, energy = TWO[name]
    starts = "0.5 + 0.2*cos(2*pi*x/5)*cos(2*pi*y/5)", "0.4 + 0.1*cos(2*pi*x/5) - 0.1*cos(2*pi*y/5)"
    fields = {
        key: own | {"initial": {"formula": u}}
        for (key, own), u in zip(fields.items(), starts, strict=True)
    }
    return written(points, model, energy, {"fields": fields, "time.end": 0.2} | changes, boundary)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", TWO)
def test_two_fields_follow_a_stiff_solver(name, scheme):
    changes = SCHEMES[scheme] | ({"time.scheme": "etd2"} if scheme == "fixed" else {})
    case = two_fields(name, [7, 6], ["periodic", "no-flux"], changes)
    assert error_of(case, MPI.COMM_SELF) < 1e-3


@pytest.mark.mpi
@pytest.mark.parametrize("number", range(6))
def test_a_run_resumes_to_the_bit_on_other_ranks(comm, shared, number):
    model = {
        "source": f"{SOURCES[3]} + {SOURCES[12]}",
        "activity": ACTIVITIES[3],
        "mobility": MOBILITIES[4 + number // 3],
    }
    changes = list(SCHEMES.values())[number % 3] | LAYOUTS[number * 3 % 8] | {"time.end": 0.01}
    changes |= {"output.diagnostics": {"every": 0.005}, "output.snapshots": {"every": 0.005}}
    energy = ENERGIES["a gradient coefficient that varies"] + " - u*convolve(w, u)"
    case = written([12, 7, 6], model, energy, changes, ["periodic", "no-flux"][number % 2])
    parnch.run(parnch.load_case(case, {"time.end": 0.005}), shared / "parts", comm=comm, quiet=True)
    if comm.rank == 0:
        for name in ("parts", "whole"):
            parnch.run(case, shared / name, comm=MPI.COMM_SELF, quiet=True)
        assert results(shared / "parts")[1:] == results(shared / "whole")[1:]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("changes", "rate"),
    [
        (
            {"model.source": "0.3*u - u - 2*laplacian(u) - laplacian(laplacian(u))"},
            lambda k: 0.3 - (1 - k * k) ** 2,
        ),
        (
            {"model.mobility": 1, "potential.formula": "(u + laplacian(u))^2/2 - 0.1*u^2"},
            lambda k: -k * k * ((1 - k * k) ** 2 - 0.2),
        ),
        (
            {
                "model.mobility": "1 + u",
                "potential.formula": "(1 + u)*log(1 + u) - u*convolve(W, u)/2",
            },
            lambda k: -k * k * (1 - np.sqrt(np.pi) * np.exp(-k * k / 4)),
        ),
        (
            {
                "model.mobility": 1,
                "potential.formula": f"exp(u + 1)*{SQUARE}/2 - u^2 + convolve(S, u)^2",
            },
            lambda k: -k * k * (np.e * k * k - 2 + 2 / (1 + k * k) ** 2),
        ),
    ],
    ids=["Swift-Hohenberg", "crystal", "density functional", "symbol"],
)
def test_waves_grow_at_their_linear_rates(changes, rate, scheme):
    k = np.arange(1, 5) * 2 * np.pi / 16
    start = " + ".join(f"1e-7*cos({each}*x)" for each in k)
    keys = {"kernels": {"W": {"formula": "exp(-r^2)"}, "S": {"symbol": "1/(1 + k^2)"}}}
    keys |= {
        "potential": {"type": "formula", "formula": "u^2"},
        "model.mobility": 0,
        "time.tolerance": 1e-6,
    }
    case = line_case(start, 64, 16, 0, keys | changes | SCHEMES[scheme] | {"time.end": 0.3})
    with parnch.Simulation(case) as simulation:
        before, after = (
            np.fft.rfft(simulation.gather())[1:5] for _ in simulation.through([0, 0.3])
        )
    np.testing.assert_allclose(np.log(abs(after / before)) / 0.3, rate(k), rtol=2e-3, atol=1e-4)


def test_a_gradient_that_is_written_out_is_the_local_kernel_at_the_same_cost():
    changes = {"kernel.type": "local", "time.kappa": 3}
    usual = small_case([16, 12], changes)
    formula = {"type": "formula", "formula": f"{WELL} + 0.09*{SQUARE}/2"}
    case = small_case([16, 12], changes | {"model.epsilon": 0, "potential": formula})
    np.testing.assert_allclose(solve(case), solve(usual), rtol=0, atol=1e-13)
    assert str(plan_case(case).plan) == str(plan_case(usual).plan)


def test_an_attraction_gives_the_phases_and_the_solution_of_the_kernel_that_it_stands_for():
    """J = 4π^(−1/2) δ^(−3) exp(−r²/δ²) has the mass 4/δ² = 16."""
    changes = {"model.epsilon": 0, "kernels.J.formula": "32/sqrt(pi)*exp(-4*r^2)", "time.end": 5}
    changes |= {
        "potential": {"type": "formula", "formula": "3*(u^2 - 4)^2/16 + 8*u^2 - u*convolve(J, u)/2"}
    }
    case = line_case("0.3*cos(2*pi*x/12)", 96, 12, 0, changes)
    usual = {
        "kernel": {"delta": 0.5},
        "potential": {"wells": [-2, 2], "coefficient": 3 / 16},
        "time.end": 5,
    }
    assert case.potential.wells == pytest.approx((-2, 2), rel=1e-4)
    np.testing.assert_allclose(
        solve(case), solve(line_case("0.3*cos(2*pi*x/12)", 96, 12, 1, usual)), atol=2e-3
    )


@pytest.mark.parametrize("scheme", ["etd1", "etd2", "bdf"])
@pytest.mark.parametrize(
    "changes",
    [
        {"model.source": "laplacian(laplacian(laplacian(u)))"},
        {"model.source": "-div((1 + u^2)*grad(laplacian(u))) + u - u^3", "model.mobility": 0},
        {"model.source": "laplacian(u^3 + u) - 1000*u", "model.mobility": 0},
        {"potential": {"type": "formula", "formula": f"{WELL} + (1 + 4*u^2)*{SQUARE}"}},
        {"model.activity": "laplacian(laplacian(u))*(2 + u)"},
    ],
    ids=["sixth order", "thin film", "porous medium", "gradient coefficient", "activity"],
)
@pytest.mark.filterwarnings("ignore:.*Noisy data overshoot")
def test_terms_of_high_order_are_stable_far_beyond_the_explicit_limit(changes, scheme):
    """That limit is below 10⁻³ in each. The grid is even, and its Nyquist mode must die too."""
    keys = {
        "time": {"step": 0.1, "end": 20, "scheme": scheme},
        "initial": {"amplitude": 0.2, "mean": 0.1},
    }
    u = solve(
        line_case(
            "0", 64, 16, 0, keys | changes | {"model.epsilon": 0.1 * ("model.source" in changes)}
        )
    )
    assert np.abs(u).max() < 1.1
    assert np.abs(np.fft.rfft(u, norm="forward"))[24:].max() < 1e-4


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_a_growing_linear_term_leaves_no_part_that_the_points_never_see(scheme):
    """Round-off in the coefficients would grow by e^150, with nothing to saturate it."""
    source = "-0.5*u - 2*laplacian(u) - laplacian(laplacian(u)) - u^3"
    changes = {"model": {"epsilon": 0, "mobility": 0, "source": source}, "domain.size": 19}
    case = small_case([20, 18], changes | {"time": {"step": 0.2, "end": 300, "scheme": scheme}})
    with parnch.Simulation(case) as simulation:
        simulation.advance()
        assert 0.5 < np.abs(all_fields(simulation)).max() < 1.2
        assert simulation.diagnostics()["length_scale"] == pytest.approx(2 * np.pi, rel=0.1)


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_a_reaction_with_detailed_balance_keeps_its_sum_and_ends_in_equilibrium(scheme):
    changes = {"time.scheme": scheme, "time.end": 30, "time.tolerance": 1e-4}
    with parnch.Simulation(
        two_fields("detailed balance", [8, 6], "periodic", changes)
    ) as simulation:
        simulation.advance()
        a, b = all_fields(simulation)
    assert a.mean() + b.mean() == pytest.approx(0.9, abs=1e-12)
    np.testing.assert_allclose([a, b], 0.45, rtol=1e-4)


@pytest.mark.parametrize(("size", "length", "time"), [(1e-9, 1e-6, 1e5), (1e7, 1e4, 1e-8)])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_other_units_give_the_same_solution(scheme, size, length, time):
    def scaled(s, x, t):
        v = f"(u/{s})"
        keys = {
            "kernels.W.formula": f"exp(-(r/{x})^2)/{x}",
            "potential": {
                "type": "formula",
                "formula": f"({v}^2 - 1)^2/4 + (1 + {v}^2)*dot(grad({v}), grad({v}))*{x}^2/4"
                f" + {v}*convolve(W, {v})/9",
            },
            "model.mobility": f"{s * s * x * x / t}*exp(-t/{t})",
            "model.source": f"{x * x / t}*div({v}^2*grad(u))/9",
            "time.end": t,
        }
        keys |= SCHEMES[scheme] | {"time.step": 1e-3 * t}
        return solve(line_case(f"{s}*0.5*cos(2*pi*x/{12 * x})", 48, 12 * x, 0, keys)) / s

    np.testing.assert_allclose(scaled(size, length, time), scaled(1, 1, 1), rtol=0, atol=3e-4)


def test_a_term_that_holds_the_steps_back_is_named():
    keys = {"model.source": "30*diff(laplacian(u), x)", "time.end": 1e4}
    case = line_case("0.9 + 0.01*cos(2*pi*x/64)", 128, 64, 0.3, keys)
    with (
        parnch.Simulation(case) as simulation,
        pytest.warns(parnch.ParnchWarning, match="model.source, whose derivative of order 3"),
    ):
        simulation.advance(steps=1000)


def test_a_linear_part_that_follows_the_field_does_not_freeze_a_blow_up():
    """Short waves of noise make this term blow up at any step, also with explicit ones."""
    keys = {
        "model.source": "-4*div(laplacian(u)*grad(u))",
        "model.activity": SQUARE,
        "model.epsilon": 1,
    }
    keys |= {"kernel.type": "local", "domain.size": 32, "noise.temperature": 0.3, "time.end": 20}
    with pytest.raises(
        parnch.BlowUpError, match=r"operators or mu in model.activity and model.source"
    ):
        solve(small_case([32, 32], keys))


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "most"), [("etd2", 3e-3), ("bdf", 1e-3)])
def test_a_film_drains_in_time_where_its_coefficient_is_tiny_beside_the_largest(scheme, most):
    model = {"epsilon": 0, "mobility": 0, "source": "-div(u^3*grad(laplacian(u) + u))"}
    keys = {"domain.size": 10, "initial.formula": "1 + 0.1*cos(2*pi*x/10)", "time.scheme": scheme}
    case = written([63], model, WELL, keys | {"time.end": 60, "time.tolerance": 1e-4})
    assert error_of(case, MPI.COMM_SELF) < most


@pytest.mark.slow
@pytest.mark.parametrize("source", ["laplacian(u) + u - u^3", "-mu"])
def test_two_fronts_that_creep_together_meet_in_time(source):
    """SciPy's stiff solver has the least u at −0.5 at t = 7019."""
    keys = {"model.mobility": 0, "model.source": source, "time.end": 8000}
    with parnch.Simulation(line_case("tanh((abs(x) - 4.5)/1.4)", 63, 30, 1, keys)) as simulation:
        before, after = (simulation.gather().min() for _ in simulation.through([6990, 7050]))
    assert before < -0.5 < after
