import dataclasses
import math

import numpy as np
import pytest

import parnch
from parnch.case.loading import built_in_names
from parnch.case.tables import case_tables
from parnch.case.text import parse_setting
from support import SMALL, small_case, write_case


@pytest.mark.parametrize("name", built_in_names())
def test_built_in_cases_survive_being_saved(name):
    case = parnch.load_case(name)
    assert parnch.load_case(case_tables(case)) == case


def test_defaults():
    required = {
        "domain": {"points": [8, 6], "size": "2*pi"},
        "model": {"epsilon": 1},
        "kernel": {"delta": 1},
        "time": {"end": 1, "step": 0.1},
    }
    case = parnch.load_case(required)
    assert case.grid.origin == (-math.pi, -math.pi)
    assert case.grid.shape == (6, 8)
    assert (case.time.scheme, case.time.kappa, case.checkpoint.every_wall) == ("etd2", 3, 900)
    assert parnch.load_case(required, {"time.scheme": "etd1"}).time.kappa == 2
    assert parnch.load_case("pfhub-1a").time.kappa == pytest.approx(1.5 * 1.6)


def test_overrides():
    case = parnch.load_case(
        "coarsening-3d-large",
        {
            "domain.points": 16,
            "kernel.type": "local",
            "time.tolerance": "off",
            "Time.End": np.int64(3),
        },
    )
    assert (case.grid.points, case.kernel.type) == ((16, 16, 16), "local")
    assert (case.time.tolerance, case.time.end) == (None, 3)


@pytest.mark.parametrize(
    ("text", "value"),
    [("a=1e3", 1000), ("a = etd1", "etd1"), ("a=4*pi", "4*pi"), ("a={at=[1]}", {"at": [1]})],
)
def test_settings(text, value):
    assert parse_setting(text) == ("a", value)


@pytest.mark.parametrize(
    "data",
    [
        SMALL.encode("utf-8-sig"),
        SMALL.encode("utf-16"),
        SMALL.encode("utf-16-be"),
        SMALL.encode("utf-32"),
        SMALL.replace("\n", "\r\n").encode(),
        SMALL.replace("\n", "\r").encode(),
        SMALL.upper().encode(),
        SMALL.replace(" = ", "\u00a0= ").encode(),
        SMALL.replace("[13, 11, 9]", '[1.3e1, 11.0, "9"]').encode(),
        ("# café" + SMALL).encode("cp1252"),
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "saved.toml").write_bytes(data)
    assert parnch.load_case(tmp_path / "saved.toml") == parnch.load_case(write_case(tmp_path))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("0.3", "0,3", "line 6.*decimals with a point"),
        ("0.3", "200 nm", "line is `epsilon = 200 nm`. Write a plain number"),
        ("0.3", '"200 nm"', 'epsilon = "200 nm" seems to have a unit'),
        ("0.3", '"0,3"', "decimal comma. Write 0.3"),
        ("0.3", "30 %", "as a number"),
        ("0.3", "1 000", "without spaces"),
        ("[2.6, 2.1, 1.9]", '"2,6"', r"\[2, 6\] or 2.6"),
        ("end = 0.2", "end = 0.2\nend = 3", "each key and section once"),
        ("end = 0.2", "end = 0.2\nEnd = 3", "time.end is given twice"),
        ("[model]", "[modle]", "Did you mean model"),
        ("[domain]", "", "Did you mean domain.points"),
        ("epsilon = 0.3", "", "model.epsilon is missing"),
        ("[model]", "[[model]]", "must be a section"),
    ],
)
def test_mistakes_in_files(tmp_path, old, new, complaint):
    with pytest.raises(parnch.InputError, match=complaint):
        parnch.load_case(write_case(tmp_path, SMALL.replace(old, new)))


