"""Ratios of step times. Both sides are timed in turns in one job, so they share its noise.

    mpirun -n 2 python benchmarks/in_turns.py [STUDY...] [--release COMMIT]

With no study, all of them run. `release` needs what that commit needed: Numba, for 7ba9a7e.
"""

import argparse
import math
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from itertools import combinations, product
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicSpline

from parnch import load_case
from parnch.export.tables import format_table
from parnch.grid.decomposition import Kind, decompose
from parnch.timing.plain import plain_pfft

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
Work = Callable[[], float | None]
"""One that returns a time has timed itself."""
Rows = Iterator[dict[str, Any]]
PAIRS, EVALUATIONS = attrgetter("pairs"), attrgetter("_iteration.evaluations")
WALLS = {"domain.boundary": "no-flux"}
BOUNDED = "ternary", "core-shell", "polymer-solution", "flory-huggins", "deep-quench-3d"
FACES = {"solver.fluxes": "finite-volume"}
FEATURES: dict[str, dict[str, Any]] = {
    "single precision": {"solver.precision": "float32"},
    "adaptive steps": {"time.tolerance": 1e-4, "time.step": 1e-5},
    "Stokes flow": {"flow.viscosity": 1},
    "imposed velocity": {"flow.velocity": [0.01, 0.01, 0.01]},
    "mirror walls": WALLS,
    "double well as a formula": {"potential.type": "formula", "potential.formula": "(u^2-1)^2/4"},
    "Flory-Huggins": {"potential.type": "flory-huggins", "time.step": 1e-3},
    **{
        f"{term} in F": {
            "potential.type": "formula",
            "potential.formula": f"(u^2-1)^2/4 + 0.01*{term}",
        }
        for term in ("tanh(u)", "exp(u)", "sin(u)", "cos(u)", "erf(u)", "(2 + u)^1.3")
    },
    **{
        f"{name} table in F": {
            "tables.G": CubicSpline(x, np.exp(x)),
            "potential.type": "formula",
            "potential.formula": "(u^2-1)^2/4 + 0.01*G(u)",
        }
        for name, x in (
            ("even", np.linspace(-2, 2, 1000)),
            ("uneven", np.sinh(np.linspace(-2, 2, 1000))),
        )
    },
    "convolution in F": {
        "kernels.W.formula": "exp(-(5*r)^2)",
        "potential.type": "formula",
        "potential.formula": "(u^2-1)^2/4 + u*convolve(W, u)",
    },
    "gradient coefficient that varies": {
        "potential.type": "formula",
        "potential.formula": "(u^2-1)^2/4 + 0.001*(1 + u^2)*dot(grad(u), grad(u))",
    },
    "mobility of the time": {"model.mobility": "exp(-t/100)"},
    "noise with a variable mobility": {"noise.temperature": 1e-6, "model.mobility": "1 - u^2"},
    "noise": {"noise.temperature": 1e-4},
    "linear source": {"model.source": "-0.01*u"},
    "other source": {"model.source": "0.01*(1 - u^2)"},
    "variable mobility": {"model.mobility": "1 - u^2"},
    "cut walls": WALLS | {"kernel.walls": "cut"},
    "contact angle": WALLS | {"walls.all.angle": 60},
    "finite volumes": FACES,
    "finite volumes with a variable mobility": FACES | {"model.mobility": "1 + u^2"},
    "finite volumes from upwind": FACES | {"model.mobility": "1 - u^2", "time.scheme": "etd2"},
}


