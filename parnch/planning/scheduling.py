"""Sorting transforms into passes, and finding the arrays that carry values from pass to pass."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import count

from parnch.expressions import Expression, Name, symbol
from parnch.expressions.tree import in_order, substitute_in_all
from parnch.planning.plan import IN_PLANE, InFlight, Kept, Mean, Pass, Plan, PoreMean, Result, Space
from parnch.planning.transforms import Transform, Transforms, YComponent

LARGEST_GROUP = 3
"""Each quantity in flight needs a work array. So many for each field let its gradient travel."""

Results = dict[Name, Expression]


@dataclass(frozen=True)
class _Earlier:
    """A value that an earlier pass works out, before it has been given an array."""

    formula: Expression


def plan_values(
    tree: Expression,
    walls: tuple[bool, ...],
    largest_group: int,
    *,
    stores_constants: bool = True,
    true_signs: bool = False,
) -> Plan:
    """A plan that ends at the points, where it stores an expression as `Result.VALUES`."""
    transforms = Transforms(walls, true_signs=true_signs)
    values = transforms.points(tree, stores_constants=stores_constants)
    return schedule(transforms, {Result.VALUES: values}, {}, largest_group)


def schedule(
    transforms: Transforms,
    at_points: Results,
    at_modes: Results,
    largest_group: int = LARGEST_GROUP,
) -> Plan:
    """Work out each result as early as possible, except that those `at_modes` come last."""
    timetable = _Timetable(transforms, largest_group)
    for each in transforms.pore_means:  # A scheme may want one that no formula holds.
        timetable.first_pass(symbol(each), Space.POINTS)
    for name, tree in at_points.items():
        number = timetable.first_pass(tree, Space.POINTS)
        timetable.results[number][name] = tree
    if at_modes:
        last = max(timetable.first_pass(tree, Space.MODES) for tree in at_modes.values())
        timetable.results[max(last, _next_pass(max(timetable.results), Space.MODES))] |= at_modes

    numbers = range(max(timetable.results) + 1)
    for number in reversed(numbers):
        timetable.keep_earlier_values(number)
    passes = []
    for number, results in enumerate(_with_arrays([timetable.results[i] for i in numbers])):
        arrivals, departures = timetable.groups[number - 1], timetable.groups[number]
        read = {symbol(name): symbol(slot) for name, slot in _slots(arrivals).items()}
        written = _slots(departures)
        results = {written.get(name, name): tree for name, tree in _with(results, read).items()}
        takes, sends = (tuple(each.parity for each in group) for group in (arrivals, departures))
        passes.append(Pass(Space(number % 2), takes, sends, results))
    return Plan(tuple(passes), transforms.constants)


class _Timetable:
    """The results of each pass, and the group of transforms that follows it."""

    def __init__(self, transforms: Transforms, largest_group: int) -> None:
        self.results: dict[int, Results] = defaultdict(dict)
        self.groups: dict[int, list[Transform]] = defaultdict(list)
        self._means, self._pore_means = transforms.means, transforms.pore_means
        self._largest_group = largest_group
        self._known_from: dict[Name, int] = {}
        self._all_known_from: dict[frozenset[Name], int] = {}

    def first_pass(self, tree: Expression, space: Space) -> int:
        """The first pass that can work out a formula. Whatever that needs is scheduled now."""
        if tree.names not in self._all_known_from:
            names: Iterable[Name] = tree.names
            if any(map(self._is_unscheduled, names)):  # They take their turns as they are met.
                names = [node.value for node in in_order([tree]) if not node.operands]
            self._all_known_from[tree.names] = max(map(self._arrival, names), default=0)
        return _next_pass(self._all_known_from[tree.names], space)

    def keep_earlier_values(self, number: int) -> None:
        """Have earlier passes work out, and keep, what this one needs from their arrivals.

        They keep the largest parts that they can, since one array can stand for several
        ingredients. A factor that is always at hand is left out, so that k·μ̂ needs only μ̂.
        """
        space = Space(number % 2)

        def has_arrivals(tree: Expression) -> bool:
            return any(isinstance(name, Transform | YComponent) for name in tree.names)

        def is_kept(tree: Expression) -> bool:
            is_multiple = tree.operation == "multiply" and not all(map(has_arrivals, tree.operands))
            if is_multiple or not has_arrivals(tree):
                return False
            return self.first_pass(tree, space) < number

        results = self.results[number]
        nodes = in_order(results.values(), lambda node: has_arrivals(node) and not is_kept(node))
        parts = [node for node in nodes if is_kept(node)]
        if space is Space.MODES:  # Formulas are cheap here, so their ingredients may do as well.
            arrivals = [node for node in in_order(parts) if not node.operands and is_kept(node)]
            parts = min(parts, arrivals, key=len)
        kept = {node: symbol(_Earlier(node)) for node in parts}
        self.results[number] = _with(results, kept)
        for node in kept:
            self.results[self.first_pass(node, space)][_Earlier(node)] = node

    def _is_unscheduled(self, name: Name) -> bool:
        name = name.of if isinstance(name, YComponent) else name
        return isinstance(name, Transform | Mean | PoreMean) and name not in self._known_from

    def _arrival(self, name: Name) -> int:
        """The first pass that knows a symbol."""
        if name in self._known_from:
            return self._known_from[name]
        if isinstance(name, YComponent):
            return self._arrival(name.of)
        if isinstance(name, Transform):
            formulas: Results = {name: name.formula}
            if name.y_component is not None:
                formulas[YComponent(name)] = name.y_component
            number = max(self.first_pass(tree, name.start) for tree in formulas.values())
            while not self._has_room(self.groups[number], name):
                number += 2
            self.results[number] |= formulas
            self.groups[number].append(name)
        elif isinstance(name, Mean):
            # Pass 0 is part of the scheme's update, which can only send.
            number = max(self.first_pass(self._means[name], Space.MODES), 2)
            self.results[number][name] = self._means[name]
        elif isinstance(name, PoreMean):
            number = self.first_pass(self._pore_means[name], Space.POINTS)
            self.results[number][name] = self._pore_means[name]
        else:
            return 0
        self._known_from[name] = number + 1
        return number + 1

    def _has_room(self, group: list[Transform], transform: Transform) -> bool:
        return not group or len(_slots([*group, transform])) <= self._largest_group


def _with(results: Results, replacements: Mapping[Expression, Expression]) -> Results:
    return dict(zip(results, substitute_in_all(list(results.values()), replacements), strict=True))


def _slots(group: list[Transform]) -> dict[Name, InFlight]:
    """The slot of each field of a group, in the order of `plan.at_points`."""
    pairs = (YComponent(each) for each in group if each.parity == IN_PLANE)
    return {name: InFlight(slot) for slot, name in enumerate([*group, *pairs])}


def _next_pass(number: int, space: Space) -> int:
    """The first pass in a space, from this one on."""
    return number + (number - space.value) % 2


def _with_arrays(passes: list[Results]) -> list[Results]:
    """Give each kept value an array. One whose value is read for the last time can be reused."""
    last_use = {
        name: number
        for number, results in enumerate(passes)
        for tree in results.values()
        for name in tree.names
    }
    arrays: dict[Name, Kept] = {}
    renamed = []
    for number, results in enumerate(passes):
        for name in (name for name in results if isinstance(name, _Earlier)):
            busy = {array for value, array in arrays.items() if last_use[value] > number}
            candidates = (Kept(Space(number % 2), i) for i in count())
            arrays[name] = next(array for array in candidates if array not in busy)
        symbols = {symbol(value): symbol(array) for value, array in arrays.items()}
        renamed.append({arrays.get(name, name): t for name, t in _with(results, symbols).items()})
    return renamed
