"""Finding the terms θ·p·ln p of a formula, however they are written."""

import numpy as np
import pytest

from parnch.case.formula import Formula
from parnch.errors import InputError
from parnch.expressions import evaluate, symbol
from parnch.physics.phases import EVERYWHERE
from parnch.setup.joint.logarithms import entropy_of, take_apart

NAMES = "a", "b"
FIELDS = tuple(map(symbol, NAMES))
SOLVENT = "(1 - a - b)*log(1 - a - b)"


def parts(text, bounds=EVERYWHERE):
    return take_apart(Formula(text, NAMES).tree, FIELDS, [bounds] * 2)


@pytest.mark.parametrize(
    ("text", "strengths"),
    [
        (f"a*log(a)/5 + b*log(b) + {SOLVENT} + 3*a*b", [0.2, 1, 1]),
        (f"a*(log(a) + b) + log(2*b)*b*3 + {SOLVENT}", [1, 3, 1]),
        ("a*log2(a) + b*log(b) + (a + b - 1)*log1p(-a - b)*-2", [1 / np.log(2), 1, 2]),
        (f"a*log(a) + 2*a*log(3*a) + b*log(b) + {SOLVENT}", [3, 1, 1]),
    ],
)
def test_a_mixture_is_found_and_its_parts_add_up_to_the_formula(text, strengths):
    (simplex,), rest = parts(text)
    assert (simplex.fields, simplex.total, simplex.interval(1)) == ((0, 1), 1, (0, 1))
    np.testing.assert_allclose([each.strength for each in simplex.fractions], strengths)
    a, b = np.array([0.01, 0.3, 0.7]), np.array([0.5, 0.3, 0.1])
    whole = evaluate(rest + entropy_of(simplex, FIELDS), {"a": a, "b": b})
    np.testing.assert_allclose(whole, Formula(text, NAMES)(a, b), rtol=1e-13)


def test_solutes_in_other_units_are_brought_to_the_solvents():
    (simplex,), _ = parts("a*log(a) + b*log(b) + (5 - a/10 - 2*b)*log(5 - a/10 - 2*b)")
    assert (simplex.interval(0), simplex.interval(1)) == ((0, 50), (0, 2.5))


@pytest.mark.parametrize(
    "text", ["log(a) + b^2", "a^2*log(a)", "-a*log(a)", "b*a*log(a)", f"a*log(a) + {SOLVENT}"]
)
def test_other_logarithms_make_no_simplex(text):
    assert parts(text) == ([], Formula(text, NAMES).tree)


def test_a_stated_bound_is_an_obstacle_where_it_has_no_logarithm():
    first, second = parts("a*log(a) + b^2", (0, 2))[0]
    assert [each.strength for each in (*first.fractions, *second.fractions)] == [1, 0, 0, 0]
    assert first.interval(0) == second.interval(1) == (0, 2)
    with pytest.raises(InputError, match="already hold a field at 0"):
        parts("a*log(a) + b^2", (0.1, 2))