class Race:
    """Makes contestants, which stay alive until the race is over."""

    def __init__(self, stack: ExitStack, repeats: int) -> None:
        self._stack, self._repeats = stack, repeats

    def steps(
        self,
        points: list[int],
        changes: dict[str, Any],
        package: str = "parnch",
        comm: Any = WORLD,
        *,
        per: Callable[[Any], int] | None = None,
    ) -> Work:
        """Enough steps of the 3D coarsening physics to cover 256³ points, or else one.

        With `per`, their time is divided by what that counts of the stepper.
        """
        grid = {
            "domain.points": points,
            "domain.size": [0.157 * n for n in points],
            "time.end": 1e6,
        }
        case = import_module(package).load_case("coarsening-3d", grid | changes)
        solver = self._stack.enter_context(
            import_module(f"{package}.solver.solver").Solver(case, comm)
        )

        def run(count: int) -> None:
            last = solver.clock.step + count
            while solver.clock.step < last:
                solver.step_towards(case.time.end, last - solver.clock.step)

        def seconds_per(count: Callable[[Any], int]) -> float:
            before, start = count(solver.stepper), time.perf_counter()
            run(batch(points))
            return (time.perf_counter() - start) / (count(solver.stepper) - before)

        run(40 if case.time.tolerance else 2)  # past the start, where steps only grow
        return partial(seconds_per, per) if per else partial(run, batch(points))

    def bare_pairs(self, points: list[int], kind: Kind) -> Work:
        """As many of mpi4py-fft's pairs of transforms, with the plans that it measures itself."""
        grid = load_case("coarsening-3d", {"domain.points": points}).grid
        fft = plain_pfft(WORLD, decompose(grid, WORLD.size, kind))
        self._stack.callback(fft.destroy)

        def run() -> None:
            for _ in range(batch(points)):
                fft.forward()
                fft.backward()

        return run

    def times(self, *contestants: Work | None) -> np.ndarray:
        """The median seconds of each."""
        rounds = [list(map(seconds, contestants)) for _ in range(self._repeats + 1)]
        self._stack.close()
        return np.median(rounds[1:], axis=0)


