"""Domains keep their ids, and each change among them is recorded."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import parnch
from parnch.analysis.domains import find_domains
from parnch.analysis.ripening import lifshitz_slyozov
from parnch.analysis.tracking import Tracker
from parnch.grid import box as boxes
from parnch.grid.box import Grid, whole
from support import line_case, table

GRID = Grid((90, 61), (30, 20), (0, 0))


@pytest.fixture(autouse=True)
def many_chunks(monkeypatch):
    monkeypatch.setattr(boxes, "CHUNK_VALUES", 700)


def discs(*each, grid=GRID):
    """Each is x, y and a radius."""
    (x, y), inside = grid.mesh(whole(grid.shape)), np.zeros(grid.shape, bool)
    for a, b, radius in each:
        inside |= np.hypot((x - a + 15) % 30 - 15, (y - b + 10) % 20 - 10) < radius
    return find_domains(inside, grid)


def followed(*snapshots, grid=GRID):
    tracker = Tracker(grid)
    ids = [tracker.identify(t, discs(*each, grid=grid)) for t, each in enumerate(snapshots)]
    return ids, [(each.time, each.event, each.id, each.other) for each in tracker.events]


def test_ids_last_when_the_order_of_sizes_changes_and_a_drop_crosses_an_edge():
    snapshots = [[(28 + t, 19 + t / 2, 2 + t / 2), (12, 9, 3.2 - t / 2)] for t in range(4)]
    assert followed(*snapshots) == ([[1, 2], [1, 2], [2, 1], [2, 1]], [])
    np.testing.assert_allclose(discs(*snapshots[-1]).centres, [[1, 0.5], [12, 9]], atol=0.05)


def test_a_birth_a_death_a_merge_and_a_split():
    apart, joined = [(8, 10, 3), (14.5, 10, 2)], [(8, 10, 3), (12.5, 10, 2.6)]
    ids, events = followed(apart, [*apart, (24, 4, 1)], joined, apart)
    assert ids == [[1, 2], [1, 2, 3], [1], [1, 4]]
    assert events == [
        (1, "birth", 3, None),
        (2, "merge", 2, 1),
        (2, "death", 3, None),
        (3, "split", 4, 1),
    ]


def test_a_drop_that_grows_into_the_edge_of_a_dead_one_has_not_merged():
    assert followed([(8, 10, 3), (14, 10, 2)], [(8, 10, 5)])[1] == [(1, "death", 2, None)]


def test_a_drop_that_moves_by_more_than_its_size_is_found_but_not_through_a_wall():
    snapshots = [(28, 10, 1.5)], [(2, 10, 1.5)]
    assert followed(*snapshots) == ([[1], [1]], [])
    assert followed(*snapshots, grid=Grid((90, 61), (30, 20), (0, 0), (True, False)))[0] == [
        [1],
        [2],
    ]


def test_a_long_domain_has_a_centre_unless_it_joins_up_around_the_box():
    chain = discs(*[(20 + n, 5, 1.2) for n in range(25)])
    np.testing.assert_allclose(chain.centres, [[2, 5]], atol=0.1)
    ring = discs(*[(n, 19.5, 1.2) for n in range(30)])
    np.testing.assert_allclose(ring.centres, [[np.nan, 19.5]], atol=0.1)


def test_a_box_that_is_empty_or_full():
    assert followed([], [(0, 0, 99)], []) == (
        [[], [1], []],
        [(1, "birth", 1, None), (2, "death", 1, None)],
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_sizes_of_ripening_keep_their_form(dimension):
    """Each drop obeys R' = (1/critical − 1/R)/R, which keeps their whole volume."""
    x, density = lifshitz_slyozov(dimension)
    assert np.trapezoid([density, x * density], x) == pytest.approx([1, 1], abs=1e-6)
    below = cumulative_trapezoid(density, x, initial=0)
    radii = start = np.interp((np.arange(20_000) + 0.5) / 20_000, below, x)
    while len(radii) > 4000:
        critical = (radii ** (dimension - 2)).sum() / (radii ** (dimension - 3.0)).sum()
        cubes = radii**3 + 0.01 * radii.mean() ** 3 * (radii / critical - 1)
        radii = np.cbrt(cubes[cubes > 0])
    now, then = (np.quantile(each / each.mean(), [0.1, 0.5, 0.9]) for each in (radii, start))
    np.testing.assert_allclose(now, then, atol=0.003)


def test_the_command_follows_discs_that_shrink_by_their_curvature(cli):
    start = "tanh(max(9 - hypot(abs(x) - 24, y), 6 - hypot(x, y))/1.414)"
    changes = {"domain": {"points": [96, 48], "size": [48, 24]}, "model.dynamics": "non-conserved"}
    changes |= {"time.end": 25, "output.snapshots": {"every": 5}}
    parnch.run(line_case(start, 8, 1, 1, changes), "a", quiet=True)
    assert cli("analyze", "a", "--morphology")[0] == 0
    for row in (row for row in table("a/domains.csv") if float(row["time"]) <= 10):
        first, x = {"1": (9, 24), "2": (6, 0)}[row["id"]]
        assert float(row["radius"]) == pytest.approx(
            (first**2 - 2 * float(row["time"])) ** 0.5, abs=0.15
        )
        assert [abs(float(row["x"])), float(row["y"])] == pytest.approx([x, 0], abs=0.05)
    assert table("a/events.csv") == [
        {"time": "20.0", "since": "15.0", "event": "death", "id": "2", "other": ""}
    ]
