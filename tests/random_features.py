"""Random cases that mix operators, tables, maps, finite volumes, masks, walls and flow.

    python tests/random_features.py FIRST LAST

parnch gets each in random units. A stiff solver gets it without units, as dense matrices.
Under mpirun, each is instead stopped half way and resumed on one rank, and must keep its bits.
"""

import re
import sys
import tempfile
import warnings
from copy import copy, deepcopy
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.interpolate import CubicSpline

import dense
import parnch
from flows import DenseFlow
from masks import Shape
from parnch.ranks import abort_on_uncaught_exception, on_root
from support import GRIDS, all_fields, check_resumes_on_one_rank, gaussian

END, SPACING, DELTA = 0.1, 0.5, 0.6
LIMIT = 1e-3  # The error may be this share of the motion.
POINTS = [[15], [7, 5], [9, 7], [5, 7], [5, 3, 5]]  # They are odd, and so have no Nyquist mode.
TABLE = CubicSpline(knots := np.linspace(-3, 3, 13), np.cos(2 * knots))
WELLS = ["(a^2 - 1)^2/4", "0.3*((1 + a)*log(1 + a) + (1 - a)*log(1 - a)) - a^2/2"]
ENERGIES = ["a*convolve(w, a)", "(laplacian(a))^2/200", "a*rock/3", "g(a)/9", "a*t*cos(x)"]
SOURCES = ["rock - u", "mean(u^2) - u*a", "laplacian(u^3)/9", "-mu/2", "convolve(w, u)*sin(9*t)"]
ACTIVITIES = ["u*a/2", "-laplacian(a)/20", "rock*u/2"]
MOBILITIES = ["0.7", "1 + u^2", "0.2 + rock", "exp(-9*t)*(1 + a^2*rock)"]
WALLS = [{"energy": "a*(1 + t)/9 + a^2/5"}, {"flux": "0.3 - a"}, {"value": "0.4 + t"}]


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def shows(self, share):
        return self.rng.random() < share

    def some(self, choices, share):
        return [each for each in choices if self.shows(share)]


def draw(seed, points=None):
    """The tables of a case without units. Its map `rock` has no path yet."""
    dice = Dice(seed)
    usual = dice.pick(*POINTS[1:] if points else POINTS)
    axes, space = "xyz"[: len(usual)], dice.pick("spectral", "spectral", "faces", "mask", "mask")
    boundary = [dice.pick("periodic", "no-flux") for _ in axes]
    points = points[: len(axes)] if points else usual
    size = [SPACING * n for n in points]
    waves = [f"2*pi*{x}/{length}" for x, length in zip(axes, size, strict=True)]
    kernel = dice.pick({"type": "local"}, {"type": "gaussian", "delta": DELTA})
    if kernel["type"] == "gaussian" and "no-flux" in boundary:
        kernel["walls"] = dice.pick("mirror", "cut")
    energies, activities = list(ENERGIES), list(ACTIVITIES)
    if space == "spectral":
        energies.append("(1 + a^2)*dot(grad(a), grad(a))/30")
        activities.append("dot(grad(u), grad(a))/9")
    names = dice.pick("a", "ab")
    fields = {x: draw_field(dice, 0.1 - i / 4, waves, activities) for i, x in enumerate(names)}
    terms = [dice.pick(*WELLS), *dice.some(energies, 0.25)]
    terms += ["b^4/4 + b^2/2 + a*b/3"] if "b" in fields else []
    tables = {
        "domain": {"points": points, "size": size, "origin": 0, "boundary": boundary},
        "fields": fields,
        "kernel": kernel,
        "kernels": {"w": {"formula": "exp(-(r/0.7)^2)/2"}},
        "potential": {"type": "formula", "formula": " + ".join(terms)},
        "solver": {"fluxes": "spectral" if space == "spectral" else "finite-volume"},
        "time": {"end": END, "step": 1e-4, "tolerance": 1e-6},
        "parallel": {"engine": dice.pick("fused", "pfft") if axes[1:] else "fused"},
    }
    if space == "mask":
        tables["domain"]["mask"] = "rock < 0.7"
    can_hold = space != "spectral" and fields["a"]["dynamics"] == "conserved"
    wall = dice.pick(*WALLS if can_hold else WALLS[:-1]) if "no-flux" in boundary else {}
    if wall:
        where = f"{axes[boundary.index('no-flux')]} <= 0"
        tables["walls"] = {"side": wall | {"where": where, "field": "a"}}
    if "value" in wall:
        fields["a"]["mobility"] = MOBILITIES[0]
    elif space != "mask":
        tables["time"] |= dice.pick({"scheme": "etd2"}, {"scheme": "bdf"}, {}, {"tolerance": None})
    if space == "spectral" and axes[1:] and dice.shows(0.8):
        tables["flow"] = draw_flow(dice, size, waves)
    return tables


