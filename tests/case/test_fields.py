"""Each mistake in a case with several fields gets one message, with its cause and its mend."""

import pytest

import parnch
from coupled_cases import coupled_case
from support import small_case

CRYSTAL = {"c11": 3, "c12": 2, "c44": 1}
LOCAL = {"type": "local"}
ALL_LOCAL = {"kernel": LOCAL}


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        (
            "fixed",
            {"couplings.a.b.mobility": 1.5},
            "mobility matrix of a and B is not positive definite",
        ),
        ("fixed", {"couplings.a.b.mobility": "sqrt(2)"}, "not positive definite"),
        ("fixed", {"couplings.a.b.mobility": "2*a"}, "not positive definite at a = "),
        ("fixed", {"fields.a.mobility": "-u^2"}, "fields.a.mobility .* positive somewhere"),
        ("fixed", {"fields.a.mobility": -1}, "fields.a.mobility = -1 must be at least 0"),
        ("fixed", {"fields.a.dynamics": "non-conserved"}, 'joins "non-conserved" with "conserved"'),
        (
            "fixed",
            {"model.dynamics": "fixed-mean", "fields.a.mobility": "1 + u^2"},
            'cannot go with "fixed-mean"',
        ),
        (
            "fixed",
            ALL_LOCAL | {"couplings.a.b.gradient": -0.11},
            "matrix of a and B is not positive",
        ),
        ("fixed", ALL_LOCAL | {"fields.a.epsilon": 0}, "matrix of a and B is not positive"),
        (
            "fixed",
            {"couplings.a.b.kernel": LOCAL, "couplings.a.b.gradient": 0.1},
            "not positive for the shortest wave",
        ),
        ("elastic", {"elasticity.c12": 3.5}, "unstable crystal: c11 - c12 = -0.5"),
        ("elastic", {"elasticity.c12": -2}, "unstable crystal: c11 \\+ 2"),
        ("elastic", {"elasticity.c44": 0}, "unstable crystal: c44 = 0"),
        ("elastic", {"elasticity": None}, "a misfit needs a crystal"),
        ("fixed", {"elasticity": CRYSTAL}, "no effect.*Set fields.a.misfit"),
        ("implicit", {"initial.mean": 0.6}, "a \\+ B have means that add up to 1.2"),
        ("implicit", {"initial.mean": 0.45}, "a \\+ B add up to as much as 1.1"),
        ("implicit", {"initial.mean": 0.45, "time.scheme": "etd2"}, "add up to as much as 1.1"),
        (
            "implicit",
            {
                "initial": {"type": "formula", "formula": "0.501"},
                "initial.mean": None,
                "initial.amplitude": None,
            },
            "add up to as much as 1.002",
        ),
        ("implicit", {"initial.mean": -0.1}, "holds a between 0 and 1"),
        ("implicit", {"potential.sizes": [1, 1]}, "must be 3 chain lengths"),
        ("implicit", {"potential.chi": [[0, 3], [3, 0]]}, "does not have 3 rows of 3"),
        (
            "implicit",
            {"potential.chi": [[0, 3, 3], [3, 0, 2], [3, 3, 0]]},
            "2 in row 2, column 3, but 3",
        ),
        (
            "implicit",
            {"potential.chi": 20, "time.scheme": "etd2"},
            'cannot hold the phases of a, B.*"bdf"',
        ),
        (
            "implicit",
            {"fields.a.dynamics": "fixed-mean", "time.scheme": "bdf"},
            "share a solvent to have the same dynamics",
        ),
        (
            "degenerate",
            {"fields.a.mobility": "2*mixture"},
            'fields.B.mobility must be a multiple of "mixture"',
        ),
        ("fixed", {"potential.formula": "a^2 + bb^2"}, "unknown name bb. Did you mean b"),
        ("fixed", {"potential.formula": "u^2"}, "unknown name u"),
        ("fixed", {"potential.formula": lambda a, v: a * v}, "function of v, which is no field"),
        ("fixed", {"couplings.a.bb.gradient": 1}, r"bb in \[couplings.a.bb\] names no field"),
        ("fixed", {"fields.bb.epsilon": 1}, "fields.bb.epsilon names no field"),
        ("fixed", {"fields.a.epsilom": 1}, "Did you mean fields.a.epsilon"),
        ("fixed", {"fields.a.delta": 1}, "Did you mean fields.a.kernel.delta"),
        ("fixed", {"fields.a.kernel": "local"}, "fields.a.kernel = .* must be a table"),
        ("fixed", {"fields.a.wells": [1]}, "fields.a.wells = .* two different values"),
        ("fixed", {"model.epsilon": None}, r"fields.a.epsilon is missing.*under \[model\]"),
        (
            "fixed",
            {"initial.mean": 0.5},
            "every field has its own. Set theirs, as in fields.a.initial.mean",
        ),
        (
            "fixed",
            {"couplings": {"a": {"b": {}}, "b": {"a": {}}}},
            "coupling of a and B is given twice",
        ),
        ("fixed", {"couplings.a.a.gradient": 1}, "couples a field to itself"),
        ("fixed", {"fields.a.source": "sqrt(b - 2)"}, "fields.a.source = .* is nan at B = "),
        (
            "fixed",
            {"fields.b.initial": {"type": "file", "path": "none.npy"}},
            "for the field B, .*none.npy",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_mistake_is_named(kind, changes, words):
    with (
        pytest.raises(parnch.InputError, match=words),
        parnch.Simulation(coupled_case(kind, 2, changes)) as simulation,
    ):
        simulation.advance()


@pytest.mark.parametrize(
    ("name", "why"),
    [
        *((name, "has a meaning in formulas") for name in ("x", "T", "e", "pi", "sin", "mixture")),
        *((name, "the results have") for name in ("time", "Energy", "a_mean")),
        *(
            (name, "letters, digits and _")
            for name in ("a/b", "<a>", "=1+1", "a,b", "2a", "if", "")
        ),
        ("chi", "a parameter has that name"),
    ],
)
def test_a_name_that_is_taken_or_is_no_plain_text_is_refused(name, why):
    with pytest.raises(parnch.InputError, match=f"a field cannot be called .*{why}"):
        small_case(1, {"parameters.chi": 1, "fields": {"a": {}, name: {}}})


def test_the_number_of_fields_is_limited():
    with pytest.raises(parnch.InputError, match="has 65 fields, and a case may have from 1 to 64"):
        small_case(1, {"fields": {f"f{i}": {} for i in range(65)}})
    with pytest.raises(parnch.InputError, match=r"fields\.a is given twice"):
        small_case(1, {"fields": {"a": {}, "A": {}}})
    with pytest.raises(parnch.InputError, match="needs fields to couple"):
        small_case(1, {"couplings.a.b.gradient": 1})


def test_a_call_must_say_which_field():
    with parnch.Simulation(coupled_case("fixed", 1)) as simulation:
        with pytest.raises(
            parnch.InputError, match=r'has the fields a, B\. Choose one, as with field="a"'
        ):
            simulation.gather()
        with pytest.raises(parnch.InputError, match=r'field="c" names no field\. Choose from a, B'):
            simulation.chemical_potential(field="c")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fields.a.epsilon": 0, "couplings": None}, "not diffusive"),
        ({"fields.b.kernel.delta": 0.1}, "does not resolve the kernel"),
        (
            {"time.step": 1, "time.end": 9, "initial.amplitude": 1e-3},
            "too long for the early growth",
        ),
    ],
)
def test_a_doubtful_case_gets_a_warning(changes, words):
    with pytest.warns(parnch.ParnchWarning, match=words):
        parnch.Simulation(coupled_case("fixed", 1, changes)).close()
