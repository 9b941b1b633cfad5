"""Advice is a function of a set-up, so it is tested here without any solver."""

import numpy as np
import pytest

from parnch.advice import initial_field
from parnch.advice.growth import scheme_rate, slow_growth
from parnch.advice.initial_field import FieldStart
from parnch.advice.resolution import describe_kernels, resolution_warnings
from parnch.physics.kernels import Operator
from parnch.setup.loading import setup_of
from parnch.stepping.schemes import SCHEMES
from support import small_case

TWO = {"fields": {"a": {}, "b": {}}}
COUPLED = TWO | {
    "potential": {"type": "formula", "formula": "(a^2 - 1)^2/4 + (b^2 - 1)^2/4 + a*b/99"}
}


def setup_with(changes):
    return setup_of(small_case(1, changes))


def test_etd1_grows_as_its_formula_says():
    rate, damping, step = 0.5, 4.0, 0.3
    factor = 1 + rate * -np.expm1(-step * damping) / damping
    found = scheme_rate(SCHEMES["etd1"].formula, step, rate, damping)
    assert found == pytest.approx(np.log(factor) / step)


@pytest.mark.parametrize("name", ["etd1", "etd2", "etdrk2"])
def test_the_step_that_is_suggested_for_a_growth_is_not_warned_of(name):
    warning = slow_growth(small_case(1, {"time.step": 0.1}), SCHEMES[name], 3, 40)
    step = float(warning.partition("Set time.step = ")[2].split()[0])
    assert scheme_rate(SCHEMES[name].formula, step, 3, 40) == pytest.approx(3, rel=0.02)
    assert slow_growth(small_case(1, {"time.step": step}), SCHEMES[name], 3, 40) is None


@pytest.mark.parametrize(
    ("changes", "key"),
    [({}, "initial.mean"), (TWO, "fields.a.initial.mean"), (COUPLED, "fields.a.initial.mean")],
)
def test_a_start_on_another_scale_is_named_by_its_own_key(changes, key):
    setup = setup_with(changes)
    assert f"Set {key} and" in initial_field.on_another_scale(setup, FieldStart(0, 0, 255, 128))
    assert initial_field.on_another_scale(setup, FieldStart(0, -3, 3, 0)) is None


@pytest.mark.parametrize(
    ("changes", "is_warned"),
    [({}, True), (TWO, True), ({"model.source": 1}, False), ({"model.activity": "-9*u"}, False)],
)
def test_a_start_inside_one_phase_is_a_mistake_unless_something_drives_it(changes, is_warned):
    warning = initial_field.inside_one_phase(setup_with(changes), FieldStart(0, 1.1, 1.3, 1.2))
    assert bool(warning) == is_warned


@pytest.mark.parametrize("changes", [{}, TWO, COUPLED], ids=["one", "two", "coupled"])
def test_interfaces_are_diffusive_where_gamma0_is_positive(changes):
    """With ε = 0.3 and F'' = −1 at the barrier, that needs J∗1 above 11.1."""
    setup = setup_with(changes)
    for mass, is_warned in [(10, True), (12, False)]:
        warnings = resolution_warnings(setup, [Operator(np.empty(0), mass)])
        assert any("not diffusive" in each for each in warnings) == is_warned


def test_the_log_gives_gamma0():
    text = describe_kernels(setup_with({}), [Operator(np.empty(0), 20)])
    assert text == "gaussian kernel, J*1 = 20, gamma0 = 0.8"
