"""What a pass over the points takes from the pores of a mask, and what it finds of them."""

from collections.abc import Mapping

import numpy as np

from parnch.expressions import Expression, Name, evaluate, symbol
from parnch.expressions.quantities import PerPore, is_setting
from parnch.expressions.tree import in_order, substitute_in_all
from parnch.grid.pores import Pores
from parnch.parameters import Reals
from parnch.planning.plan import InTile, PoreMean
from parnch.vector import Callee, Integer, Memory, Routine, Table, routine


class PoreWork:
    """A part of a formula that is one number in each pore is worked out once for that pore."""

    def __init__(self, results: Mapping[Name, Expression], pores: Pores) -> None:
        self._pores, trees = pores, list(results.values())
        nodes = in_order(trees, lambda node: not _is_per_pore(node))
        self._parts = {node: np.zeros(pores.count + 1) for node in nodes if _is_per_pore(node)}
        self._sums = {name: pores.new_sums() for name in results if isinstance(name, PoreMean)}
        names = {node: InTile(number) for number, node in enumerate(self._parts)}
        trees = substitute_in_all(trees, {node: symbol(name) for node, name in names.items()})
        self.results = dict(zip(results, trees, strict=True))
        """Those of the pass, which read those parts from some of the `tiles`."""
        self.tiles: dict[Name, np.ndarray] = {
            name: pores.new_tile() for name in (*names.values(), *self._sums)
        }

    def around(self, work: Routine, length: int) -> Routine:
        """The loop of the pass, with the spreading and the summing for each tile."""
        if not (tiles := self.tiles):
            return work
        parts = zip(self._parts.values(), tiles.values(), strict=False)
        summing = (self._pores.summing(tiles[name], sums) for name, sums in self._sums.items())
        return _around(
            work.vectors,
            before=tuple(Callee.given(self._pores.spreading(*each)) for each in parts),
            work=Callee.given(work),
            after=tuple(map(Callee.given, summing)),
            length=Integer.given(length),
        )

    def prepare(self, known: Mapping[Name, float | Reals]) -> None:
        """Before the pass."""
        for tree, values in self._parts.items():
            values[:] = evaluate(tree, known)

    def means(self) -> dict[Name, Reals]:
        """After it. Collective."""
        found = self._pores.means(list(self._sums.values())) if self._sums else ()
        return dict(zip(self._sums, found, strict=True))


def _is_per_pore(tree: Expression) -> bool:
    others = [name for name in tree.names if not is_setting(name)]
    return bool(others) and all(isinstance(name, PerPore | PoreMean) for name in others)


@routine
def _around(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    before: tuple[Callee, ...],
    work: Callee,
    after: tuple[Callee, ...],
    length: Integer,
) -> None:
    for i in count.range():
        for each in before:
            each(first + i)
        work(tiles + i * length * tiles.lanes, offsets, first + i, 1)
        for each in after:
            each(first + i)
