"""Counting the phases of a snapshot."""

import numpy as np
import pytest

import parnch
from parnch.analysis.figures.phases import Palette
from parnch.analysis.phases import phase_table
from support import line_case, table

# These are the coexisting phases that flory 0.4.0, by Qiang and Zwicker, finds for this χ.
CHI = [[0, 4.2, 3.6, 1], [4.2, 0, 3.9, 2], [3.6, 3.9, 0, 0.5], [1, 2, 0.5, 0]]
MEANS = [0.3, 0.25, 0.38]
FLORY = [
    [0.4434, 0.0521, 0.0364, 0.8115, 0.1],
    [0.3138, 0.8669, 0.0245, 0.0444, 0.0642],
    [0.2428, 0.0198, 0.9315, 0.0258, 0.0228],
]


def bands(names, phases, edges, points, changes=None, width=1.0):
    """A case that starts as bands along x, in a box of length 120."""
    fields = {}
    for name, values in zip(names, np.transpose(phases).tolist(), strict=True):
        steps = zip(edges, np.diff([*values, values[0]]).tolist(), strict=True)
        terms = (f"({jump!r})*(1 + tanh((x - {edge})/{width}))/2" for edge, jump in steps)
        fields[name] = {"initial": {"formula": "+".join([repr(values[0]), *terms])}}
    domain = {"points": points, "size": [120, 30, 30][: len(points)], "origin": 0}
    keys = {"fields": fields, "domain": domain, "time.end": 1e-9, "time.step": 1e-9}
    return line_case("0", 8, 1, 1, keys | (changes or {}))


def test_a_mixture_at_rest_has_the_phases_of_flory(cli):
    start = np.array([[0.8, 0.05, 0.08], [0.05, 0.85, 0.03], [0.05, 0.03, 0.85]])
    shares = np.linalg.solve(np.vstack([start.T[:2], np.ones(3)]), [*MEANS[:2], 1])
    start[:, 2] += MEANS[2] - shares @ start[:, 2]
    edges = (10 + 120 * np.cumsum([0, *shares[1:]])).tolist()
    changes = {"potential": {"type": "mixture", "chi": CHI}, "time.end": 3e4, "time.step": 1e-3}
    parnch.run(bands("abc", start, edges, [480], changes | {"model.epsilon": 0.6}), "a", quiet=True)
    status, output, _ = cli("analyze", "a", "--phases")
    assert (status, "solvent" in output) == (0, True)
    rows = [row for row in table("a/phases.csv") if float(row["time"]) == 3e4]
    found = [[float(row[name]) for name in ("share", *"abc", "solvent")] for row in rows]
    np.testing.assert_allclose(found, FLORY, atol=0.005)


@pytest.mark.parametrize("points", [[240], [240, 5], [240, 4, 3]], ids=str)
def test_interfaces_are_no_phase_and_a_trace_gives_no_label(tmp_path, points):
    phases = np.full((3, 8), 0.004)
    phases[0, 0], phases[1, 1], phases[2, 7] = 0.9, 0.6, 0.012
    changes = {"potential": {"type": "mixture", "chi": 1}, "output.snapshots": {"at": [0]}}
    names = [f"c{i}" for i in range(8)]
    parnch.run(bands(names, phases, [15, 55, 105], points, changes, 2.5), tmp_path, quiet=True)
    run = parnch.open_run(tmp_path)
    rows = phase_table(run)
    assert [row["phase"] for row in rows] == [1, 2, 3] * 2
    np.testing.assert_allclose(
        [row["share"] for row in rows[3:]], [5 / 12, 1 / 3, 1 / 4], atol=2e-3
    )
    np.testing.assert_allclose(
        [[row[n] for n in names] for row in rows[3:]], phases[::-1], atol=2e-3
    )
    if points[1:]:
        labels = Palette(run.each_field(), run.times).labels()
        assert labels == ["c0 = 0.9", "c1 = 0.6, solvent = 0.37", "solvent = 0.96"]


@pytest.mark.parametrize("unit", [1, 1e-7])
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
def test_a_solute_that_varies_smoothly_makes_no_phases(tmp_path, unit):
    formula = f"((phase/{unit})^2 - 1)^2/4 + c^2"
    changes = {
        "potential": {"type": "formula", "formula": formula},
        "fields.phase.mobility": unit**2,
    }
    changes["fields.c.initial.formula"] = "1 + sin(2*pi*x/120)/2"
    case = bands(["phase", "c"], [[-unit, 0], [unit, 0]], [30, 70], [240], changes)
    parnch.run(case, tmp_path, quiet=True)
    found = [(row["share"], row["phase_"] / unit) for row in phase_table(parnch.open_run(tmp_path))]
    np.testing.assert_allclose(found, [(2 / 3, -1), (1 / 3, 1)], atol=0.02)


def test_a_random_start_is_one_phase(tmp_path):
    changes = {"initial": {"mean": 0.2}, "output.snapshots": {"at": [0]}, "time.end": 3000}
    parnch.run(line_case("0", 256, 100, 1, changes), tmp_path, quiet=True)
    rows = [(row["time"], row["phase"], row["u"]) for row in phase_table(parnch.open_run(tmp_path))]
    np.testing.assert_allclose(rows, [(0, 3, 0.2), (3000, 1, 1), (3000, 2, -1)], atol=0.02)
