"""What all figures share: size, labels and saving."""

import math
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from parnch.case.tables import case_tables
from parnch.storage.results import Run

DPI = 200
_SYMBOLS = {"epsilon": "ε", "delta": "δ", "kappa": "κ", "step": "τ", "points": "N"}


def single(width: float = 5.0, height: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure((width, height), layout="constrained")
    axes = figure.add_subplot()
    axes.tick_params(which="both", direction="in", top=True, right=True)
    return figure, axes


def panels(count: int, size: tuple[float, float], **options: Any) -> tuple[Figure, list[Any]]:
    """Rows of up to three panels, or four if that fills them better."""
    columns = count if count <= 4 else 4 if count % 4 == 0 and count % 3 else 3
    rows = math.ceil(count / columns)
    figure = Figure((size[0] * columns + 0.6, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1, **options) for i in range(count)]


def save(figure: Figure, path: Path, dpi: int = DPI) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Under a launcher, several processes may be drawing the same picture.
    own = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    figure.savefig(own, dpi=dpi)
    own.replace(path)
    return path


def run_labels(runs: Sequence[Run]) -> list[str]:
    """The keys in which runs differ; or, failing that, the names of their directories."""
    cases = [
        {
            (section, key): value
            for section, table in case_tables(run.case).items()
            if section not in ("output", "checkpoint", "parallel")
            for key, value in table.items()
            if key != "end"
        }
        for run in runs
    ]
    differing = [
        key
        for key in dict.fromkeys(key for case in cases for key in case)
        if len({repr(case[key]) for case in cases if key in case}) > 1
    ]
    labels = [
        ", ".join(
            _label(key[1], case[key]) for key in differing if key in case and _says(key, case)
        )
        for case in cases
    ]
    if len(set(labels)) < len(runs) or not all(0 < len(label) <= 40 for label in labels):
        labels = [run.path.resolve().name for run in runs]
    # Dollars would start mathematics, and a leading underscore would hide the entry.
    return [label.replace("$", r"\$").lstrip("_") for label in labels]


def _says(key: tuple[str, str], case: dict[tuple[str, str], Any]) -> bool:
    """A kernel's width names it well enough without its type."""
    return key != ("kernel", "type") or ("kernel", "delta") not in case


def _label(key: str, value: Any) -> str:
    text = f"{value:.3g}" if isinstance(value, float) else str(value)
    return text if key == "type" else f"{_SYMBOLS.get(key, key)} = {text}"
