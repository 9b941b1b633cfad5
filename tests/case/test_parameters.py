"""Named numbers and formulas, against the same cases with everything written out."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import parnch
from parnch.analysis.ensembles import ensembles, labels
from parnch.storage.sweep_record import open_runs
from support import SMALL, results, sets, small_case, solve, write_case

NAMED = {
    "parameters": {
        "Well": "(u^2 - 1)^2",
        "depth": "2*half",
        "half": 0.15,
        "lambda": 0.3,
        "χ": "lambda/3",
        "n": 14,
        "last": 0.2,
    },
    "domain.points": ["n + 1", "n"],
    "model.epsilon": "lambda",
    "model.mobility": "1 - χ*u^2",
    "model.source": "χ*sin(x + t)",
    "potential.type": "formula",
    "potential.formula": "depth*well",
    "initial.seed": "n/2",
    "time.end": "last",
    "output.snapshots": {"at": [0, "last/2"]},
}
WRITTEN_OUT = {
    "model.mobility": "1 - 0.3/3*u^2",
    "model.source": "0.3/3*sin(x + t)",
    "potential.type": "formula",
    "potential.formula": "0.3*(u^2 - 1)^2",
    "initial.seed": 7,
}


def test_a_case_with_names_is_the_case_written_out():
    case = small_case(2, NAMED)
    np.testing.assert_array_equal(solve(case), solve(small_case(2, WRITTEN_OUT)))
    assert (case.parameters["depth"], case.parameters["well"]) == (0.3, "(u^2 - 1)^2")
    assert case.output.snapshots.at == (0, 0.1)
    copy = pickle.loads(pickle.dumps(case))
    assert copy == case
    assert copy.potential.formula.tree is case.potential.formula.tree
    assert parnch.load_case(case, {"parameters.half": 0.2}) != case


def test_a_saved_case_still_follows_its_parameters(tmp_path):
    parnch.run(small_case(2, NAMED), tmp_path, quiet=True)
    changes = {"parameters.lambda": 0.4, "parameters.half": 0.1, "parameters.n": 20}
    saved = parnch.load_case(tmp_path / "case.toml", changes | {"parameters.last": 0.4})
    assert (saved.model.epsilon, saved.grid.points, saved.initial.seed) == (0.4, (21, 20), 10)
    assert (saved.time.end, saved.output.snapshots.at) == (0.4, (0, 0.2))
    assert saved.potential.formula(0.0) == 0.2


def test_the_formulas_of_an_altered_case_follow_too():
    case = small_case(2, NAMED)
    altered = replace(case, time=replace(case.time, step=0.005))
    assert parnch.load_case(altered, {"parameters.half": 0.1}).potential.formula(0.0) == 0.2


@pytest.mark.mpi
def test_a_run_resumes_unless_a_parameter_of_its_physics_has_changed(comm, shared):
    def run(name, changes):
        case = small_case(2, NAMED | {"output.snapshots": {"every": 0.1}} | changes)
        parnch.run(case, shared / name, comm=comm, quiet=True)

    run("parts", {})
    for name, line in [("half", r"parameters\.half: 0.15 -> 0.4"), ("lambda", r"model\.epsilon")]:
        with pytest.raises(parnch.InputError, match=f"other physics.*{line}"):
            run("parts", {f"parameters.{name}": 0.4, "parameters.last": 0.3})
    for name in ("parts", "whole"):
        run(name, {"parameters.last": 0.3})
    assert results(shared / "parts") == results(shared / "whole")


def test_a_sweep_is_labelled_by_its_parameter_and_grouped_by_its_seeds(cli, tmp_path):
    text = SMALL.replace("epsilon = 0.3", 'epsilon = "chi/10"').replace(
        "mean", 'seed = "draw"\nmean'
    )
    case = write_case(tmp_path, f"[parameters]\nchi = 3\ndraw = 1\n{text}")
    words = ["--vary=parameters.chi=3,3.5", "--vary=parameters.draw=1..2", *sets(time__end=0.02)]
    assert cli("sweep", case, "--out=s", *words)[0] == 0
    groups = ensembles(open_runs([tmp_path / "s"], pytest.fail))
    assert [[run.case.model.epsilon for run in group] for group in groups] == [
        [0.3] * 2,
        [0.35] * 2,
    ]
    assert labels(groups) == ["χ = 3", "χ = 3.5"]


def test_a_part_that_is_used_twice_is_written_out_once():
    doubling = {f"p{i + 1}": f"(p{i} + p{i})/2" for i in range(400)}
    case = small_case(1, {"parameters": {"p0": "u/8"} | doubling, "model.source": "p400"})
    assert case.model.source(2.0) == 0.25
    assert pickle.loads(pickle.dumps(case)).model.source(2.0) == 0.25


GROWING = {f"p{i + 1}": f"p{i}" + " + sin(u)" * 60 for i in range(99)} | {"p0": "u"}


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        (
            {"parameters": {"a": "b", "b": "2*c", "c": "a"}},
            "a needs b, which needs c, which needs a",
        ),
        ({"parameters": {"a": "a + 1"}}, r"parameters\.a is defined by itself"),
        ({"parameters": {"a": "2*betta", "beta": 1}}, "unknown name betta. Did you mean beta"),
        ({"parameters": {"T": 300}}, r"parameters\.t would hide the variable t"),
        ({"parameters": {"kx": 1}}, "would hide the variable kx"),
        ({"parameters": {"E": 2e9}}, "would hide the constant e"),
        ({"parameters": {"2a": 1}}, r"parameters\.2a cannot be used in a formula"),
        ({"parameters": {"in": 1}}, r"parameters\.in cannot be used in a formula"),
        ({"parameters": {"a": "0,5"}}, "decimal comma"),
        ({"parameters": {"a": "5 nm"}}, "seems to have a unit"),
        ({"parameters": {"a": [1, 2]}}, r"parameters\.a = \[1, 2\] must be a number"),
        ({"parameters": {"a": True}}, "must be a number"),
        ({"parameters": {"a": 0, "b": "1/a"}}, r"parameters\.b .* not a finite number"),
        ({"parameters": {"a": "__import__('os')"}}, "unknown function"),
        ({"parameters": 3}, "must be a section"),
        (
            {"parameters": {"a": "u"}, "model.epsilon": "a"},
            "uses a, which depends on u. Use a number",
        ),
        ({"parameters": {"a": "z"}, "model.source": "a"}, "depends on z. Use only u, x, y, t"),
        ({"parameters": {"a": -1}, "model.epsilon": "a"}, "must be at least 0"),
        ({"parameters": {"a": 2.5}, "initial.seed": "a"}, "must be a whole number"),
        ({"parameters": GROWING}, r"parameters\.p84 .* 5041 operations .* may have 5000"),
        ({"parameters": {f"p{i}": i for i in range(501)}}, "has 501 names"),
        ({"parameters.chi": 3}, r"parameters\.chi is set, but the case has no use for it"),
    ],
)
def test_refusals(changes, complaint):
    with pytest.raises(parnch.InputError, match=complaint):
        small_case(2, changes)


def test_a_misspelt_override_is_not_taken_for_a_new_parameter():
    with pytest.raises(parnch.InputError, match=r"parameters\.dept .* Did you mean depth"):
        parnch.load_case(small_case(2, NAMED), {"parameters.dept": 1})