def batch(points: list[int]) -> int:
    return min(max(1, 256**3 // math.prod(points)), 2000)


def seconds(work: Work | None) -> float:
    """On the slowest rank. Ranks without work sleep, as spinning would take from the others."""
    WORLD.Barrier()
    start = time.perf_counter()
    elapsed = (work and work()) or time.perf_counter() - start
    done = WORLD.Ibarrier()
    while not done.Test():
        time.sleep(0.002)
    return WORLD.allreduce(elapsed, max)


def unpack(commit: str) -> str:
    """An earlier parnch, importable under another name."""
    name, folder = f"parnch_{commit}", ROOT / "runs" / "releases"
    if WORLD.rank == 0 and not (folder / name).exists():
        folder.mkdir(parents=True, exist_ok=True)
        git = ["git", "-C", str(ROOT), "archive", f"--prefix={name}/", f"{commit}:parnch"]
        subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(git), check=True)
        for file in (folder / name).rglob("*.py"):
            file.write_text(re.sub(r"\bparnch(?=\.\w)", name, file.read_text()))
    WORLD.Barrier()
    sys.path.append(str(folder))
    return name


def release(race: Race, arguments: argparse.Namespace) -> Rows:
    old, n = unpack(arguments.release), arguments.points
    pencils = {"parallel.decomposition": "pencil"}
    grids = [([n] * 3, {}), ([n] * 3, pencils), ([n // 2] * 3, {}), ([8 * n] * 2, {})]
    grids += [([80] * 3, {}), ([512] * 2, {}), *[([1024], {})] * (WORLD.size == 1)]
    grids += [([n // 2] * 3, {"parallel.engine": "pfft"}), ([n] * 3, FEATURES["adaptive steps"])]
    for points, changes in grids[: arguments.most]:
        then, now = race.times(race.steps(points, changes, old), race.steps(points, changes))
        ms = 1e3 / batch(points)
        name = ", ".join(["x".join(map(str, points)), *(f"{k} = {v}" for k, v in changes.items())])
        yield {"grid": name, "release, ms": then * ms, "now, ms": now * ms, "gain": then / now}


def features(race: Race, arguments: argparse.Namespace) -> Rows:
    points = [arguments.points] * 3
    for name, changes in list(FEATURES.items())[: arguments.most]:
        plain, other = race.times(race.steps(points, {}), race.steps(points, changes))
        yield {"feature": name, "ms": 1e3 * other / batch(points), "plain steps": other / plain}


def pfft(race: Race, arguments: argparse.Namespace) -> Rows:
    """A step of the `pfft` engine, against the bare transforms of its library."""
    sides = (arguments.points // 2, arguments.points)
    for n, kind in list(product(sides, ("slab", "pencil")))[: arguments.most]:
        points, changes = [n] * 3, {"parallel.engine": "pfft", "parallel.decomposition": kind}
        pair, step = race.times(race.bare_pairs(points, kind), race.steps(points, changes))
        ms = 1e3 * step / batch(points)
        yield {"grid": f"{n}^3", "decomposition": kind, "ms": ms, "bare pairs": step / pair}


def implicit(race: Race, arguments: argparse.Namespace) -> Rows:
    """An iteration of BDF, against a fixed ETD2 step of the same model."""
    points, logarithm = [arguments.points] * 3, FEATURES["Flory-Huggins"]
    models = {"double well": {}, "Flory-Huggins": logarithm}
    models["the same with M = 1 - u^2"] = logarithm | FEATURES["variable mobility"]
    for name, changes in list(models.items())[: arguments.most]:
        bdf = changes | FEATURES["adaptive steps"] | {"time.scheme": "bdf"}
        works = [race.steps(points, each, per=PAIRS) for each in (changes, bdf)]
        etd, iteration = race.times(*works)
        yield {"model": name, "ms for a pair": 1e3 * iteration, "ETD2 steps": iteration / etd}


def masks(race: Race, arguments: argparse.Namespace) -> Rows:
    """An evaluation of the rate in a gyroid, with its share of the work between the steps."""
    points, gyroid = [arguments.points] * 3, "sin(x)*cos(y) + sin(y)*cos(z) + sin(z)*cos(x) + 0.4"
    models = {"constant": "1", "variable": "1 + u^2"}
    for name, mobility in list(models.items())[: arguments.most]:
        changes = FEATURES["adaptive steps"] | {"domain.mask": gyroid, "model.mobility": mobility}
        works = race.steps(points, {}), race.steps(points, changes, per=EVALUATIONS)
        plain, masked = race.times(*works)
        yield {"mobility": name, "ms": 1e3 * masked, "plain steps": masked * batch(points) / plain}


def bounded(race: Race, arguments: argparse.Namespace) -> Rows:
    """Whole runs of the built-in cases that need BDF, against a release. It takes half an hour.

    An error is the largest RMS distance of the fields from those at a 30th of the tolerance, over
    their variation, at the case's snapshots and its end.
    """
    for name in BOUNDED[: arguments.most]:
        tighter = {"time.tolerance": (load_case(name).time.tolerance or 0) / 30}
        exact = whole_run("parnch", name, tighter).fields
        packages = unpack(arguments.release), "parnch"
        rounds = [[whole_run(each, name, {}) for each in packages] for _ in range(arguments.runs)]
        then, now = np.median([[run.seconds for run in each] for each in rounds], axis=0)
        row = {"case": name, "seconds": now, "of the release's": now / then}
        for label, run in zip(("release", "now"), rounds[0], strict=True):
            error = max((u - v).std() / v.std() for u, v in zip(run.fields, exact, strict=True))
            row |= {f"pairs, {label}": run.pairs, f"error, {label}": error}
        yield row


class WholeRun(NamedTuple):
    """Its seconds are those of the steps after the first, which may have to compile."""

    seconds: float
    pairs: int
    fields: list[np.ndarray]


def whole_run(package: str, name: str, changes: dict[str, Any]) -> WholeRun:
    module = import_module(package)
    case, elapsed, fields = module.load_case(name, changes), 0.0, []
    with module.Simulation(case) as simulation:
        simulation.advance(steps=1)
        for stop in (*case.output.snapshots.at, case.time.end):
            elapsed += seconds(partial(simulation.advance, stop))
            fields += WORLD.bcast([simulation.gather(field=each) for each in case.names])
        return WholeRun(elapsed, simulation._solver.stepper.pairs, fields)


def coupled(race: Race, arguments: argparse.Namespace) -> Rows:
    """Double wells that repel each other, with constant mobilities."""
    points = [arguments.points] * 3
    for count, has_cross_terms in [(2, False), (2, True), (3, True), (5, False), (10, False)][
        : arguments.most
    ]:
        plain, other = race.times(
            race.steps(points, {}), race.steps(points, several(count, has_cross_terms))
        )
        yield {
            "fields": count,
            "cross terms": has_cross_terms,
            "plain steps a field": other / plain / count,
        }


def several(count: int, has_cross_terms: bool) -> dict[str, Any]:
    names = [f"u{i}" for i in range(count)]
    wells, squares = (
        " + ".join(term.format(name) for name in names) for term in ("({}^2 - 1)^2", "{}^2")
    )
    changes: dict[str, Any] = {"fields": {name: {} for name in names}, "potential.type": "formula"}
    changes["potential.formula"] = f"({wells})/4 + ({squares})^2/{20 * count}"
    for pair in combinations(names, 2) if has_cross_terms else ():
        changes["couplings.{}.{}".format(*pair)] = {"gradient": 0.002, "mobility": -0.2}
    return changes


def lengths(race: Race, arguments: argparse.Namespace) -> Rows:
    """Time per N log N, against the nearest power of two."""
    for n, dimension in [(96, 3), (100, 3), (192, 3), (200, 3), (384, 3), (1000, 2), (512, 3)][
        : arguments.most
    ]:
        grids = [[side] * dimension for side in (n, 128 if n == 512 else 2 ** round(math.log2(n)))]
        work = [batch(grid) * math.prod(grid) * math.log(grid[0]) for grid in grids]
        own, power = race.times(*(race.steps(grid, {}) for grid in grids)) / work
        yield {
            "grid": f"{n}^{dimension}",
            "against": f"{grids[1][0]}^{dimension}",
            "cost": own / power,
        }


def ranks(race: Race, arguments: argparse.Namespace) -> Rows:
    points = [arguments.points] * 3
    alone = race.steps(points, {}, comm=MPI.COMM_SELF) if WORLD.rank == 0 else None
    one, together = race.times(alone, race.steps(points, {}))
    yield {"ranks": WORLD.size, "speed-up over one": one / together}


def messages(race: Race, arguments: argparse.Namespace) -> Rows:
    """What it costs to exchange by messages. Between hosts, both columns do."""
    points = [arguments.points] * 3
    for kind in ("slab", "pencil")[: arguments.most]:
        usual = {"parallel.decomposition": kind}
        works = race.steps(points, usual), race.steps(points, usual | {"parallel.group_size": 1})
        shared, sent = race.times(*works) * 1e3 / batch(points)
        yield {"decomposition": kind, "default, ms": shared, "by messages, ms": sent}


STUDIES = {
    study.__name__: study
    for study in (
        release,
        features,
        pfft,
        implicit,
        masks,
        bounded,
        coupled,
        lengths,
        ranks,
        messages,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--release", default="a56abee", metavar="COMMIT")
    parser.add_argument("--points", type=int, default=256, help="along each axis")
    parser.add_argument("--repeats", type=int, default=25)
    parser.add_argument("--runs", type=int, default=3, help="of each whole case")
    parser.add_argument("--most", type=int, help="only so many rows of each study")
    arguments = parser.parse_args()
    for name in arguments.studies or STUDIES:
        with ExitStack() as stack:
            rows = list(STUDIES[name](Race(stack, arguments.repeats), arguments))
        if WORLD.rank == 0:
            print(format_table(rows), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
