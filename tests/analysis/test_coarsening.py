import csv

import numpy as np
import pytest

import parnch
from parnch.storage.diagnostics import Row, replace_rows
from parnch.storage.directory import RunDirectory
from support import small_case


def fake_run(path, seed, exponent):
    """Power laws between t = 1 and 100, and something else outside."""
    path.mkdir()
    RunDirectory(path).save_case(small_case(2, {"initial.seed": seed}))
    times = np.linspace(0, 200, 401).tolist()
    inside = np.clip(times, 1, 100).tolist()
    rows = [
        Row(0, t, 0.5, 20 * s**exponent, 0, 0, 0, 2 * s**0.3, 0)
        for t, s in zip(times, inside, strict=True)
    ]
    replace_rows(path / "diagnostics.csv", rows)


def test_fits_and_their_spread_over_seeds(cli, tmp_path):
    names = ["=a", "b, c", "d"]
    for seed, (name, exponent) in enumerate(zip(names, (-0.30, -0.32, -0.34), strict=True)):
        fake_run(tmp_path / name, seed, exponent)
    status, output, _ = cli("analyze", *names, "--window", 1, 100, "--csv=fits.csv")
    assert status == 0
    assert "t = 1 to 100" in output
    with (tmp_path / "fits.csv").open() as file:
        rows = {
            row.pop("run"): [float(value) for value in row.values()] for row in csv.DictReader(file)
        }
    assert rows["'=a"] == pytest.approx([-0.3, 20, 0.3, 2, 1, 100])
    assert rows["mean of 3 seeds"][0] == pytest.approx(-0.32)
    assert rows["standard deviation"][0] == pytest.approx(0.02)
    status, _, errors = cli("analyze", "d", "--window", 1, 1000)
    assert status == 2
    assert "cover t = 0.5 to 200" in errors


def test_length_scale_of_stripes_is_their_wavelength():
    stripes = {"domain.size": 3, "initial.type": "formula", "initial.formula": "0.3 + cos(2*pi*y)"}
    with parnch.Simulation(small_case(2, stripes)) as simulation:
        assert simulation.diagnostics()["length_scale"] == pytest.approx(1)
