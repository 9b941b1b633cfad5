"""Anderson's acceleration: the mixture of the last few iterates whose defect is least."""

import math
from collections.abc import Sequence
from operator import mul

_INDEPENDENT = 1e-8  # A difference of defects that lies among the others within this is left out.


class Anderson:
    """It knows the defects only by their products, of which it keeps those of a `window`.

    Plain Python arithmetic gives the same bits on every rank.
    """

    def __init__(self, window: int) -> None:
        self._window = window
        self._products: list[list[float]] = []
        """Row i has those of defect i with itself and with each older one. The newest is first."""

    def weights(self, products: Sequence[float]) -> list[float]:
        """The c that makes d + Σ cᵢ(dᵢ − d) least, for a new defect d and the earlier ones dᵢ.

        The `products` are those of d with itself and then with each dᵢ, the newest first.
        """
        earlier, (own, *mixed) = self._products[: self._window], products
        self._products = [list(products), *earlier]
        # This is Cholesky's method on the normal equations, for one difference after another.
        used: list[int] = []
        factor: list[list[float]] = []
        reduced: list[float] = []
        for i in range(len(earlier)):
            row: list[float] = []
            for j, other in zip(used, factor, strict=True):
                entry = (own - mixed[j]) + (earlier[j][i - j] - mixed[i])
                row.append((entry - sum(map(mul, row, other))) / other[-1])
            square = (own - mixed[i]) + (earlier[i][0] - mixed[i])
            rest = square - sum(map(mul, row, row))
            if _INDEPENDENT * max(square, own) < rest < math.inf:
                reduced.append((own - mixed[i] - sum(map(mul, row, reduced))) / math.sqrt(rest))
                factor.append([*row, math.sqrt(rest)])
                used.append(i)
        weights = [0.0] * len(earlier)
        for i, row in zip(reversed(used), reversed(factor), strict=True):
            weights[i] = reduced.pop() / row[-1]
            reduced = [each - weights[i] * entry for each, entry in zip(reduced, row, strict=False)]
        return weights
