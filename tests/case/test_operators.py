"""What formulas with operators may not say, and how a dry run shows what they do say."""

import pytest

import parnch
from support import sets, small_case, solve, write_case

WALLS = {"domain.boundary": "no-flux"}
TWO = {"fields": {"a": {}, "b": {}}}
NESTED = {f"p{i + 1}": f"laplacian(sin(p{i}))/9 + diff(cos(p{i}), x)^2" for i in range(150)}


def energy(formula):
    return {"potential": {"type": "formula", "formula": formula}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.source": "grad(u)"}, "model.source = .* is a vector, where a number belongs"),
        ({"model.source": "u + grad(u)"}, "model.source = .* has a vector"),
        (energy("grad(u)^2"), "potential.formula = .* has a vector.*dot"),
        (energy("abs(grad(u))"), "gives abs a vector"),
        ({"model.source": "div(grad(u)*grad(u))"}, r"multiplies two vectors. Write dot"),
        ({"model.source": "div(u)"}, "gives div a number, where a vector belongs"),
        ({"model.source": "div(grad(grad(u)))"}, "gives grad a vector"),
        ({"model.source": "diff(u, t)"}, "no axis"),
        ({"model.source": "diff(u, z)"}, "unknown name z"),
        ({"model.source": "diff(u)"}, "gives diff 1 arguments"),
        ({"model.source": "laplace(u)"}, "Did you mean laplacian"),
        ({"model.mobility": "1 + laplacian(u)"}, "model.mobility = .* uses an operator"),
        (
            {"parameters.p": "mean(x)", "initial": {"type": "formula", "formula": "p"}},
            "initial.formula = .* uses an operator",
        ),
        ({"model.epsilon": "mean(1)"}, "model.epsilon = .* uses an operator"),
        ({"time.stop": "mean(energy) > 1"}, "time.stop = .* uses an operator"),
        ({"model.activity": "mu"}, "model.activity = .* uses mu. It may stand only in a source"),
        (energy("u*mu(u)"), "potential.formula = .* uses mu"),
        ({"model.source": "mu(2*u)"}, "gives mu an argument that is no field"),
        (TWO | {"output.averages.q": "mu"}, r"output.averages.q uses mu.*mu\(a\)"),
        ({"model.source": "convolve(u, u)"}, "first argument that is no kernel"),
        ({"model.source": "convolve(W, u)"}, "unknown name w"),
        ({"kernels.W.formula": "exp(-r)", "model.source": "W*u"}, r"Write convolve\(w, u\)"),
        ({"kernels.W": {}}, r"\[kernels.w\] needs either a formula"),
        ({"kernels.W": "exp(-r)"}, "kernels.w = .* must be a table"),
        ({"kernels.W": {"formula": "exp(-r)", "symbol": "k"}}, "one of the two"),
        ({"kernels.W.formula": "1/r"}, "kernels.w.formula = .* is inf at r = 0"),
        ({"kernels.W.formula": "x*exp(-r)"}, "kernels.w.formula = .* changes when"),
        (WALLS | {"kernels.W.formula": "exp(-(x + y)^2 - r)"}, "kernels.w.formula is turned"),
        ({"kernels.x.formula": "exp(-r)"}, "has a meaning in formulas"),
        (TWO | {"maps.a.path": "a.npy"}, "a field has that name"),
        ({"maps.m.path": "a.npy", "kernels.W.formula": "m"}, "uses the map m"),
        (WALLS | {"model.source": "diff(u, x)"}, "model.source has a term with the wrong symmetry"),
        (WALLS | energy("u^4 + diff(u, y)^3"), "potential.formula has a term with the wrong symm"),
        (WALLS | {"output.fields.q": "laplacian(u*diff(u, x))"}, "output.fields.q has a term"),
        (
            {"model.source": "-laplacian(laplacian(laplacian(u)))"},
            "model.source.*order 6, and makes",
        ),
        (
            energy("u^4 - dot(grad(u), grad(u))"),
            "potential.formula.*order 4, and makes ever shorter",
        ),
        ({"model.mobility": 0, "model.source": "-laplacian(u^3)"}, "order 2, and makes"),
        ({"model.source": "diff(laplacian(laplacian(u)), x)"}, "odd order 5. No linear part"),
        (
            {"parameters": NESTED | {"p0": "u"}, "model.source": "p150"},
            "model.source.*may have 500|too deeply",
        ),
        ({"model.mobility": -1}, "must be at least 0"),
        ({"model.mobility": "-t"}, "positive somewhere"),
        (
            TWO | {"fields.a.mobility": 0, "couplings.a.b.mobility": 0.1},
            "fields.a.mobility = 0, but",
        ),
    ],
)
def test_it_is_refused_with_its_key(changes, message):
    with pytest.raises(parnch.InputError, match=message):
        solve(small_case(2, changes))


def test_a_parameter_may_be_a_vector_and_keeps_the_name_of_an_operator():
    names = {"flux": "-mu*grad(u)/mean", "mu": 3, "mean": 30}
    case = small_case(2, {"parameters": names, "model.source": "-div(flux) + mean(0*u)"})
    assert solve(case) == pytest.approx(solve(small_case(2, {"model.source": "0.1*laplacian(u)"})))


def test_a_field_called_u_does_not_take_the_mu_of_another():
    def run(source):
        with parnch.Simulation(
            small_case(2, {"fields": {"u": {}, "b": {"source": source}}})
        ) as simulation:
            simulation.advance()
            return simulation.energy()

    assert run("-mu") == run("-mu(b)") != run("-mu(u)")


def test_a_dry_run_prints_the_equations_and_their_transforms(cli, tmp_path):
    changes = sets(
        domain__points="[12, 12]",
        domain__size=3,
        model__epsilon=0,
        model__mobility="u*exp(-t)",
        model__source="-div(2*grad(u))*(1 - mu) + 9*laplacian(u)",
        potential__type="formula",
        potential__formula="u^4/4 + (1 + u^2)*diff(u, x)^2 + u*convolve(W, u)",
        kernels__W__formula="exp(-r^2)",
    )
    status, output, errors = cli("run", write_case(tmp_path), "--dry-run", *changes)
    assert status == 0, errors
    assert "du/dt = div(u*exp(-t)*grad(mu)) - 2*laplacian(u)*(1 - mu) + 9*laplacian(u)" in output
    assert "convolve(w, u)" in output.partition("mu = ")[2].splitlines()[0]
    assert "by itself, model.source takes 3 transforms" in output
