"""What a case asks to be worked out from its fields, and the columns that its diagnostics have."""

from collections.abc import Iterable, Mapping, Sequence

from parnch.case.formula import Formula
from parnch.case.spelling import plain, sentence
from parnch.case.values import show
from parnch.errors import InputError
from parnch.expressions import Expression
from parnch.expressions.tree import in_order
from parnch.parameters import Function, Named

FIGURES = {"mean": "mean", "u_min": "min", "u_max": "max", "length_scale": "length_scale"}
"""The names of the columns for u, and how they end for a field that has a name."""

OF_FLOW = "max_speed", "dissipation"

_COMPARISONS = "less", "less_equal", "greater", "greater_equal"


class DerivedQuantities(Named[Function]):
    """The formulas of [output.averages] or of [output.fields], by their names."""


def figure_names(fields: Sequence[str]) -> list[str]:
    """Those of the columns for some fields. With none, they are for u."""
    return [f"{name}_{end}" for name in fields for end in FIGURES.values()] or list(FIGURES)


def further_columns(averages: Iterable[str], *, has_flow: bool) -> list[str]:
    """The names of those after the fields' own."""
    return [*(OF_FLOW if has_flow else ()), *averages]


def column_names(fields: Sequence[str], averages: Sequence[str] = ()) -> list[str]:
    """Those of diagnostics.csv."""
    return ["step", "time", "dt", "energy", *figure_names(fields), *averages, "wall_time"]


def stop_condition(
    text: str, columns: Sequence[str], parameters: Mapping[str, Expression]
) -> Formula:
    """It takes the cells of a row. The wall time is no part of it, since runs must repeat."""
    try:
        formula = Formula(text, tuple(map(plain, columns[:-1])), parameters)
        if not any(node.operation in _COMPARISONS for node in in_order([formula.tree])):
            raise ValueError(f'compares no column. Write a condition such as "{columns[6]} > 0.5"')
    except ValueError as error:
        raise InputError(sentence(f"time.stop = {show(text)} {error}")) from None
    return formula
