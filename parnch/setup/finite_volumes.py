"""A case's mobility and diffusion, as finite volumes have them. Only such a case imports this."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from parnch.expressions import Expression, substitute
from parnch.expressions.operators import Face
from parnch.expressions.quantities import U
from parnch.expressions.system import Matrix, Simplex, joined_by
from parnch.expressions.tree import ZERO
from parnch.problem import rates
from parnch.problem.faces import FaceTransport, Transport, faces_of
from parnch.setup.blocks import Blocks
from parnch.setup.joint.logarithms import interval
from parnch.setup.scalar.block import ScalarTreatment


def on_faces(
    blocks: Blocks, treatments: Mapping[int, ScalarTreatment], mobility: Matrix
) -> tuple[dict[Face, Transport], list[Expression]]:
    """The matrices on each face, and `System.diffusions`."""
    problem, fields = blocks.problem, blocks.problem.fields
    diffusivity, largest = _diffusivities(blocks, treatments)
    simplices = list(_degenerate(blocks, treatments))
    found = {face: Transport(list(mobility), list(diffusivity)) for face in faces_of(problem.grid)}
    round_off = float(np.finfo(problem.case.solver.precision).eps)
    for block in joined_by(mobility, simplices):
        if problem.dynamics[block[0]] != "conserved":
            continue
        own = [each for each in simplices if each.fields[0] in block]
        least = [round_off * _size(blocks, each) for each in own]
        transport = FaceTransport(fields, block, Transport(mobility, diffusivity), own, least)
        for face, whole in found.items():
            for matrix, part in zip(whole, transport.on(face), strict=True):
                for i in block:
                    matrix[i] = part[i]
    diffusions = [
        rates.diffusion_on_faces(
            {face: each.diffusivity[i] for face, each in found.items()}, fields, i, largest[i]
        )
        for i in range(len(fields))
    ]
    return found, diffusions


def _diffusivities(
    blocks: Blocks, treatments: Mapping[int, ScalarTreatment]
) -> tuple[Matrix, list[float]]:
    """D in the cells, and the largest value of each entry on its diagonal."""
    fields, joint = blocks.problem.fields, blocks.joint
    matrix, largest = [[ZERO] * len(fields) for _ in fields], [0.0] * len(fields)
    if joint and joint.diffusion:
        matrix = [list(row) for row in joint.diffusion.formula]
        largest = list(map(joint.diffusion.largest, range(len(fields))))
    for i, each in treatments.items():
        if each.degeneracy and each.block.is_conserved:
            matrix[i][i] = substitute(each.degeneracy.diffusivity, {U: fields[i]})
            largest[i] = each.degeneracy.largest_diffusivity
    return matrix, largest


def _degenerate(blocks: Blocks, treatments: Mapping[int, ScalarTreatment]) -> Iterator[Simplex]:
    """The simplices with a fraction at which M vanishes. A scalar field's range is one too."""
    for simplex in blocks.joint.simplices if blocks.joint else ():
        if any(each.is_degenerate for each in simplex.fractions):
            yield simplex
    for i, each in treatments.items():
        if each.degeneracy and each.block.is_conserved:
            ends = [end for end in each.degeneracy.ends if math.isfinite(end.bound)]
            obstacles = interval(i, each.bulk.bounds, len(blocks.problem.fields)).fractions
            first, *second = (
                fraction._replace(strength=float(end.is_pole), is_degenerate=end.is_degenerate)
                for fraction, end in zip(obstacles, ends, strict=True)
            )
            yield Simplex((i,), (first,), second[0] if second else None)


def _size(blocks: Blocks, simplex: Simplex) -> float:
    return (
        simplex.total
        if simplex.solvent
        else float(simplex.solutes[0].of(np.array(blocks.wells)).max())
    )
