"""Mathematics as trees, which can be evaluated on arrays, differentiated, planned and compiled."""

from parnch.expressions.calculus import derivative
from parnch.expressions.tree import Expression, Name, apply, evaluate, substitute, symbol, where

__all__ = ["Expression", "Name", "apply", "derivative", "evaluate", "substitute", "symbol", "where"]
