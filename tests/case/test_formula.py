import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parnch.case.formula import Formula


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*3^2", 18),
        ("2^3^2", 512),
        ("-2^2", -4),
        ("4*PI", 4 * math.pi),
        ("1/2", 0.5),
        ("−1e-3", -0.001),
        ("max(1, sqrt(9)) % 2", 1),
        ("(1 < 2 <= 2) - (3 < 2)", 1),
        ("where(1 > 2, 5, ln(e))", 1),
    ],
)
def test_arithmetic(text, value):
    assert Formula(text)() == value


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("9**9**9**9", "not a finite number"),
        ("1" + "0" * 400, "not a finite number"),
        ("1/0", "not a finite number"),
        ("(-1)^0.5", "not a finite number"),
        ("__import__('os').getcwd()", "Use only numbers"),
        ("x.real", "Use only numbers"),
        ("[x for x in (1, 2)]", "Use only numbers"),
        ("'a' * 9", "Use only numbers"),
        ("1j", "Use only numbers"),
        ("sinn(x)", "Did you mean sin"),
        ("sin(x, x)", "takes 1"),
        ("y", "unknown name y"),
        ("2 pi", "write products with"),
        ("x+" * 150 + "x", "nests more than 100"),
        ("(" * 500 + "x" + ")" * 500, "not a number or a formula"),
        ("1" * 3000, "longer than 2000"),
    ],
)
def test_refusals(text, complaint):
    with pytest.raises(ValueError, match=complaint):
        Formula(text, ("x",))


def test_arrays_and_pickling():
    x = np.linspace(-1, 1, 7)
    formula = pickle.loads(pickle.dumps(Formula("(abs(x) < 0.5) * x^2 + y", ("x", "y"))))
    np.testing.assert_array_equal(formula(x, 2.0), np.where(abs(x) < 0.5, x**2, 0) + 2)


def _combine(parts):
    operators = {"+": float.__add__, "-": float.__sub__, "*": float.__mul__}
    return st.one_of(
        st.builds(lambda a: (f"tanh({a[0]})", math.tanh(a[1])), parts),
        st.builds(
            lambda a, op, b: (f"({a[0]} {op} {b[0]})", operators[op](a[1], b[1])),
            parts,
            st.sampled_from(list(operators)),
            parts,
        ),
    )


_LEAVES = st.just(("x", 0.7)) | st.floats(-3, 3).map(lambda v: (repr(v), v))


@given(st.recursive(_LEAVES, _combine, max_leaves=8))
def test_agrees_with_python_arithmetic(pair):
    assert Formula(pair[0], ("x",))(0.7) == pytest.approx(pair[1], abs=1e-10)


@given(st.text("0123456789xe.+-*/^()<, sinpj_[]'\n\0", max_size=30))
def test_any_text_is_a_number_or_a_clear_refusal(text):
    try:
        value = Formula(text, ("x",))(0.5)
    except ValueError as error:
        assert ". " in str(error)
    else:
        assert np.asarray(value).dtype == float