def draw_field(dice, mean, waves, activities):
    start = " + ".join(f"cos({each} + {dice.rng.uniform(0, 6):.2f})" for each in waves)
    return {
        "epsilon": dice.rng.uniform(0.4, 0.6),
        "mobility": dice.pick(*MOBILITIES),
        "dynamics": dice.pick("conserved", "conserved", "non-conserved", "fixed-mean"),
        "initial": {"type": "formula", "formula": f"{mean} + ({start})/{2 * len(waves)}"},
        "source": " + ".join(dice.some(SOURCES, 0.15)) or None,
        "activity": " + ".join(dice.some(activities, 0.1)) or None,
    }


def draw_flow(dice, size, waves):
    stokes, darcy = {"viscosity": 0.1}, {"friction": 0.2}
    flow = dice.pick({}, stokes, darcy, stokes | darcy)
    if flow and dice.shows(0.5):
        flow["force"] = [f"(a*rock - mean(a*rock))*cos({9 * i}*t)" for i in range(len(size))]
    if not flow or dice.shows(0.3):
        cells = [f"{size[0]}*sin({waves[0]})*cos({waves[1]})/3"]
        cells += [f"-{size[1]}*cos({waves[0]})*sin({waves[1]})/3", "0"]
        flow["velocity"] = cells[: len(size)]
    return flow


def rock_of(tables):
    """The values of the map. The corner at the origin is in the domain of any mask."""
    rock = np.random.default_rng(1).random(tables["domain"]["points"][::-1])
    rock.flat[0] = 0.5
    return rock


class Units:
    """Random ones, of the length, the time, the energy density and each field."""

    def __init__(self, seed, names):
        exponents = np.random.default_rng([seed, 1]).uniform(-6, 6, 3 + len(names))
        self.length, self.time, self.energy, *sizes = (10**exponents).tolist()
        self.sizes = dict(zip(names, sizes, strict=True))

    def formula(self, text, unit=1.0, own="a"):
        """The same for variables that have units, times its own unit."""
        length, size = self.length, self.sizes[own]
        units = self.sizes | dict.fromkeys("xyzr", length)
        units |= {"t": self.time, "u": size, "mu": self.energy / size}
        words = {name: f"({name}/{each})" for name, each in units.items()}
        words |= {"laplacian": f"{length**2}*laplacian", "grad": f"{length}*grad"}
        text = re.sub(r"\b[a-z]+\b", lambda word: words.get(word[0], word[0]), str(text))
        return f"{unit}*({text})"

    def applied_to(self, tables):
        tables, length, time, energy = deepcopy(tables), self.length, self.time, self.energy

        def scale(table, own="a", **units):
            for key in (each for each in units if table.get(each)):
                values = table[key] if isinstance(table[key], list) else [table[key]]
                scaled = [self.formula(each, units[key], own) for each in values]
                table[key] = scaled if isinstance(table[key], list) else scaled[0]

        for name, field in tables["fields"].items():
            size = self.sizes[name]
            mobility = size**2 / (energy * time)
            mobility *= length**2 if field["dynamics"] == "conserved" else 1
            scale(field, name, epsilon=length * energy**0.5 / size, mobility=mobility)
            scale(field, name, source=size / time, activity=energy / size)
            scale(field["initial"], formula=size)
        scale(tables["domain"], size=length)
        scale(tables["kernel"], delta=length)
        scale(tables["kernels"]["w"], formula=length ** -len(tables["domain"]["points"]))
        scale(tables["potential"], formula=energy)
        scale(tables["time"], end=time, step=time)
        size, wall = self.sizes["a"], tables.get("walls", {}).get("side", {})
        scale(wall, energy=energy * length, flux=size * length / time, value=size)
        scale(flow := tables.get("flow", {}), force=energy / length, velocity=length / time)
        scale(flow, viscosity=energy * time, friction=energy * time / length**2)
        return tables


def case_of(tables, folder):
    """The folder must hold the map as rock.npy."""
    data = {"tables.g": TABLE, "maps.rock.path": str(folder / "rock.npy")}
    return parnch.load_case(tables, data)


