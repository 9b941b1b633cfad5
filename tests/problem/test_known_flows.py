"""Flows against the theory of sharp interfaces, and against what must hold on any grid."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import iv, kv

import parnch
from flows import liquid
from support import solve

TENSION = 2 * 2**0.5 / 3  # This is that of the double well, with ε = 1.
SLOW_DIFFUSION = {"model.mobility": 0.01}
DROPS = "1 + tanh((11 - hypot(x + 20, y))/sqrt(2)) + tanh((9.5 - hypot(x - 20, y))/sqrt(2))"


def round_drop(depth, curvature):
    """Both of its phases are raised by Gibbs and Thomson's law."""
    return f"tanh(({depth})/sqrt(2)) + {TENSION * curvature / 4}"


def growth_rate(case, times, name="wave"):
    """That of an average, between two times."""
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        first, last = (simulation.diagnostics()[name] for _ in simulation.through(times))
    return np.log(last / first) / np.ptp(times)


def ripple_over_theory(viscosity, friction, half_wave):
    k = np.pi / half_wave
    rate = TENSION * k / (4 * viscosity) if not friction else TENSION * k**3 / (2 * friction)
    if viscosity and friction:
        rate *= 1 - k / np.sqrt(k**2 + friction / viscosity)
    rate += 0.1 * TENSION * k**3 / 2  # This is the part of diffusion.
    wave = f"sin(pi*x/{half_wave})"
    case = liquid(
        [half_wave, 4 * half_wave],
        f"tanh((y - 0.1*{wave})/sqrt(2))",
        {"viscosity": viscosity, "friction": friction},
        {"output.averages.wave": f"u*{wave}", "time.end": 1 / rate},
    )
    return -growth_rate(case, [0.3 / rate, 1 / rate]) / rate


