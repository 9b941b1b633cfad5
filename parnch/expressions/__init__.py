"""Formulas as trees, which can be evaluated on arrays, differentiated, and compiled."""

from parnch.expressions.calculus import derivative
from parnch.expressions.tree import Expression, apply, evaluate, symbol, where

__all__ = ["Expression", "apply", "derivative", "evaluate", "symbol", "where"]
