"""Whether a field has gone where a real power of it, such as u^2.5, has no value."""

from collections.abc import Iterator

import numpy as np

from parnch.execution.ranges import Ranges
from parnch.expressions import evaluate
from parnch.problem.problem import Problem

_NEGATIVE = 0.01  # A base may ring below zero by this share of its largest size.
_SAMPLES = 33


def negative_bases(problem: Problem, ranges: Ranges) -> Iterator[str]:
    """A clause for each such formula. Each field runs through its range, with the others midway."""
    if not any(formula.amounts for formula in problem.formulas.values()):
        return
    through = {
        name: np.linspace(low, high, _SAMPLES)
        for name, (low, high) in zip(problem.names, ranges, strict=False)
    }
    middles = {name: values[_SAMPLES // 2] for name, values in through.items()}
    for key, formula in problem.formulas.items():
        for base in formula.amounts:
            for name in (each for each in problem.names if each in base.names):
                values = evaluate(base, middles | {name: through[name]})
                if values.min() < -_NEGATIVE * np.abs(values).max():
                    reached = through[name][values.argmin()]
                    yield f"{key} = {formula.function} has no value at {name} = {reached:.4g}"
