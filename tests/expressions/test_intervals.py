import numpy as np
import pytest

from parnch.case.formula import FUNCTIONS, Formula
from parnch.expressions import evaluate
from parnch.expressions.intervals import Interval, enclose
from parnch.expressions.tree import in_order

CALLS = [f"{name}({', '.join(['a', 'b', 'a*b'][:n])})" for name, (_, n) in FUNCTIONS.items()]


@pytest.mark.parametrize(
    "text",
    [
        *CALLS,
        "a/b",
        "a % b",
        "a^b",
        "a^2",
        "a^3",
        "a^-2",
        "a^-1",
        "a*a",
        "-a - b",
        "a < b",
        "a >= b",
    ],
)
def test_intervals_hold_every_value_and_close_in_on_a_point(text):
    tree, random = Formula(text, ("a", "b")).tree, np.random.default_rng(0)
    lows = random.uniform(-4, 4, (2, 500))
    widths, nodes = 10 ** random.uniform(-2, 1, (2, 500)), in_order([tree], lambda _: True)
    points = lows[:, None] + widths[:, None] * random.uniform(0, 1, (2, 50, 1))
    values = evaluate(tree, dict(zip("ab", points, strict=True)))
    low, high = enclose(nodes, dict(zip("ab", map(Interval, lows, lows + widths), strict=True)))[
        tree
    ]
    assert ((low <= values) & (values <= high))[np.isfinite(values)].all()
    values = evaluate(tree, dict(zip("ab", lows, strict=True)))
    for end in enclose(nodes, dict(zip("ab", map(Interval, lows, lows), strict=True)))[tree]:
        np.testing.assert_allclose(
            end[np.isfinite(values)], values[np.isfinite(values)], rtol=1e-15
        )
