"""Random models on small grids, with adaptive steps held to a stiff solver on dense matrices.

The suite takes a few draws. For a longer search:

    python tests/random_models.py FIRST_SEED LAST_SEED [SCHEME]
"""

import re
import sys
import warnings
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

import dense
import parnch
from support import gaussian

TOLERANCES = 1e-4, 1e-6
ALLOWED = {tolerance: 0.02 * (tolerance / 1e-4) ** 0.5 for tolerance in TOLERANCES}
"""The error that may be left: this share of the time, plus a quarter of it of the variation."""


@dataclass
class Model:
    """Its formulas are text for parnch, and separate NumPy functions for the stiff solver."""

    keys: dict
    functions: dict
    breaks: list
    units: dict


def draw(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def between(low, high):
        """Uniform in the logarithm, to three digits."""
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.3g}")

    points = pick([24], [27], [32], [8, 7], [6, 9], [4, 3, 5])
    size = [n * between(0.22, 0.3) for n in points]
    potential, wells, slope, longest = _potential(pick, between)
    middle, half = np.mean(wells), np.ptp(wells) / 2
    end = between(0.5, longest)
    keys = {
        "domain.points": points,
        "domain.size": size,
        "domain.boundary": [pick("periodic", "periodic", "no-flux") for _ in points],
        "model.epsilon": between(0.3, 0.45),
        "model.dynamics": pick("conserved", "conserved", "non-conserved", "fixed-mean"),
        "potential.wells": wells,
        "time.end": end,
        "time.step": between(1e-4, 1),
        "time.kappa": pick(None, None, None, 20.0),
        "kernel.delta": pick(None, 0.3),
    }
    functions, breaks = {"slope": lambda u, x, t: slope(u)}, []

    keys["model.mobility"], functions["mobility"] = pick(
        ("1", None),
        ("1", None),
        ("exp(4*u)", lambda u: np.exp(4 * u)),
        (f"1.3 - ((u - {middle})/{half})^2/2", lambda u: 1.3 - ((u - middle) / half) ** 2 / 2),
    )
    if keys["model.mobility"] == "exp(4*u)":  # it spans a factor of 3000, so steps stay short
        keys["time.end"] = end = min(end, 1 if keys["time.kappa"] else 30)
    if pick(True, False):
        text, pulse, edges, duration = _pulse(pick, between, end)
        strength = float(f"{pick(1, -1) * half * between(1e-5, 0.03) / duration:.3g}")
        shape, pattern = pick(
            ("1", lambda u, x: 1),
            ("exp(-x^2)", lambda u, x: np.exp(-(x[0] ** 2))),
            (f"(u - {middle})", lambda u, x: u - middle),
        )
        keys["model.source"] = f"{strength}*{shape}*{text}"
        functions["source"] = lambda u, x, t: strength * pattern(u, x) * pulse(t) + 0 * u
        breaks += edges
    if pick(True, False, False):  # a pulse of heat, which flattens the wells for a while
        heat_text, heat, edges, _ = _pulse(pick, between, end)
        potential += f" + 0.2*(u - {middle})^2*{heat_text}"
        functions["slope"] = lambda u, x, t: slope(u) + 0.4 * (u - middle) * heat(t)
        breaks += edges
    keys["potential.formula"] = potential

    mean, amplitude = pick(0, 0.1, -0.3), pick(0, 1e-7, 1e-3, 0.1, 0.5, 0.5)
    if not amplitude:  # an unstable uniform field would grow whatever round-off it has
        mean = 0.9
    ripples = random.uniform(-1, 1, points[::-1])
    keys["initial.array"] = middle + half * (mean + amplitude * ripples)
    units = {name: pick(1, between(1e-8, 1e8)) for name in ("u", "x", "t", "energy")}
    return Model(keys, functions, breaks, units)


def _potential(pick, between):
    """F as text, its wells, F', and the longest run that is quick enough."""
    theta, chi = between(0.45, 0.8), between(1.25, 1.5)
    binodal = 1.0
    for _ in range(500):
        binodal = float(np.tanh(binodal / theta))
    return pick(
        ("(u^2 - 1)^2/4", [-1, 1], lambda u: u**3 - u, 1000),
        ("(u^2 - 1)^2/4", [-1, 1], lambda u: u**3 - u, 1000),
        ("(u^2 - 1)^4/8 - u^2/2 + u^4/4", [-1, 1], lambda u: u * (u * u - 1) ** 3 + u**3 - u, 300),
        (
            f"{theta / 2}*((1 + u)*log(1 + u) + (1 - u)*log(1 - u)) - u^2/2",
            [-binodal, binodal],
            lambda u: theta * np.arctanh(u) - u,
            100,
        ),
        (  # a polymer solution, whose wells are given far too close to the logarithms' ends
            f"u*log(u)/4 + (1 - u)*log(1 - u) + {chi}*u*(1 - u)",
            [1e-4, 0.9],
            lambda u: (np.log(u) + 1) / 4 - np.log(1 - u) - 1 + chi * (1 - 2 * u),
            30,
        ),
    )


