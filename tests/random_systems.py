"""Random cases with coupled fields, each with its equations as dense matrices.

The equations are written from docs/models.md, and share no code with parnch.
"""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

import dense
import parnch
from support import gaussian

POINTS = [[21], [16], [7, 5], [6, 5], [5, 3, 3]]
KERNELS = [
    {"type": "local"},
    {"type": "gaussian", "delta": 0.5},
    {"type": "gaussian", "delta": 0.7},
]
DYNAMICS = ["conserved", "conserved", "non-conserved", "fixed-mean"]
CRYSTAL = {"c11": 2.5, "c12": 1.5, "c44": 1.0}


def elastic_energy(n, c11, c12, c44):
    """B for a unit vector, from the acoustic tensor."""
    acoustic = (c12 + c44) * np.outer(n, n)
    np.fill_diagonal(acoustic, c44 + (c11 - c44) * n**2)
    stress = c11 + (len(n) - 1) * c12
    return len(n) * stress - stress**2 * n @ np.linalg.solve(acoustic, n)


def elastic_operator(grid, crystal):
    """The matrix that multiplies each cosine or wave by its B."""
    bases, waves = [], []
    for n, size, wall in zip(grid.points, grid.size, grid.walls, strict=True):
        k = np.pi * np.arange(n) / size if wall else 2 * np.pi * np.fft.fftfreq(n, size / n)
        phases = np.outer((np.arange(n) + wall / 2) * size / n, k)
        bases.append(np.cos(phases) if wall else np.exp(1j * phases))
        waves.append(k)
    basis = bases[0]
    for each in bases[1:]:
        basis = np.kron(each, basis)
    vectors = np.array([each.ravel() for each in np.meshgrid(*waves[::-1], indexing="ij")]).T
    symbol = [elastic_energy(k / np.linalg.norm(k), **crystal) if k.any() else 0 for k in vectors]
    return (basis * symbol @ np.linalg.inv(basis)).real


@dataclass
class System:
    """The tables of a case, and the same model as functions of the flat fields u[field, point]."""

    tables: dict
    density: object = None
    logarithms: list = field(default_factory=list)  # Each is θ, with ∇p and p at u = 0.
    mobility: object = None
    is_degenerate: bool = False
    sources: dict = field(default_factory=dict)
    activities: dict = field(default_factory=dict)

    def case(self, changes=None):
        return parnch.load_case(self.tables, changes)

    def build(self, case):
        """The matrices on the grid of a case."""
        self.grid = grid = case.grid
        self.firsts, self.laplacian = dense.derivatives(grid)
        self.x = dense.coordinates(grid)[0]
        fields, names = self.tables["fields"], list(self.tables["fields"])
        terms = [
            (i, i, each["epsilon"] ** 2, each["kernel"]) for i, each in enumerate(fields.values())
        ]
        for a, row in self.tables.get("couplings", {}).items():
            for b, each in row.items():
                if "gradient" in each:
                    terms.append((names.index(a), names.index(b), each["gradient"], each["kernel"]))
        self.operator = np.zeros((len(names), len(names), grid.count, grid.count))
        for i, j, size, kernel in terms:
            self.operator[i, j] = self.operator[j, i] = size * self._nonlocal(kernel)
        if "elasticity" in self.tables:
            misfits = [each.get("misfit", 0) for each in fields.values()]
            strain = elastic_operator(grid, self.tables["elasticity"])
            self.operator += np.multiply.outer(np.outer(misfits, misfits), strain)
        return self

    def energy(self, t, u):
        entropy = sum(theta * p * np.log(p) for theta, _, p in self._fractions(u))
        quadratic = np.einsum("ip,ijpq,jq", u, self.operator, u) / 2
        return self.grid.cell_volume * (np.sum(self.density(u, self.x, t) + entropy) + quadratic)

    def mu(self, t, u, *, with_logarithms=True):
        """F is differentiated by a complex step."""
        steps = 1e-30j * np.eye(len(u))[:, :, None]
        mu = np.array([self.density(u + step, self.x, t).imag * 1e30 for step in steps])
        mu += np.einsum("ijpq,jq->ip", self.operator, u)
        for theta, gradient, p in self._fractions(u) if with_logarithms else ():
            mu += theta * np.outer(gradient, np.log(p) + 1)
        for i, activity in self.activities.items():
            mu[i] += activity(u, self.x, t)
        return mu

    def rate(self, t, flat):
        u = flat.reshape(-1, self.grid.count)
        mu, m = self.mu(t, u, with_logarithms=not self.is_degenerate), self.mobility(u)
        rates = np.zeros(u.shape)
        for i, each in enumerate(self.tables["fields"].values()):
            if each["dynamics"] == "conserved":
                rates[i] = sum(self._divergence(m[i][j], mu[j]) for j in range(len(u)))
                for theta, gradient, p in self._fractions(u) if self.is_degenerate else ():
                    rates[i] += self._divergence(theta * np.dot(gradient, m[i]) / p, p)
                continue
            for entry, own in zip(m[i], mu, strict=True):
                weights = np.broadcast_to(entry, own.shape)
                has_mean = each["dynamics"] == "fixed-mean" and weights.any()
                rates[i] -= weights * (own - (np.average(own, weights=weights) if has_mean else 0))
        for i, source in self.sources.items():
            rates[i] += source(u, self.x, t)
        return rates.ravel()

    def _divergence(self, factor, f):
        """A factor that varies comes only on grids without a Nyquist mode."""
        if np.ndim(factor) == 0:
            return factor * self.laplacian @ f
        return -sum(d.T @ (factor * (d @ f)) for d in self.firsts)

    def _fractions(self, u):
        return [
            (theta, slope, np.dot(slope, u) + offset) for theta, slope, offset in self.logarithms
        ]

    def _nonlocal(self, kernel):
        if kernel["type"] == "local":
            return -self.laplacian
        j = gaussian(kernel["delta"], self.grid.dimension)
        return dense.nonlocal_operator(
            self.grid,
            lambda *gaps: j(np.sqrt(sum(each**2 for each in gaps))),
            kernel.get("walls") == "cut",
        )


