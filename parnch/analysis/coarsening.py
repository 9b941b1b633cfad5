"""Power laws of the energy and the length scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parnch.analysis.ensembles import ensembles, labels
from parnch.errors import InputError
from parnch.parameters import Reals
from parnch.storage.results import Run

Window = tuple[float, float]
SAMPLES = 100
SEPARATED = 0.75  # of the gap between the phases
SETTLING = 3  # the bulk goes on filling until about this many times the time of separation
SHORTEST = 2  # the least ratio of a default window's ends


@dataclass(frozen=True)
class PowerLaw:
    """y = prefactor · t^exponent."""

    exponent: float
    prefactor: float

    def __call__(self, time: Reals) -> Reals:
        return self.prefactor * time**self.exponent


def default_window(runs: Sequence[Run]) -> Window:
    """The last two decades that all the runs cover, or as much of them as is coarsening."""
    end = min(_span(run)[1] for run in runs)
    first, times = end / 100, list(map(separation_time, runs))
    if all(time is None for time in times):
        raise InputError(
            f"the field of {runs[0].label} has not separated into two phases, so there is no "
            "coarsening to fit. Run it for longer, or check the initial field and the kernel."
        )
    for run, separated in zip(runs, times, strict=True):
        if separated is None:
            continue
        first = max(first, SETTLING * separated, _span(run)[0])
        if first * SHORTEST > end:
            raise InputError(
                f"{run.label} separated at t = {separated:.3g}, so coarsening has hardly begun by "
                f"t = {end:g}. Run it for longer, or choose the times with --window."
            )
    return first, end


def separation_time(run: Run) -> float | None:
    """From when on u spans most of the gap between the phases; None if it never comes to.

    A run that was separated from its first row on has the time 0.
    """
    table, (low, high) = run.diagnostics, run.phases
    apart = table["u_max"] - table["u_min"] >= SEPARATED * (high - low)
    if not apart.any() or low == high:
        return None
    last = np.flatnonzero(apart)[-1]
    mixed = np.flatnonzero(~apart[:last])
    if len(mixed):
        return float(table["time"][mixed[-1] + 1])
    return 0.0 if apart[-1] else None  # strong noise that died away


def window_warnings(runs: Sequence[Run], window: Window) -> list[str]:
    """Warnings about fits that would not be of coarsening."""
    found = []
    for run in runs:
        if (separated := separation_time(run)) is None:
            found.append(f"{run.label} never separated, so it follows no law of coarsening.")
        elif window[0] < separated:
            found.append(
                f"{run.label} separated only at t = {separated:.3g}, so its fit mixes growth with "
                f"coarsening. Start the window at t = {SETTLING * separated:.3g} or later."
            )
    return found


def fit(run: Run, column: str, window: Window) -> PowerLaw:
    """Least squares in log-log on log-spaced samples, so that the row spacing has no say."""
    first, last = _span(run)
    if not first * (1 - 1e-9) <= window[0] < window[1] <= last * (1 + 1e-9):
        raise InputError(
            f"the window t = {window[0]:g} to {window[1]:g} is not within the rows of {run.path}, "
            f"which cover t = {first:g} to {last:g}. Choose another --window."
        )
    time, values = run.diagnostics["time"], run.diagnostics[column]
    log_time = np.log(np.geomspace(*window, SAMPLES))
    with np.errstate(all="ignore"):
        log_values = np.interp(log_time, np.log(time[time > 0]), np.log(values[time > 0]))
    if not np.isfinite(log_values).all():
        return PowerLaw(np.nan, np.nan)
    slope, intercept = np.polyfit(log_time, log_values, 1)
    return PowerLaw(float(slope), float(np.exp(intercept)))


def fit_table(runs: Sequence[Run], window: Window, *, chosen: bool) -> list[dict[str, str | float]]:
    """A row for each run; and a mean and a standard deviation for runs that differ only in seed.

    A run that never separated is fitted only over a window that the user has `chosen`.
    """
    names = ("energy_exponent", "energy_prefactor", "length_exponent", "length_prefactor")
    rows: list[dict[str, str | float]] = []
    groups = ensembles(runs)
    for group, label in zip(groups, labels(groups), strict=True):
        laws = [(fit(run, "energy", window), fit(run, "length_scale", window)) for run in group]
        values = np.array([[e.exponent, e.prefactor, s.exponent, s.prefactor] for e, s in laws])
        values[[not chosen and separation_time(run) is None for run in group]] = np.nan
        entries = [(run.label, row) for run, row in zip(group, values, strict=True)]
        if len(group) > 1:
            which = f", {label}" if len(groups) > 1 else ""
            entries.append((f"mean of {len(group)} seeds{which}", values.mean(axis=0)))
            entries.append((f"standard deviation{which}", values.std(axis=0, ddof=1)))
        rows += [
            {"run": name, **dict(zip(names, row.tolist(), strict=True))} for name, row in entries
        ]
    return rows


def _span(run: Run) -> Window:
    time = run.diagnostics["time"]
    if np.count_nonzero(time) < 2:
        raise InputError(
            f"{run.path} has too few diagnostics rows to fit. Let it run, or record more with "
            "output.diagnostics."
        )
    return float(time[time > 0][0]), float(time[-1])
