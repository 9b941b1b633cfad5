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
        Row(0, t, 0.5, 20 * s**exponent, (0, 0, 0, 2 * s**0.3), 0)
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


@pytest.mark.parametrize(
    ("size", "waves"),
    [
        ([5], [3]),
        ([3, 2], [0, 1]),
        ([4, 4], [1, 1]),
        ([3, 2], [-7, 2]),
        ([2.6, 2.1, 1.9], [1, 2, 3]),
    ],
)
@pytest.mark.parametrize("amplitude", [1, 1e-7])
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
def test_length_scale_of_a_single_mode_is_its_wavelength(size, waves, amplitude):
    frequencies = np.divide(waves, size)
    phase = "+".join(f"{f}*{axis}" for f, axis in zip(frequencies, "xyz", strict=False))
    stripes = {
        "initial.type": "formula",
        "initial.formula": f"0.3 + {amplitude}*cos(2*pi*({phase}))",
    }
    with parnch.Simulation(small_case(len(size), stripes | {"domain.size": size})) as simulation:
        length = simulation.diagnostics()["length_scale"]
    assert length == pytest.approx(1 / np.linalg.norm(frequencies), rel=1e-13)


@pytest.mark.parametrize("points", [[31], [15, 14], [37, 11, 17]], ids=str)
@pytest.mark.parametrize("engine", ["fused", "pfft"])
def test_a_uniform_field_has_no_length(points, engine):
    uniform = {"initial.mean": 0.7, "initial.amplitude": 0, "parallel.engine": engine}
    with parnch.Simulation(small_case(points, uniform)) as simulation:
        simulation.advance()
        assert np.isnan(simulation.diagnostics()["length_scale"])


def test_the_default_window_holds_only_coarsening(cli, tmp_path):
    times = np.geomspace(0.1, 100, 61)
    size = np.minimum(0.01 * np.exp(times), 1)  # separated from t = 4.3 on
    length = 2 * np.maximum(times, 10) ** (1 / 3)
    for name, scale in (("separates", 1), ("never", 0.1), ("decays", (times < 0.5) / size)):
        fake_run(tmp_path / name, 1, 0)
        columns = np.transpose([times, length, scale * size]).tolist()
        rows = [Row(0, t, 0, 1 / s, (0, -u, u, s), 0) for t, s, u in columns]
        replace_rows(tmp_path / name / "diagnostics.csv", rows)
    assert cli("analyze", "separates")[1].split()[-4:] == ["-0.3333", "0.5", "0.3333", "2"]
    assert "mixes growth" in cli("analyze", "separates", "--window", 1, 100)[2]
    for name in ("never", "decays"):
        status, _, errors = cli("analyze", name)
        assert status == 2
        assert "has not separated" in errors
