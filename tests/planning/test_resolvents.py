"""Each resolvent, compiled as a run compiles it, inverts z = F'(u) + σu."""

import numpy as np
import pytest
from scipy.optimize import brentq

from parnch.expressions import symbol
from parnch.expressions.quantities import ROOT_ERROR, U
from parnch.expressions.system import End, Fraction, Restoring, Simplex
from parnch.expressions.tree import ZERO, as_tree
from parnch.planning import scalar_resolvent
from parnch.planning.simplex_resolvent import SimplexResolvent
from parnch.vector.programs import Program
from support import on_vectors

Z, SHIFT = symbol("z"), 3.0
FREE = End(-np.inf, -np.inf), End(np.inf, np.inf)
POLES = End(-1, np.nextafter(-1, 0), is_pole=True), End(1, np.nextafter(1, 0), is_pole=True)
OBSTACLES = End(-1, -1), End(1, 1)


def compiled(trees, z, root_error=0.0):
    uniform = {ROOT_ERROR.value: root_error}
    program = Program(dict(enumerate(trees)), uniform)
    program.refresh(uniform)

    def results(vector, code):
        evaluator = code.load(8)
        return [evaluator.result(i, lambda name: vector) for i in range(len(trees))]

    return on_vectors(results, z, code=program.code)[: len(trees)]


@pytest.mark.parametrize(
    ("slope", "ends"),
    [
        (lambda u: u**3 - u, FREE),
        (lambda u: u**39 - u, FREE),
        (lambda u: 0.1 * (np.log1p(u) - np.log1p(-u)) - u, POLES),
        (lambda u: 0.2 * u / (1 - u * u) - 2 * u, POLES),
    ],
    ids=["quartic", "steep", "logarithm", "simple pole"],
)
def test_the_scalar_one_against_bisection(slope, ends):
    z = [-4.5, -1, -1e-30, 0.3, 2, 2.5, 4]
    restoring = Restoring(slope(U), ends, (-0.9, 0.9), is_whole=True)
    (v,) = compiled([scalar_resolvent.resolvent(restoring, Z, as_tree(SHIFT))], z)
    low, high = max(ends[0].last, -2), min(ends[1].last, 2)
    exact = [
        brentq(
            lambda u, each=each: slope(u) + SHIFT * u - each, low, high, xtol=1e-300, maxiter=999
        )
        for each in z
    ]
    np.testing.assert_allclose(v, exact, rtol=1e-13)
    for earlier in (-5, 0.3, 1):  # Any earlier root will do as a start, even one beyond the ends.
        tree = scalar_resolvent.resolvent(restoring, Z, as_tree(SHIFT), as_tree(earlier))
        np.testing.assert_allclose(compiled([tree], z, 1e-8)[0], exact, rtol=0, atol=1e-6)


def test_at_an_obstacle_z_goes_on_and_a_degenerate_end_gives_the_rest_as_its_reaction():
    z, shift = np.array([-7, -2, 1, 2.5, 9]), as_tree(SHIFT)
    restoring = Restoring(-U, OBSTACLES, (-1, 1), is_whole=True)
    (v,) = compiled([scalar_resolvent.resolvent(restoring, Z, shift)], z)
    np.testing.assert_allclose(v, np.clip(z / 2, -1, 1), rtol=1e-15)
    ends = tuple(end._replace(is_degenerate=True) for end in OBSTACLES)
    own = Restoring(ZERO, ends, (-1, 1), is_whole=True), Z, shift
    v, reaction = compiled([scalar_resolvent.resolvent(*own), scalar_resolvent.reaction(*own)], z)
    np.testing.assert_allclose(SHIFT * v + reaction, z, rtol=1e-15)
    assert np.sign(reaction).tolist() == [-1, 0, 0, 0, 1]


def ternary(strengths):
    first, second, third = strengths
    solutes = Fraction((1.0, 0.0), 0.0, first), Fraction((0.0, 1.0), 0.0, second)
    simplex = Simplex((0, 1), solutes, Fraction((-1.0, -1.0), 1.0, third))
    return SimplexResolvent(simplex, np.array([[2, 1], [1, 2.0]]), as_tree(SHIFT))


@pytest.mark.parametrize("strengths", [(1, 1, 1), (0.01, 0.2, 1)], ids=str)
def test_the_simplex_one_inverts_the_chemical_potentials_of_a_mixture(strengths):
    a = np.array([1e-40, 1e-9, 0.01, 0.3, 0.6, 0.98])

    def z_of(a):
        b = (1 - a) / 3
        of_solvent = strengths[2] * np.log(1 - a - b)
        return (
            strengths[0] * np.log(a) - of_solvent + SHIFT * (2 * a + b),
            strengths[1] * np.log(b) - of_solvent + SHIFT * (a + 2 * b),
        )

    found = ternary(strengths).resolved(z_of(Z))
    v = compiled([found[0][0], found[1][0]], a)
    np.testing.assert_allclose(v, [a, (1 - a) / 3], rtol=1e-9)


@pytest.mark.parametrize("strengths", [(1, 1, 1), (0, 0, 0), (0, 1, 0)], ids=str)
def test_any_z_gives_fractions_within_the_simplex(strengths):
    z = np.concatenate([-np.geomspace(1e3, 1e-3, 20), np.geomspace(1e-3, 1e3, 20)])
    found = ternary(strengths).resolved([Z, 2 - Z / 2])
    v = compiled([found[0][0], found[1][0]], z)
    assert v.min() >= 0
    assert v.sum(axis=0).max() <= 1 + 1e-12
    assert v[0, -1] == pytest.approx(1)
