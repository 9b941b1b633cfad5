"""What users paste or mistype is understood, or gets its mend."""

import numpy as np
import pytest

import parnch
from parnch.case.text import parse_setting
from support import SMALL, sets, small_case, write_case

CHI = ((0, 3.5, -2), (3.5, 0, 1e-3), (-2, 1e-3, 0))
MIXTURE = '[fields.a]\n[fields.b]\n[potential]\ntype = "mixture"\nchi = {}\nsizes = [2, 1, 1]\n'
PRINTED = [
    "[0 3.5 -2; 3.5 0 1e-3; -2 1e-3 0]",
    "[0, 3.5, -2; ...\n 3.5, 0, .001; % b\n -2, .001, 0];",
    "[0 3.5 -2\n 3.5 0 0.001\n -2 0.001 0]",
    "\n\n   0  3.5000  -2.0000\n  3.5000  0  0.0010\n  -2.0000  0.0010  0",
    str(np.array(CHI)),
    repr(np.array(CHI)),
    f"np.array({list(map(list, CHI))})",
    "[[0. 3.5\n -2.] [3.5 0. 0.001] [-2. 0.001 0.]]",
]


@pytest.mark.parametrize("text", PRINTED)
def test_a_matrix_as_matlab_and_numpy_print_it(tmp_path, monkeypatch, text):
    (tmp_path / "chi.txt").write_text(text)
    for value in (text, f"'''{text}'''", '"chi.txt"'):
        case = parnch.load_case(write_case(tmp_path, SMALL + MIXTURE.format(value)))
        assert (case.potential.chi, case.potential.sizes) == (CHI, (2, 1, 1))
    monkeypatch.chdir(tmp_path)
    for value in (text, "chi.txt"):
        changes = dict([parse_setting(f"potential.chi={value}")])
        assert parnch.load_case("ternary", changes).potential.chi == CHI


@pytest.mark.parametrize("text", ['"0","3.5"\r\n"3.5","0"\r\n', "0;3,5\n3,5;0\n"])
def test_a_matrix_as_a_spreadsheet_saves_it(tmp_path, text):
    (path := tmp_path / "chi.csv").write_text(text)
    case = small_case(1, {"potential": {"type": "mixture", "chi": path}})
    assert case.potential.chi == ((0, 3.5), (3.5, 0))


@pytest.mark.parametrize("name", ["chi.csv", "chi.npy"])
def test_a_run_resumes_without_the_file_of_its_matrix(cli, tmp_path, name):
    np.savetxt("chi.csv", CHI, delimiter=",", header="from a fit")
    np.save("chi.npy", CHI)
    assert (
        cli(
            "run",
            write_case(tmp_path, SMALL + MIXTURE.format(f'"{name}"')),
            *sets(initial__amplitude=0.01, time__end=0.01),
        )[0]
        == 0
    )
    (tmp_path / name).unlink()
    assert cli("resume", "runs/small", *sets(time__end=0.02))[0] == 0
    assert parnch.open_run("runs/small").case.potential.chi == CHI


@pytest.mark.parametrize(
    ("setting", "mend"),
    [
        ("potential.chi=absent.csv", "Check the path"),
        ("potential.chi=[[0 1 2 1] [0 3] [2 3 0]]", "3 rows of 3"),
        ("potential.chi=3+t", "unknown name t"),
        ("potential.N=[100,1,1]", "potential.sizes"),
    ],
)
def test_mistakes_in_a_mixture(cli, setting, mend):
    status, _, errors = cli("run", "ternary", "--dry-run", "--set", setting)
    assert (status, errors.count("\n")) == (2, 1)
    assert mend in errors


def test_a_pair_needs_no_brackets():
    changes = dict(map(parse_setting, ["potential.bounds=0,1", "potential.wells=0,1"]))
    case = small_case(1, {"potential": {"type": "formula", "formula": "u*(1 - u)"}} | changes)
    assert case.potential.bounds == case.potential.wells == (0, 1)


def test_a_greek_name_needs_no_quotes(tmp_path):
    text = (
        SMALL
        + "[parameters]\nε0 = 0.2\n[fields.φ]\nepsilon = 'ε0'\n[fields.c_α.initial]\nmean = 0.3\n"
    )
    case = parnch.load_case(write_case(tmp_path, text))
    assert (list(case.names), case.fields[0].model.epsilon) == (["φ", "c_α"], 0.2)


def test_one_of_several_fields_may_start_a_run(cli, tmp_path):
    parnch.run(small_case(3, {"fields": {"a": {}, "b": {}}}), "old", quiet=True)
    words = ["run", write_case(tmp_path), "--from=old", "--out=new", *sets(time__end=0.3)]
    assert "Set initial.dataset" in cli(*words)[2]
    assert cli(*words, *sets(initial__dataset="b"))[0] == 0
    expected = parnch.open_run("old").snapshot(field="b")
    np.testing.assert_array_equal(parnch.open_run("new").snapshot(0.2), expected)


def test_a_field_that_a_slip_has_added_is_named():
    changes = {"potential": {"type": "formula", "formula": "a^4 + a*b + b^4"}}
    changes["fields"] = {"a": {}, "b": {}, "aa": {"initial": {"mean": 0.2}}}
    with pytest.warns(
        parnch.ParnchWarning, match=r"never mentions the field aa. Did you mean \[fields.a\]"
    ):
        parnch.Simulation(small_case(1, changes)).close()
    parnch.Simulation(small_case(1, changes | {"fields.aa.source": "a"})).close()