class Reference(DenseFlow):
    """Its fields are those in the cells of the domain."""

    def __init__(self, case, tables):
        super().__init__(case, {"g": table_with_slope})
        grid, rock = case.grid, rock_of(tables)
        self.shape = shape = Shape(grid, rock < (0.7 if case.domain.mask else 1))
        self.names["rock"] = rock[shape.inside][:, None]
        if grid.has_faces:
            laplacian = np.array([shape.laplacian(each) for each in np.eye(shape.size)])
            self.names |= {x: each[:, None] for x, each in zip("xyz", shape.places, strict=False)}
            self.names["laplacian"] = lambda f: laplacian @ f
            self.names["w"] = shape.weights(bell)
        in_the_box = dense.convolution(grid, lambda *x: bell(np.linalg.norm(x, axis=0)))
        self.whole_sum = in_the_box[0].sum()
        self.operator = -self.names["laplacian"](np.eye(shape.size))
        if case.kernel.type == "gaussian":
            j = shape.weights(gaussian(DELTA, grid.dimension), mirrors=case.kernel.walls != "cut")
            self.operator = np.diag(j.sum(axis=1)) - j
        self.wall = tables.get("walls", {}).get("side", {"where": "x"})
        self.at_wall = (self.names[self.wall["where"][0]] < SPACING) / SPACING

    def energy(self, fields, t):
        given = self.variables(fields, t)
        density = self.value(self.case.potential.formula, given)
        density = density + self.at_wall * self.value(self.wall.get("energy"), given)
        for u, field in zip(fields, self.case.each_field, strict=True):
            density = density + field.model.epsilon**2 * u * (self.operator @ u) / 2
        return self.case.grid.cell_volume * density.sum(axis=0)

    def transport(self, model, mu, given):
        shape = self.shape
        if not self.case.grid.has_faces or model.dynamics == "non-conserved":
            return super().transport(model, mu, given)
        if model.dynamics == "fixed-mean":
            m, mu = (self.value(model.mobility, given) + 0 * mu).ravel(), mu.ravel()
            constants = shape.pore_means(m * mu) / shape.pore_means(m)
            return (m * (constants[shape.pores()] - mu))[:, None]

        def flux(mu, u, a, rock):
            between = {"u": (u[1] + u[2]) / 2, "a": (a[1] + a[2]) / 2, "t": given["t"]}
            sides = [self.value(model.mobility, between | {"rock": each}) for each in rock[1:3]]
            return 2 / (1 / sides[0] + 1 / sides[1]) * (mu[1] - mu[2])

        arguments = mu, given["u"], given["a"], self.names["rock"]
        return shape.divergence(flux, *map(np.ravel, arguments))[:, None]

    def rate(self, t, flat):
        fields = flat.reshape(len(self.case.names), -1, 1)
        rates = super().rate(t, flat).reshape(fields.shape)
        rates[0] += self.at_wall * self.value(self.wall.get("flux"), self.variables(fields, t))
        if "value" in self.wall:
            behind = self.mu_of_reservoir(fields, t) - self.chemical_potentials(fields, t)[0]
            rates[0] += self.at_wall * 2 / SPACING * float(MOBILITIES[0]) * behind
        return rates.ravel()

    def mu_of_reservoir(self, fields, t):
        """That of a uniform state, in which the other field has its value in the cell."""
        uniform = copy(self)
        uniform.names = self.names | {
            "laplacian": lambda f: 0 * f,
            "convolve": lambda kernel, f: self.whole_sum * f,
        }
        uniform.operator = 0 * self.operator
        state = np.array([self.value(self.wall["value"], {"t": t}) + 0 * fields[0], *fields[1:]])
        return uniform.chemical_potentials(state, t)[0]


def bell(r):
    """This is the kernel w."""
    return np.exp(-((r / 0.7) ** 2)) / 2


def table_with_slope(u):
    """So that a step along the imaginary axis gives its derivative."""
    return TABLE(u.real) + (1j * u.imag * TABLE(u.real, 1) if np.iscomplexobj(u) else 0)


def error(seed, folder):
    """The largest of any field, as a share of how far that has moved."""
    tables = draw(seed)
    np.save(folder / "rock.npy", rock_of(tables))
    units = Units(seed, tables["fields"])
    reference = Reference(case_of(tables, folder), tables)
    case = case_of(units.applied_to(tables), folder)
    with parnch.Simulation(case, MPI.COMM_SELF) as simulation:
        start, end = (
            all_fields(simulation)[:, reference.shape.inside] / np.c_[list(units.sizes.values())]
            for _ in simulation.through([0, case.time.end])
        )
    exact = dense.trajectory(reference.rate, start, [0, END], (), 1e-8)[-1].reshape(end.shape)
    return (np.abs(end - exact).max(axis=1) / np.abs(exact - start).max(axis=1)).max()


def check_bits(seed, comm, folder, layout=None):
    """On a grid that several ranks can share, and at a usual tolerance."""
    tables = draw(seed, GRIDS[3])
    tables["time"] |= {"tolerance": 1e-4} if tables["time"]["tolerance"] else {"step": 1e-3}
    on_root(comm, lambda: np.save(folder / "rock.npy", rock_of(tables)))
    case = case_of(Units(seed, tables["fields"]).applied_to(tables), folder)
    check_resumes_on_one_rank(parnch.load_case(case, layout), comm, folder)


def main(first, last):
    warnings.simplefilter("ignore", parnch.ParnchWarning)  # The grids are coarse on purpose.
    abort_on_uncaught_exception()
    comm, failures = MPI.COMM_WORLD, 0
    for seed in range(first, last + 1):
        with tempfile.TemporaryDirectory() as own:
            folder = Path(comm.bcast(own))
            if comm.size == 1:
                print(f"{seed}: {(found := error(seed, folder)):.1e}", flush=True)
                failures += 0 if found < LIMIT else 1
                continue
            check_bits(seed, comm, folder, {"parallel.decomposition": ("slab", "pencil")[seed % 2]})
            on_root(comm, partial(print, f"{seed}: the same bits", flush=True))
    sys.exit(failures and f"{failures} cases are wrong.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