@pytest.mark.parametrize(
    ("key", "value", "mend"),
    [
        ("model.epsilom", 0.1, "Did you mean model.epsilon?"),
        ("model.delta", 0.1, "Did you mean kernel.delta?"),
        ("time.dt", 0.1, "Did you mean time.step?"),
        ("time.scheme", "etd22", "Did you mean etd2?"),
        ("kernel.type", "gauss", "Did you mean gaussian?"),
        ("kernel.formula", "r", 'set the type to "radial" or "symbol"'),
        ("model.epsilon", -1, "at least 0"),
        ("model.epsilon", math.nan, "finite"),
        ("model.epsilon", 1e200, "finite"),
        ("kernel.delta", 1e-200, "too small"),
        ("model.epsilon", True, "must be a number"),
        ("time.end", "9**9**9**9", "not a finite number"),
        ("time.step", 1e-20, "Raise the step"),
        ("domain.points", [8, 8.5, 8], "whole number"),
        ("domain.points", [8, 1, 8], "at least 2"),
        ("domain.points", [8, 8, 8, 8], "1, 2 or 3"),
        ("domain.size", [1, 2], "one for each axis"),
        ("initial.seed", -1, "at least 0"),
        ("potential.wells", [1, 1], "two different"),
        ("output.snapshots", 5, "must be a schedule"),
        ("output.snapshots.evry", 5, "Did you mean output.snapshots.every?"),
        ("checkpoint.every_wall", 15, "needs a unit"),
        ("checkpoint.keep", 0, "at least 1"),
    ],
)
def test_mistakes_name_the_key_and_the_mend(key, value, mend):
    with pytest.raises(parnch.InputError) as caught:
        small_case(3, {key: value})
    assert f"{key} = " in str(caught.value)
    assert mend in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.01", ".01"),
        ("0.01", "1d-2;"),
        ("0.01", "1.D−2 % the step, in seconds"),
        ("0.01", "“0.01”"),
        ("0.01", "1./10.^2  # a formula"),
        ("0.01", "pi/(100*pi); % 1"),
        ("[13, 11, 9]", "[13. 11 9];"),
        ("[13, 11, 9]", "[\n  13.,\n  +11, 3*3]"),
        ("[2.6, 2.1, 1.9]", "[2*1.3 2.1 19/10]"),
        ("[model]", "% The model\n[model] % of Zhang and Wang"),
        ("{ every = 0.05 }", "{ every = .05 }"),
        ("delta = 0.3", "delta = .3\ntype = Gaussian"),
    ],
)
def test_values_as_people_type_them(tmp_path, old, new):
    assert parnch.load_case(write_case(tmp_path, SMALL.replace(old, new))) == parnch.load_case(
        write_case(tmp_path)
    )


@pytest.mark.parametrize(
    "setting",
    [
        "domain.points=13,11,9",
        "domain.points=[13 11 9]",
        "domain.size=2.6,2.1,1.9",
        "time.step=1d-2;",
        "time.scheme=‘etd2’",
        "potential.wells=−1.,1",
    ],
)
def test_settings_as_people_type_them(setting):
    assert small_case(3, dict([parse_setting(setting)])) == small_case()


@pytest.mark.filterwarnings("error")
def test_a_case_can_be_changed_and_its_defaults_follow():
    first = small_case(1, {"kernel.type": "symbol", "kernel.formula": np.square})
    changes = {
        "domain.size": np.float32(8),
        "potential.coefficient": np.array(0.5),
        "initial.seed": np.uint8(3),
    }
    second = parnch.load_case(first, changes)
    assert (second.grid.origin, second.time.kappa, second.initial.seed) == ((-4,), 6, 3)
    assert second.kernel.formula is np.square
    assert parnch.load_case(first) == first
    altered = dataclasses.replace(first, model=dataclasses.replace(first.model, epsilon=2.0))
    assert parnch.load_case(altered, {"time.end": 5}).model.epsilon == 2


def test_a_formula_knows_only_the_axes_that_exist():
    with pytest.raises(parnch.InputError, match="unknown name z"):
        small_case(2, {"initial.type": "formula", "initial.formula": "x*z"})
