"""Random coupled fields of very unequal speed and size, on grids from too coarse to fine.

Every run must be right, or say that it is not. The judge is SciPy's stiff solver on a fine grid,
which shares no code with parnch. To try the seeds from 0 to 299:

    python tests/random_contrasts.py 0 299
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.signal import resample

import parnch
from support import all_fields

SIZE, FINE = 24, 160  # The box is so many widths of an interface, and the judge has so many points.
RIGHT, VERY_RIGHT = 0.03, 0.005
_MOST_STEPS = 20_000  # A run that needs more is judged as far as it has come.
_DELTA = 0.8  # This is the width of the Gaussian kernel.


@dataclass
class Field:
    """Its formulas are in scaled fields {a}, {b} and {c}, which are all of the order of 1."""

    name: str
    size: float
    speed: float
    energy: float
    is_conserved: bool
    has_gradient: bool
    density: str
    start: str
    lifetime: float  # Its slow event takes about so long, at the speed 1.
    source: str = "0"


class Outcome(NamedTuple):
    error: float
    flags: list[str]
    reached: float  # This share of the run was judged.

    @property
    def verdict(self):
        if self.error <= VERY_RIGHT:
            return "very right"
        return "right" if self.error <= RIGHT else "wrong"


class Draw:
    def __init__(self, seed):
        self._rng = rng = np.random.default_rng(seed)
        self.length, self.duration = 10 ** rng.uniform(-3, 3, 2)
        self.points = int(rng.choice([16, 21, 24, 32, 40, 45, 64, 64, 81, 96]))
        self.is_local, self.scheme = rng.random() < 0.7, str(rng.choice(["etd2", "bdf"]))
        kinds = [self._front, self._drops, self._spinodal, self._solute]
        count = int(rng.choice([2, 2, 3]))
        self.fields = [kinds[rng.integers(4 if i else 3)]("abc"[i]) for i in range(count)]
        self.terms = [f"{each.energy!r}*({each.density})" for each in self.fields]
        for first, second in zip(self.fields, self.fields[1:], strict=False):
            self._couple(first, second)
            self._react(*rng.permutation([first, second]))
        self.lifetimes = sorted(each.lifetime / each.speed for each in self.fields)

    def case(self):
        scaled = {each.name: f"({each.name}/{each.size!r})" for each in self.fields}
        fields = {}
        for each in self.fields:
            rate, stiffness = each.speed / self.duration, each.energy / each.size**2
            start = each.start.format(x=f"(x/{self.length})")
            fields[each.name] = {
                "epsilon": self.length * stiffness**0.5 * each.has_gradient,
                "mobility": rate / stiffness * (self.length**2 if each.is_conserved else 1),
                "dynamics": "conserved" if each.is_conserved else "non-conserved",
                "initial": {"type": "formula", "formula": f"{each.size!r}*({start})"},
            }
            if each.source != "0":
                source = each.source.format(**scaled)
                fields[each.name]["source"] = f"{each.size / self.duration}*({source})"
        gaussian = {"type": "gaussian", "delta": _DELTA * self.length}
        return parnch.load_case(
            {
                "domain": {"points": [self.points], "size": SIZE * self.length},
                "kernel": {"type": "local"} if self.is_local else gaussian,
                "fields": fields,
                "potential": {"type": "formula", "formula": "+".join(self.terms).format(**scaled)},
                "time": {
                    "end": self.lifetimes[-1] * self.duration,
                    "step": 1e-4 * self.lifetimes[0] * self.duration,
                    "tolerance": 1e-4,
                    "scheme": self.scheme,
                },
            }
        )

    def reference(self):
        """The scaled fields as [field, point, time], as a function of the scaled times."""
        fields, x = self.fields, SIZE * (np.arange(FINE) / FINE - 0.5)
        k2 = (2 * np.pi * np.fft.rfftfreq(FINE, SIZE / FINE))[:, None] ** 2
        symbol = k2 if self.is_local else -4 * np.expm1(-k2 * _DELTA**2 / 4) / _DELTA**2
        slopes = [
            _function([term for term in self.terms if f"{{{each.name}}}" in term])
            for each in fields
        ]
        sources = [_function([each.source]) for each in fields]

        def apply(factor, v):
            return np.fft.irfft(factor * np.fft.rfft(v, axis=0), FINE, axis=0)

        def rate(t, flat):
            v, rates = flat.reshape(len(fields), FINE, -1), []
            for i, each in enumerate(fields):
                shifted = [*v[:i], v[i] + 1e-30j, *v[i + 1 :]]  # F' comes from a complex step.
                mu = slopes[i](*shifted).imag * 1e30 / each.energy
                mu += each.has_gradient * apply(symbol, v[i])
                flow = apply(k2, mu) if each.is_conserved else mu
                rates.append(sources[i](*v) - each.speed * flow)
            return np.reshape(rates, flat.shape)

        def jacobian(t, flat):
            steps = 1e-5 * np.eye(len(flat))
            return (rate(t, flat[:, None] + steps) - rate(t, flat[:, None] - steps)) / 2e-5

        start = np.ravel([_function([each.start])(x=x) for each in fields])
        span = (0, 1.2 * self.lifetimes[-1])
        found = solve_ivp(
            rate, span, start, "BDF", dense_output=True, jac=jacobian, rtol=1e-8, atol=1e-9
        )
        assert found.success
        return lambda times: found.sol(times).reshape(len(fields), FINE, -1)

    def _field(self, name, *rest):
        return Field(name, *(10 ** self._rng.uniform(-3, 3, 3)).tolist(), *rest)

    def _front(self, name):
        """A domain that a tilt of the wells drives to grow or to vanish."""
        rng, v = self._rng, f"{{{name}}}"
        tilt = float(rng.choice([-1, 1]) * 10 ** rng.uniform(-4, -1))
        density = f"({v}**2 - 1)**2/4 - {tilt}*({v} - {v}**3/3)"
        start = f"tanh(3*(cos(2*pi*{{x}}/{SIZE} + {rng.uniform(0, 6)}) + {rng.uniform(-0.1, 0.1)}))"
        return self._field(name, False, True, density, start, rng.uniform(1, 4) / abs(tilt))

    def _drops(self, name):
        """Two drops, of which the larger feeds on the smaller."""
        rng, wave = self._rng, f"2*pi*{{x}}/{SIZE}"
        start = f"tanh(2*cos(2*{wave}) + {rng.uniform(0.3, 0.9)}*sin({wave} + 1) - 0.6)"
        return self._field(name, True, True, f"({{{name}}}**2 - 1)**2/4", start, 3000)

    def _spinodal(self, name):
        """Two faint waves that grow."""
        rng, wave = self._rng, f"2*pi*{{x}}/{SIZE}"
        start = f"{rng.uniform(-0.3, 0.3)} + {10 ** rng.uniform(-4, -1)}*"
        start += f"(cos(2*{wave}) + 0.5*sin({wave} + {rng.uniform(0, 6)}))"
        return self._field(name, True, True, f"({{{name}}}**2 - 1)**2/4", start, 200)

    def _solute(self, name):
        start = f"1 + 0.5*cos(2*pi*{{x}}/{SIZE} + {self._rng.uniform(0, 6)})"
        return self._field(name, True, False, f"{{{name}}}**2/2", start, 30)

    def _couple(self, first, second):
        rng, a, b = self._rng, f"{{{first.name}}}", f"{{{second.name}}}"
        strength = float(rng.choice([-1, 1]) * 10 ** rng.uniform(-5, -0.8))
        shapes = [f"{a}*{b}", f"{b}*({a} - {a}**3/3)", f"{b}*({a}**2 - 1)**2/4"]
        self.terms.append(f"{strength * min(first.energy, second.energy)}*{rng.choice(shapes)}")

    def _react(self, own, other):
        """One field is made or used up within its lifetime, at a rate that the other sets."""
        rng, v, w = self._rng, f"{{{own.name}}}", f"{{{other.name}}}"
        if rng.random() < 0.5:
            rate = rng.uniform(0.05, 0.5) * own.speed / own.lifetime
            shapes = [f"0.3*{w} - {v}", f"-{v}*(1 + {w}**2)/2", f"0.2*{w}**2 - {v}/(2 + {v})"]
            own.source += f" + {rate}*({rng.choice(shapes)})"


def _function(terms):
    """Of a sum of the formulas above, which are Python too."""
    body = "+".join(terms).format(a="a", b="b", c="c", x="x")
    return eval(f"lambda a=0, b=0, c=0, x=0: {body}", vars(np).copy())


def outcome(seed):
    """The error is the least share e for which each field is within e at a time within e.

    A field's error is an RMS, and is set against the RMS of its variation over the whole run.
    """
    draw, states = Draw(seed), {}
    times = np.unique(np.outer(draw.lifetimes, [0.1, 0.2, 0.4, 0.7, 1]))
    sizes = np.array([[each.size] for each in draw.fields])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with parnch.Simulation(draw.case(), MPI.COMM_SELF) as simulation:
                for time in times:
                    if not _reaches(simulation, time * draw.duration):
                        break
                    states[simulation.time / draw.duration] = all_fields(simulation) / sizes
        except parnch.ParnchError as error:
            warnings.warn(f"stopped: {error}", parnch.ParnchWarning, stacklevel=1)
    exact, error = draw.reference(), 0.0
    variations = exact(np.r_[0, times]).std(axis=(1, 2))
    shifts = np.linspace(-2 * RIGHT, 2 * RIGHT, 241)
    for time, state in states.items():
        misses = exact(time * (1 + shifts)) - resample(state, FINE, axis=1)[:, :, None]
        shares = np.sqrt((misses**2).mean(axis=1)) / variations[:, None]
        error = max(error, np.maximum(shares, abs(shifts)).min(axis=1).max())
    # That a run is slow says nothing of its error.
    flags = [text for each in caught if "hardly move" not in (text := str(each.message))]
    return Outcome(error, flags, len(states) / len(times))


def _reaches(simulation, time):
    """Single steps are taken until the time is near, so that a run that crawls can be left."""
    step = 0.0
    while simulation.time + 40 * step < time:
        if simulation.step > _MOST_STEPS:
            return False
        before = simulation.time
        simulation.advance(steps=1)
        step = simulation.time - before
    simulation.advance(max(time, simulation.time))
    return True


if __name__ == "__main__":
    verdicts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        each = outcome(seed)
        verdicts[each.verdict, "flagged" if each.flags else "silent"] += 1
        print(seed, each.verdict, f"{each.error:.4f}", f"{each.reached:.0%}", *each.flags[:1])
    for (verdict, kind), count in sorted(verdicts.items()):
        print(f"{count} {verdict} and {kind}")
    very_right = verdicts["very right", "flagged"] + verdicts["very right", "silent"]
    sys.exit(verdicts["wrong", "silent"] > 0 or 20 * verdicts["very right", "flagged"] > very_right)