def random_system(seed):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    points, count = pick(POINTS), int(rng.integers(2, 5))
    walls = [bool(rng.random() < 0.4) for _ in points]
    names, is_mixture = "abcd"[:count], rng.random() < 0.45
    shared, dynamics = pick(KERNELS), pick(DYNAMICS)
    fields = {}
    for name in names:
        kernel = dict(shared if rng.random() < 0.7 else pick(KERNELS))
        if any(walls) and kernel["type"] != "local" and rng.random() < 0.25:
            kernel["walls"] = "cut"
        mean, amplitude = (
            (0.8 / (count + 1), 0.25 / (count + 1)) if is_mixture else (rng.uniform(-0.3, 0.3), 0.4)
        )
        fields[name] = {
            "epsilon": rng.uniform(0.25, 0.45),
            "kernel": kernel,
            "dynamics": dynamics if is_mixture or rng.random() < 0.6 else pick(DYNAMICS),
            "initial": {"mean": mean, "amplitude": amplitude, "seed": seed},
        }
    system = System(
        {
            "domain": {
                "points": points,
                "size": [0.42 * n for n in points],
                "boundary": ["no-flux" if wall else "periodic" for wall in walls],
            },
            "fields": fields,
            "couplings": {a: {} for a in names},
            "time": {"end": 0.3, "step": 1e-4},
        }
    )
    (_add_mixture if is_mixture else _add_polynomial)(system, rng)
    _add_gradients(system, rng)
    _add_mobility(
        system, rng, may_vary=all(wall or n % 2 for n, wall in zip(points, walls, strict=True))
    )
    _add_driving(system, rng)
    return system


def _add_mixture(system, rng):
    count = len(system.tables["fields"])
    chi = np.triu(rng.uniform(1, 3, (count + 1, count + 1)), 1)
    sizes = rng.choice([1, 1, 1.5], count + 1)
    system.tables["potential"] = {"type": "mixture", "chi": chi + chi.T, "sizes": sizes}
    slopes = [*np.eye(count), -np.ones(count)]
    system.logarithms = [
        (1 / n, slope, float(slope.sum() < 0)) for n, slope in zip(sizes, slopes, strict=True)
    ]

    def density(u, x, t):
        p = np.vstack([u, 1 - u.sum(axis=0)])
        return np.einsum("ip,ij,jp->p", p, chi, p)

    system.density = density


