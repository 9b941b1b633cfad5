"""Calling a user's formula or Python function on arrays."""

import numpy as np

from parnch.errors import InputError
from parnch.parameters import Function, Reals


def sample(function: Function, *arguments: Reals) -> Reals:
    """The function's values, in the arguments' common shape. They need not be finite."""
    shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
    with np.errstate(all="ignore"):
        values = np.asarray(function(*arguments))
    if values.dtype.kind not in "biuf":
        raise InputError(f"{function} returned {values.dtype} values. It must return real numbers.")
    try:
        return np.broadcast_to(values.astype(float, copy=False), shape)
    except ValueError:
        raise InputError(
            f"{function} returned the shape {values.shape} for arguments of shape {shape}. "
            "It is called on blocks of the grid, so it must work element by element."
        ) from None
