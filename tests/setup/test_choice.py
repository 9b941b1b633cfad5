"""The scheme of a case that names none."""

import pickle

import numpy as np
import pytest

import parnch
from parnch.stepping.schemes import SCHEMES
from support import sets, small_case, solve, write_case

pytestmark = pytest.mark.filterwarnings("ignore:the grid does not resolve", "ignore:gamma0")

ADAPTIVE = {"time.tolerance": 1e-4}
STIFF = {"potential": {"type": "formula", "formula": "u^40/40 - u^2/2"}}
LOGARITHM = {"potential.type": "flory-huggins"}


@pytest.mark.parametrize(
    ("changes", "scheme"),
    [
        (ADAPTIVE, "etd2"),
        (ADAPTIVE | {"potential.coefficient": 1e9}, "etd2"),
        (ADAPTIVE | STIFF, "bdf"),
        (ADAPTIVE | LOGARITHM, "bdf"),
        (ADAPTIVE | LOGARITHM | {"time.scheme": "etd2"}, "etd2"),
        (STIFF, "etd2"),
        (LOGARITHM, "etd2"),
        (LOGARITHM | {"potential.theta": 0.1}, "bdf"),
        ({"potential.type": "obstacle"}, "bdf"),
        ({"potential.type": "mixture", "potential.chi": 2.5}, "bdf"),
        (LOGARITHM | {"noise.temperature": 1e-3}, "etd1"),
    ],
    ids=str,
)
def test_the_scheme_suits_the_case(changes, scheme):
    case = small_case(1, changes)
    assert case.time.scheme == pickle.loads(pickle.dumps(case)).time.scheme == scheme


@pytest.mark.parametrize("name", ["coarsening-2d", "coarsening-3d", "convergence-2d"])
def test_the_papers_cases_stay_on_etd2(name):
    assert parnch.load_case(name, ADAPTIVE).time.scheme == "etd2"


def test_every_scheme_can_be_chosen_by_its_name():
    assert [small_case(1, {"time.scheme": name}).time.scheme for name in SCHEMES] == list(SCHEMES)


def test_a_changed_case_has_its_scheme_and_wells_chosen_anew():
    case = small_case(1, ADAPTIVE | STIFF)
    mild = parnch.load_case(case, {"potential.formula": "(u - 3)^2*(u - 5)^2"})
    assert mild.time.scheme == "etd2"
    assert mild.potential.wells == pytest.approx((3, 5))


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({}, "the scheme is etd2, because the potential is not stiff"),
        ({"potential__type": "flory-huggins"}, "the scheme is bdf, because it keeps u between"),
        (
            {"potential__type": "formula", "potential__formula": "u^40/40 - u^2/2"},
            "the scheme is bdf, because F'' at the wells is 38 times that at the barrier",
        ),
        (
            {"potential__type": "flory-huggins", "time__scheme": "etd2"},
            "etd2 cannot promise that u stays between -1 and 1",
        ),
    ],
    ids=["mild", "bounded", "stiff", "chosen"],
)
def test_the_log_says_which_scheme_and_why(cli, tmp_path, changes, line):
    words = "run", write_case(tmp_path), "--out=a", *sets(time__tolerance=1e-2, **changes)
    assert line in cli(*words, "--dry-run")[1]
    assert cli(*words)[0] == 0
    assert line in (tmp_path / "a/run.log").read_text()


def test_a_run_keeps_the_scheme_that_it_has_had(tmp_path):
    """So the command that made a run with ETD2, when that was the only default, goes on with it."""
    changes = ADAPTIVE | LOGARITHM | {"time.end": 0.4}
    with_etd = small_case(1, changes | {"time.scheme": "etd2"})
    assert not parnch.run(with_etd, tmp_path / "a", quiet=True, wall_time=1e-9).finished
    parnch.run(small_case(1, changes), tmp_path / "a", quiet=True)
    parnch.run(with_etd, tmp_path / "b", quiet=True)
    np.testing.assert_array_equal(*(parnch.open_run(tmp_path / each).snapshot() for each in "ab"))


@pytest.mark.parametrize("schemes", [("etd2", "bdf"), ("bdf", "etd2")], ids=str)
@pytest.mark.parametrize("changes", [{}, LOGARITHM], ids=str)
def test_a_run_can_go_on_with_the_other_kind_of_scheme(tmp_path, changes, schemes):
    for scheme, end in zip(schemes, (0.2, 0.4), strict=True):
        stepping = {"time.scheme": scheme, "time.end": end, "time.tolerance": 1e-6}
        parnch.run(case := small_case(1, changes | stepping), tmp_path, quiet=True)
    np.testing.assert_allclose(parnch.open_run(tmp_path).snapshot(), solve(case), atol=1e-5)


def test_an_implicit_run_can_go_on_with_other_steps_and_another_precision(tmp_path):
    stages = [{"time.tolerance": 1e-6}, {"solver.precision": "float32", "time.step": 0.002}]
    for number, changes in enumerate([*stages, stages[0]], 1):
        case = small_case(1, LOGARITHM | changes | {"time.scheme": "bdf", "time.end": number / 10})
        parnch.run(case, tmp_path, quiet=True)
    np.testing.assert_allclose(parnch.open_run(tmp_path).snapshot(), solve(case), atol=1e-5)