def _add_polynomial(system, rng):
    """The last field may be a solute that only diffuses."""
    *names, last = system.tables["fields"]
    is_solute, (c, d, ramp) = (
        rng.random() < 0.3,
        rng.uniform(-0.5, 0.5, 3).round(3) * [1, 1, rng.random() < 0.3],
    )
    terms = [f"({name}^2 - 1)^2/4" for name in names] + [
        f"{last}^2" if is_solute else f"({last}^2 - 1)^2/4"
    ]
    terms += [f"{c}*a*{last}", f"{abs(d)}*a^2*b^2", f"{ramp}*a*t*cos(x)"]
    system.tables["potential"] = {"type": "formula", "formula": " + ".join(terms)}
    if is_solute:
        system.tables["fields"][last]["epsilon"] = 0

    def density(u, x, t):
        own = (u**2 - 1) ** 2 / 4
        own[-1] = u[-1] ** 2 if is_solute else own[-1]
        return (
            own.sum(axis=0)
            + c * u[0] * u[-1]
            + abs(d) * (u[0] * u[1]) ** 2
            + ramp * u[0] * t * np.cos(x)
        )

    system.density = density


def _add_gradients(system, rng):
    fields = system.tables["fields"]
    for a, b in combinations(fields, 2):
        if rng.random() < 0.6 and fields[b]["epsilon"]:
            is_same = fields[a]["kernel"] == fields[b]["kernel"]
            share = rng.uniform(-0.9, 0.9) / (len(fields) - 1) * (1 if is_same else 0.4)
            kernel = fields[a]["kernel"] if is_same else KERNELS[2]
            gradient = share * fields[a]["epsilon"] * fields[b]["epsilon"]
            system.tables["couplings"][b][a] = {"gradient": gradient, "kernel": kernel}
    if rng.random() < 0.3:
        system.tables["elasticity"] = CRYSTAL
        for each in fields.values():
            each["misfit"] = rng.uniform(-0.4, 0.4)


def _add_mobility(system, rng, *, may_vary):
    fields, names = system.tables["fields"], list(system.tables["fields"])
    dynamics = [each["dynamics"] for each in fields.values()]
    if may_vary and system.logarithms and dynamics[0] != "fixed-mean" and rng.random() < 0.7:
        for each in fields.values():
            each["mobility"] = "2*mixture"
        system.is_degenerate = dynamics[0] == "conserved"
        system.mobility = lambda u: 2 * u[:, None] * (np.eye(len(u))[:, :, None] - u)
        return
    own, varies = rng.uniform(0.5, 2, len(names)), may_vary & (rng.random(len(names)) < 0.4)
    cross = {}
    for i, name in enumerate(names):
        fields[name]["mobility"] = f"{own[i]}*(1 + u^2/2)" if varies[i] else own[i]
    for i, j in combinations(range(len(names)), 2):
        is_fixed = dynamics[i] == "fixed-mean"
        if dynamics[i] == dynamics[j] and rng.random() < 0.6 and not (is_fixed and varies.any()):
            size = rng.uniform(-0.9, 0.9) * np.sqrt(own[i] * own[j]) / (len(names) - 1)
            cross[i, j] = size, may_vary and not is_fixed and rng.random() < 0.3
            table = system.tables["couplings"][names[j]].setdefault(names[i], {})
            table["mobility"] = f"{size}/(1 + {names[i]}^2)" if cross[i, j][1] else size

    def mobility(u):
        m = [[0.0] * len(u) for _ in u]
        for i, each in enumerate(u):
            m[i][i] = own[i] * (1 + each**2 / 2) if varies[i] else own[i]
        for (i, j), (size, is_formula) in cross.items():
            m[i][j] = m[j][i] = size / (1 + u[i] ** 2) if is_formula else size
        return m

    system.mobility = mobility


def _add_driving(system, rng):
    fields = system.tables["fields"]
    if rng.random() < 0.35:
        fields["a"]["source"], fields["b"]["source"] = "0.5*(b - u)", "0.5*a*b*sin(x - 3*t)"
        system.sources[0] = lambda u, x, t: 0.5 * (u[1] - u[0])
        system.sources[1] = lambda u, x, t: 0.5 * u[0] * u[1] * np.sin(x - 3 * t)
    if rng.random() < 0.35:
        fields["a"]["activity"], fields["b"]["activity"] = "-0.7*b", "0.7*a + 0.2*u*a"
        system.activities[0] = lambda u, x, t: -0.7 * u[1]
        system.activities[1] = lambda u, x, t: 0.7 * u[0] + 0.2 * u[1] * u[0]