def _pulse(pick, between, end):
    """A function of t as text and in NumPy, times to restart at, and roughly its integral."""
    at, width = float(f"{end * between(0.1, 0.9):.3g}"), float(f"{end * between(1e-3, 0.05):.3g}")
    around = list(at + width * np.arange(-6, 7))
    period = float(f"{end * between(0.2, 0.5):.3g}")
    train = [period * j + offset for j in range(7) for offset in (0, width)]
    return pick(
        (f"(t > {at})*(t < {at + width})", lambda t: at < t < at + width, around, width),
        (
            f"exp(-((t - {at})/{width})^2)",
            lambda t: np.exp(-(((t - at) / width) ** 2)),
            around,
            2 * width,
        ),
        (
            f"max(0, 1 - abs(t - {at})/{width})",
            lambda t: max(0, 1 - abs(t - at) / width),
            around,
            width,
        ),
        (
            f"(tanh((t - {at})/{width}) - tanh((t - {at + 2 * width})/{width}))",
            lambda t: np.tanh((t - at) / width) - np.tanh((t - at - 2 * width) / width),
            around,
            4 * width,
        ),
        (f"(t % {period} < {width})", lambda t: t % period < width, train, 5 * width),
        (f"sin(t/{period / 6})", lambda t: np.sin(t / (period / 6)), [], period),
    )


def case_of(model, tolerance, u=1, x=1, t=1, energy=1):
    """The model's case, in units in which its u, x, t and free energy have these sizes."""
    keys = dict(model.keys)

    def formula(key, factor):
        scales = {"u": u, "x": x, "t": t}
        text = re.sub(r"\b[uxt]\b", lambda name: f"({name[0]}/{scales[name[0]]})", keys[key])
        return f"{factor}*({text})"

    length = x if keys["model.dynamics"] == "conserved" else 1
    delta, kappa = keys["kernel.delta"], keys["time.kappa"]
    keys |= {
        "domain.size": np.multiply(keys["domain.size"], x),
        "model.epsilon": keys["model.epsilon"] * x / u * energy**0.5,
        "model.mobility": formula("model.mobility", (length * u) ** 2 / t / energy),
        "model.source": formula("model.source", u / t) if "model.source" in keys else None,
        "kernel.type": "gaussian" if delta else "local",
        "kernel.delta": delta and delta * x,
        "potential.type": "formula",
        "potential.formula": formula("potential.formula", energy),
        "potential.wells": np.multiply(keys["potential.wells"], u),
        "initial.type": "array",
        "initial.array": keys["initial.array"] * u,
        "time.end": keys["time.end"] * t,
        "time.step": keys["time.step"] * t,
        "time.kappa": kappa and kappa * energy / u**2,
        "time.tolerance": tolerance,
    }
    return parnch.load_case({}, keys)


def errors(seed, scheme):
    """For each tolerance, the largest error over what is allowed, and the number of steps."""
    model = draw(seed)
    model.keys["time.scheme"] = scheme
    plain, units = case_of(model, None), model.units
    grid, start = plain.grid, model.keys["initial.array"]
    operator = -dense.derivatives(grid)[1]
    if plain.kernel.type == "gaussian":
        kernel = gaussian(plain.kernel.delta, grid.dimension)
        operator = dense.nonlocal_operator(grid, lambda *x: kernel(np.sqrt(sum(e * e for e in x))))
    rate = dense.equation(plain, operator, **model.functions)
    checks = plain.time.end * np.array([0.3, 1])
    times = np.outer(checks, [0.98, 1, 1.02]).ravel()
    with np.errstate(all="ignore"):
        exact = dense.trajectory(rate, start, [0, *times], model.breaks)[1:].reshape(2, 3, -1)

    found = {}
    for tolerance in TOLERANCES:
        shares = []
        with parnch.Simulation(case_of(model, tolerance, **units), MPI.COMM_SELF) as simulation:
            for time, (before, now, after) in zip(checks, exact, strict=True):
                simulation.advance(time * units["t"])
                error = _rms(simulation.gather().ravel() / units["u"] - now)
                in_two_percent = max(_rms(before - now), _rms(after - now))
                variation = now.std() + abs(now.mean() - start.mean())
                allowed = ALLOWED[tolerance] * (in_two_percent / 0.02 + variation / 4)
                shares.append(error / (allowed + 1e-11))
            found[tolerance] = max(shares), simulation.step
    return found


def _rms(values):
    return np.sqrt(np.mean(values**2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", parnch.ParnchWarning)
    seeds, failed = range(int(sys.argv[1]), int(sys.argv[2]) + 1), []
    for seed in seeds:
        try:
            found = errors(seed, sys.argv[3] if sys.argv[3:] else "etd2").values()
            print(seed, *(f"  {share:.2g} in {steps} steps" for share, steps in found), flush=True)
            failed += [seed] * (not all(share <= 1 for share, _ in found))
        except parnch.ParnchError as error:
            print(seed, error, flush=True)
            failed.append(seed)
    print(f"{len(failed)} of {len(seeds)} draws failed", *failed)
    sys.exit(bool(failed))