@pytest.mark.parametrize(
    ("viscosity", "friction"), [(10, 0), (10, 0.1), (0, 0.5)], ids=["Stokes", "Brinkman", "Darcy"]
)
def test_a_capillary_wave_decays_at_the_rate_of_a_sharp_interface(viscosity, friction):
    """The errors are those of an interface's width, for kε = 0.1 and 0.05."""
    short, long = (ripple_over_theory(viscosity, friction, each) for each in (32, 64))
    assert abs(long - 1) < min(abs(short - 1) / 2, 0.02 if viscosity else 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("x", [0.3, 0.562, 1.2])
def test_a_thread_is_unstable_as_tomotika_found(x):
    """A quarter of the thread lies along an edge of the box, with half a wave."""
    radius, viscosity = 12, 10
    half_wave = round(np.pi * radius / x)
    x, wave = np.pi * radius / half_wave, f"cos(pi*z/{half_wave})"
    rate = (1 - x**2) * x / 2 * (iv(1, x) * kv(0, x) - iv(2, x) * kv(1, x))
    rate *= TENSION / (viscosity * radius)
    changes = {"domain.origin": 0, "output.averages.wave": f"u*{wave}", "time.end": 1000}
    start = round_drop(f"{radius} + 0.05*{wave} - hypot(x, y)", 1 / radius)
    case = liquid([96, 96, half_wave], start, {"viscosity": viscosity}, changes | SLOW_DIFFUSION)
    assert growth_rate(case, [400, 1000]) == pytest.approx(rate, rel=0.05)


@pytest.mark.parametrize(
    ("size", "slope"),
    [([256, 256], 1), pytest.param([128, 128, 64], 35 / 32, marks=pytest.mark.slow)],
    ids=["2D", "3D"],
)
def test_a_drop_in_weak_shear_has_taylors_shape(size, slope):
    """In 3D, a wall halves the drop. Its axes are those of its second moments."""
    radius, viscosity, capillary, dimension = 16, 10, 0.02, len(size)
    shear = capillary * TENSION / (viscosity * radius)
    r = "hypot(x, y)" if dimension == 2 else "hypot(hypot(x, y), z)"
    origin = [-size[0] / 2, -size[1] / 2, 0][:dimension]
    case = liquid(
        size,
        round_drop(f"{radius} - {r}", (dimension - 1) / radius),
        {"viscosity": viscosity, "velocity": [f"{shear}*y", 0, 0][:dimension]},
        {"time.end": 15 * viscosity * radius, "domain.origin": origin},
        ["periodic", "no-flux", "no-flux"][:dimension],
    )
    inside = (solve(case) / 0.8).clip(-1, 1) + 1
    y, x = np.meshgrid(*map(case.grid.coordinates, (1, 0)), indexing="ij")
    moments = [[np.sum(inside * a * b) for a in (x, y)] for b in (x, y)]
    short, long = np.sqrt(np.linalg.eigvalsh(moments))
    assert (long - short) / (long + short) == pytest.approx(slope * capillary, rel=0.04)


@pytest.mark.parametrize("flow", [{}, {"viscosity": 2}], ids=["alone", "added"])
@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
def test_a_uniform_velocity_only_shifts_the_solution(flow, scheme):
    start, changes = "tanh(6 - hypot(x/1.5, y))", {"time.scheme": scheme, "time.tolerance": 1e-5}
    still = solve(liquid([32, 24], start, flow, changes, "periodic"))
    moved = solve(
        liquid([32, 24], start, flow | {"velocity": [0.2, "-t/500"]}, changes, "periodic")
    )
    assert np.abs(moved - np.roll(still, (-15, 30), (0, 1))).max() < 5e-3


KERNELS = {"local": {}, "gaussian": {"kernel": {"type": "gaussian", "delta": 1}}}
LOGARITHM = {"potential": {"type": "flory-huggins", "theta": 0.4, "theta_c": 1}}
WELLS = {
    "double well": {},
    "logarithm": LOGARITHM,
    "degenerate": LOGARITHM | {"model.mobility": "1 - u^2"},
    "obstacle": {"potential.type": "obstacle"},
}


@pytest.mark.parametrize(
    ("well", "kernel", "flow"),
    [
        ("double well", "local", {"viscosity": 1}),
        ("double well", "gaussian", {"friction": 0.3}),
        ("logarithm", "gaussian", {"viscosity": 1}),
        ("degenerate", "local", {"viscosity": 1, "friction": 0.01}),
        ("obstacle", "local", {"viscosity": 1}),
    ],
    ids=str,
)
def test_a_drop_comes_to_rest_within_its_bounds_and_loses_only_energy(well, kernel, flow):
    changes = {"model.mobility": 1, "time.end": 3000} | WELLS[well] | KERNELS[kernel]
    case = liquid([32, 24], "0.95*tanh(6 - hypot(x/1.5 - 0.2, y))", flow, changes, "periodic", 0.5)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        rows = [simulation.diagnostics() for _ in simulation.through(np.geomspace(0.01, 3000, 40))]
    energy, mean, speed, lowest, highest = (
        np.array([row[name] for row in rows])
        for name in ("energy", "mean", "max_speed", "u_min", "u_max")
    )
    assert np.diff(energy).max() < 1e-6 * np.ptp(energy)
    assert np.ptp(mean) < 1e-14
    assert speed[-1] < 1e-4 * speed.max()
    assert well == "double well" or -1 <= lowest.min() <= highest.max() <= 1


def test_the_flow_and_the_diffusion_dissipate_what_the_energy_loses():
    changes = {"output.averages.diffusion": "0.1*dot(grad(mu), grad(mu))", "time.tolerance": 1e-6}
    case = liquid([32, 24], "tanh(6 - hypot(x/1.5, y))", {"viscosity": 1}, changes)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        before, now, after = (
            simulation.diagnostics() for _ in simulation.through([19.9, 20, 20.1])
        )
    assert now["dissipation"] > (diffusion := now["diffusion"] * case.grid.volume)
    lost = (before["energy"] - after["energy"]) / 0.2
    assert now["dissipation"] + diffusion == pytest.approx(lost, rel=1e-3)


def test_slow_ripening_does_not_crawl():
    """The time is that of a separate solver in NumPy."""
    case = liquid([80, 48], DROPS, {"viscosity": 1}, {"time.end": 7e4}, "periodic", 1)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        small = [simulation.gather()[24, 60] for _ in simulation.through([59_900, 60_500])]
        assert small[0] > 0 > small[1]
        assert simulation._solver.pairs < 5 * 4000  # An evaluation in 2D takes 5 pairs.


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize(
    ("length", "time", "energy", "size"), [(1e-8, 1e-5, 1e8, 1e-3), (1e4, 1e7, 1e-6, 1e3)]
)
def test_units_do_not_matter(length, time, energy, size, scheme):
    def in_units(length, time, energy, size):
        u, x, y = f"(u/{size})", f"(x/{length})", f"(y/{length})"
        flow = {"viscosity": energy * time, "friction": 0.01 * energy * time / length**2}
        flow["force"] = [0, f"{0.01 * energy / length}*{u}"]
        flow["velocity"] = [f"{0.002 * length / time}*{y}", 0]
        changes = {
            "model.epsilon": length * energy**0.5 / size,
            "model.mobility": 0.1 * (length * size) ** 2 / (energy * time),
            "potential": {"type": "formula", "formula": f"{energy}*({u}^2 - 1)^2/4"},
            "time": {"end": 100 * time, "step": 0.01 * time, "tolerance": 1e-4, "scheme": scheme},
        }
        box, start = [32 * length, 24 * length], f"{size}*tanh(6 - hypot({x}/1.5, {y}))"
        case = liquid(box, start, flow, changes, ["periodic", "no-flux"], length * 2 / 3)
        with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
            simulation.advance()
            return simulation.gather() / size, simulation._solver.pairs

    (u, pairs), (usual, usual_pairs) = in_units(length, time, energy, size), in_units(1, 1, 1, 1)
    assert np.abs(u - usual).max() < 1e-3
    assert pairs == pytest.approx(usual_pairs, rel=0.1)


@pytest.mark.parametrize("scheme", ["etd2", "bdf"])
@pytest.mark.parametrize("amplitude", [1e-4, 1e-25])
def test_a_faint_field_is_stirred_as_accurately_as_any(amplitude, scheme):
    """Kelvin's wave: shear tilts it, so that it diffuses ever faster. The walls are far away."""
    changes = {"potential": {"type": "formula", "formula": "u^2/2"}, "model.epsilon": 0}
    changes |= {"time.scheme": scheme, "time.end": 50}
    flow, k = {"viscosity": 1, "velocity": ["0.05*y", 0]}, 2 * np.pi / 32
    case = liquid([32, 64], f"{amplitude}*cos({k}*x)", flow, changes, ["periodic", "no-flux"], 1)
    y, x = np.meshgrid(*map(case.grid.coordinates, (1, 0)), indexing="ij")
    exact = np.cos(k * (x - 2.5 * y)) * np.exp(-0.1 * k**2 * 50 * (1 + 2.5**2 / 3))
    assert np.abs(solve(case) / amplitude - exact)[np.abs(y) < 12].max() < 5e-3
