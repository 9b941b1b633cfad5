"""A tree as a user would write it."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from parnch.expressions.operators import Nonlocal, axis_of, squared_wavenumber
from parnch.expressions.quantities import K2, MapAt
from parnch.expressions.splines import Spline
from parnch.expressions.tidying import tidied
from parnch.expressions.tree import ZERO, Expression, Name, in_order

_COMPARISON, _SUM, _PRODUCT, _POWER, _WHOLE = range(5)  # Each binds more tightly than the last.
_INFIX = {
    "less": (" < ", _COMPARISON),
    "less_equal": (" <= ", _COMPARISON),
    "greater": (" > ", _COMPARISON),
    "greater_equal": (" >= ", _COMPARISON),
    "add": (" + ", _SUM),
    "subtract": (" - ", _SUM),
    "multiply": ("*", _PRODUCT),
    "vanishing_product": ("*", _PRODUCT),
    "divide": ("/", _PRODUCT),
    "remainder": (" % ", _PRODUCT),
    "power": ("^", _POWER),
}
_SLOPE = r"diff\((\w+), {}\)"  # Components that differ only in these are shown as one gradient.
_SHORT_NAMES = {"absolute": "abs", "minimum": "min", "maximum": "max", "arctan2": "atan2"}


class _Text(NamedTuple):
    text: str
    binding: int = _WHOLE

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def as_text(tree: Expression, names: Mapping[Name, str], longest: int) -> str:
    """`names` are for the symbols that are no plain variables, and for the tables."""
    tree, texts = tidied(tree), dict[Expression, _Text]()
    for node in in_order([tree]):
        text, binding = _of_node(node, texts, names)
        texts[node] = _Text(text if len(text) <= longest else f"{text[: longest - 4]} ...", binding)
    return texts[tree].text


def _of_node(
    node: Expression, texts: Mapping[Expression, _Text], names: Mapping[Name, str]
) -> _Text:
    operation, operands = node.operation, [texts[each] for each in node.operands]
    if not node.names:
        return _Text(f"{node.number:.6g}", _WHOLE if node.number >= 0 else _PRODUCT)
    if not operands:
        return _Text(names.get(node.value, str(node.value)))
    if isinstance(operation, MapAt):
        return _Text(operation.name)
    if isinstance(operation, Nonlocal):
        return _Text(_of_operator(node, texts))
    if operation == "negative" or (operation == "subtract" and node.operands[0] is ZERO):
        return _Text(f"-{operands[-1].within(_PRODUCT)}", _PRODUCT)
    if operation in _INFIX:
        sign, binding = _INFIX[operation]
        left = operands[0].within(binding + (binding == _POWER))
        right = operands[1].within(binding + (sign not in (" + ", "*")))
        text = (left + sign + right).replace(" + -", " - ")
        return _Text(re.sub(r"^-1\*", "-", text).replace(" - 1*", " - "), binding)
    name = _SHORT_NAMES.get(operation, operation)
    if isinstance(operation, Spline):
        name = names.get(operation.name, "spline") + "'" * operation.order
    return _Text(f"{name}({', '.join(each.text for each in operands)})")


def _of_operator(node: Expression, texts: Mapping[Expression, _Text]) -> str:
    multiplier, *operands = node.operands
    f = texts[operands[0]].text
    if node.operation == Nonlocal.MEAN:
        return f"mean({f})" if not operands[1].names else f"mean({f}, {texts[operands[1]].text})"
    if node.operation == Nonlocal.PARTIAL:
        return f"diff({f}, {'xyz'[axis_of(multiplier)]})"
    if node.operation == Nonlocal.DIVERGENCE:
        components = [texts[each].text for each in operands if each is not ZERO]
        slopes = (_SLOPE.format(axis) for axis in "xyz")
        if (
            len(
                fluxes := {
                    re.sub(slope, r"grad(\1)", q)
                    for slope, q in zip(slopes, components, strict=False)
                }
            )
            == 1
        ):
            return f"div({fluxes.pop()})"
        return f"div([{', '.join(texts[each].text for each in operands)}])"
    for axis, name in enumerate("xyz"):
        if multiplier is -squared_wavenumber(axis):
            return f"diff(diff({f}, {name}), {name})"
    return f"laplacian({f})" if multiplier is -K2 else f"convolve({texts[multiplier].text}, {f})"
