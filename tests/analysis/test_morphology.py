import csv

import numpy as np
import pytest

import parnch
from parnch.analysis import morphology
from parnch.analysis.figures import curves
from parnch.grid.box import Grid, whole
from support import small_case


@pytest.fixture(autouse=True)
def many_slabs(monkeypatch):
    monkeypatch.setattr(morphology, "_SLAB_VALUES", 30_000)


def measured(function, points=(60, 53, 48), walls=(), scale=1.0):
    """In the box (−π, π), which is then scaled."""
    d = len(points)
    unit = Grid(points, (2 * np.pi,) * d, (-np.pi,) * d, walls)
    u = np.broadcast_to(function(*unit.mesh(whole(unit.shape))), unit.shape) * scale
    return morphology.measure(
        u.__getitem__, Grid(points, (2 * np.pi * scale,) * d, (0,) * d, walls), 0
    )


def ball(radius, *centre):
    """With its periodic images."""
    return lambda *x: (
        radius
        - np.sqrt(
            sum(
                ((a - c + np.pi) % (2 * np.pi) - np.pi) ** 2
                for a, c in zip(x, centre, strict=False)
            )
        )
    )


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_spheres_across_the_edges(scale):
    spheres = ball(1.5, 3, 3.1, -3), ball(1, 0, 0, 0), ball(0.7, 3, 0, 0)
    figures, (_, volumes, _, centres) = measured(
        lambda *x: np.max([each(*x) for each in spheres], axis=0), scale=scale
    )
    radii = scale * np.array([1.5, 1, 0.7])
    assert (figures.domains, figures.euler_characteristic, figures.other_domains) == (3, 3, 1)
    np.testing.assert_allclose(volumes, 4 / 3 * np.pi * radii**3, rtol=0.02)
    expected = np.array([[3, 3.1, -3], [0, 0, 0], [3, 0, 0]]) + np.pi
    np.testing.assert_allclose(centres / scale, expected, atol=0.02)
    assert figures.interface_area == pytest.approx(4 * np.pi * radii @ radii, rel=0.005, abs=0)
    assert figures.mean_domain_radius == pytest.approx(radii.mean(), rel=0.005, abs=0)
    assert figures.volume_fraction == pytest.approx(volumes.sum() / (2 * np.pi * scale) ** 3)


@pytest.mark.parametrize("walls", [(True, True, True), (False, False, True), (True, False, False)])
def test_walls_cut_a_sphere_and_add_no_interface(walls):
    figures, _ = measured(ball(1.5, np.pi, np.pi, np.pi), walls=walls)
    assert figures.domains == figures.euler_characteristic == 2 ** sum(walls)
    assert figures.interface_area == pytest.approx(4 * np.pi * 1.5**2, rel=0.005)


def test_a_torus_and_a_hollow_ball():
    figures, _ = measured(lambda x, y, z: 0.7 - np.hypot(np.hypot(x, y) - 2, z))
    assert (figures.domains, figures.euler_characteristic) == (1, 0)
    assert figures.interface_area == pytest.approx(4 * np.pi**2 * 2 * 0.7, rel=0.005)
    figures, _ = measured(lambda *x: 0.4 - np.abs(ball(2, 0, 0, 0)(*x)))
    assert (figures.domains, figures.euler_characteristic, figures.other_domains) == (1, 2, 2)


def test_a_gyroid():
    """Its surface has χ = −8 and the area 3.09 in a unit cell; the solid has half of that χ."""
    figures, _ = measured(
        lambda x, y, z: np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)
    )
    assert (figures.domains, figures.other_domains, figures.euler_characteristic) == (1, 1, -4)
    assert figures.volume_fraction == pytest.approx(0.5, abs=0.002)
    assert figures.interface_area / (2 * np.pi) ** 2 == pytest.approx(3.092, rel=0.002)


def test_fewer_dimensions_and_a_single_phase():
    disc, _ = measured(ball(1.5, 3, 3), (90, 81))
    assert (disc.domains, disc.euler_characteristic) == (1, 1)
    assert disc.interface_area == pytest.approx(3 * np.pi, rel=0.001)
    stripe, _ = measured(lambda x, y: np.cos(y), (20, 21))
    assert (stripe.domains, stripe.euler_characteristic) == (1, 0)
    assert measured(lambda x: np.cos(3 * x + 1), (50,))[0][1:4] == pytest.approx((6, 3, 3))
    assert measured(lambda x, y: -1 + 0 * x, (8, 8))[0][:4] == (0, 0, 0, 0)


def test_the_command(cli, tmp_path):
    drop = {"initial.type": "formula", "initial.formula": "tanh((1.5 - hypot(x, y))/0.4)"}
    parnch.run(small_case([48, 45], drop | {"domain.size": 6}), tmp_path / "a", quiet=True)
    assert cli("analyze", "a", "--morphology")[0] == 0
    with (tmp_path / "a/morphology.csv").open() as file:
        first, *rest = csv.DictReader(file)
    assert (len(rest), first["time"], first["domains"], first["euler_characteristic"]) == (
        2,
        "0.0",
        "1",
        "1",
    )
    assert float(first["volume_fraction"]) == (parnch.open_run("a").snapshot(0) > 0).mean()
    assert float(first["interface_area"]) == pytest.approx(3 * np.pi, rel=0.002)
    assert len(list(tmp_path.glob("a/plots/*.png"))) == 4


def test_the_scaled_structure_factor_collapses_for_a_pattern_that_only_grows(tmp_path):
    """The same random field in a box twice as large."""
    runs = []
    for size in (4, 8):
        changes = {"domain.size": size, "model.epsilon": size / 10, "kernel.delta": size / 10}
        parnch.run(small_case([24, 24], changes), tmp_path / str(size), quiet=True)
        runs.append([parnch.open_run(tmp_path / str(size))])
    small, large = curves.scaled_structure_factors(runs, [0]).axes[0].lines
    np.testing.assert_allclose(small.get_xydata(), large.get_xydata(), rtol=1e-12)
