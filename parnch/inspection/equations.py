"""The equations of a case as parnch understood them, for a dry run."""

from collections.abc import Callable, Iterator

from parnch.case.schema import Case
from parnch.expressions import Expression, Name, symbol
from parnch.expressions.quantities import WRITTEN_MU, NamedKernel, Numbered
from parnch.expressions.text import as_text
from parnch.expressions.tree import ZERO, combination
from parnch.physics.flow import Flow
from parnch.physics.kernels import Local
from parnch.problem.problem import Problem
from parnch.setup.loading import setup_of
from parnch.setup.operator_terms import transforms_by_key

_MOST_FIELDS = 6
_LONGEST = 600  # A formula is cut off after so many characters.


def equations(case: Case) -> Iterator[str]:
    """Lines of text. L is the operator of a kernel."""
    problem = setup_of(case).problem
    mu = [f"mu({name})" if len(case.names) > 1 else "mu" for name in case.names]
    names: dict[Name, str] = {Numbered(WRITTEN_MU.value, i): each for i, each in enumerate(mu)}
    names |= {NamedKernel(name): name for name in case.kernels}
    names |= {each.spline.name: name for name, each in case.tables.items()}

    def text(tree: Expression) -> str:
        return as_text(tree, names, _LONGEST)

    for i, name in enumerate(case.names[:_MOST_FIELDS]):
        pairs = zip(problem.mobility.formula[i], mu, strict=True)
        flow = {own: entry for entry, own in pairs if entry is not ZERO}
        rate = _dynamics(problem.dynamics[i], flow, text) + problem.written_sources[i]
        advection = f" + dot(v, grad({name}))" if i in problem.carried else ""
        yield f"d{name}/dt{advection} = {text(rate)}"
        yield f"{mu[i]} = {text(_of_kernels(problem, i, text) + problem.written_forces[i])}"
    if others := len(case.names[_MOST_FIELDS:]):
        yield f"and likewise for {others} more"
    if case.flow:
        yield from _of_flow(problem, case.flow, mu, text)
    for key, each in problem.formulas.items():
        if key.startswith(("walls.", "flow.")):
            yield f"{key} = {text(each.tree)}"
    for key, own in problem.walls.wettings.items():
        layer = f"{max(own.thickness)} cells" if max(own.thickness) > 1 else "the first cell"
        yield f"{key} follows from the tension {own.tension:.6g}, and acts in {layer}"
    for key, count in transforms_by_key(problem).items():
        yield f"by itself, {key} takes {count} transform{'' if count == 1 else 's'}"


def _dynamics(
    kind: str, flow: dict[str, Expression], text: Callable[[Expression], str]
) -> Expression:
    """`flow` has the mobility that goes with each μ. The result only serves as a text."""
    if not flow:
        return ZERO
    written = {"conserved": "grad({})", "non-conserved": "{}", "fixed-mean": "({} - constant)"}[
        kind
    ]
    total = sum((entry * symbol(written.format(mu)) for mu, entry in flow.items()), ZERO)
    return symbol(f"div({text(total)})") if kind == "conserved" else -total


def _of_flow(
    problem: Problem, flow: Flow, mu: list[str], text: Callable[[Expression], str]
) -> Iterator[str]:
    if flow.velocity:
        yield f"v = {'w + ' if flow.is_capillary else ''}flow.velocity"
    if flow.is_capillary:
        v = "w" if flow.velocity else "v"
        resistance = flow.friction * symbol(v) - flow.viscosity * symbol(f"laplacian({v})")
        carried = sorted(problem.carried)
        forces = [f"{mu[i]}*grad({problem.names[i]})" for i in carried[:_MOST_FIELDS]]
        forces += ["..."] if carried[_MOST_FIELDS:] else []
        forces += ["flow.force"] if flow.force else []
        yield f"{text(resistance)} + grad(p) = {' + '.join(forces) or 0}, with div({v}) = 0"


def _of_kernels(problem: Problem, i: int, text: Callable[[Expression], str]) -> Expression:
    total = ZERO
    for each in (each for each in problem.interactions if each.matrix[i].any()):
        operand = text(combination(each.matrix[i], problem.fields))
        is_local = isinstance(each.kernel, Local)
        total += (
            -symbol(f"laplacian({operand})")
            if is_local
            else symbol(f"L_{each.kernel.type}({operand})")
        )
    return total
