"""What routines share, and the small linear systems that they solve."""

from typing import NamedTuple

import numpy as np
import pytest

from parnch.vector import Integer, Memory, SharedArray, SharedNumber, Vectors, compiler, routine
from parnch.vector.linear import LinearSystem


class Doubling(NamedTuple):
    numbers: Memory

    def apply(self):
        self.numbers.set_single(0, self.numbers.single(0) * 2)


class Tripling(NamedTuple):
    numbers: Memory

    def apply(self):
        self.numbers.set_single(0, self.numbers.single(0) * 3)


@routine
def apply(*, operation):
    operation.apply()


def test_named_tuples_with_the_same_members_keep_their_own_methods():
    numbers = np.ones(1)
    for kind in (Doubling, Tripling):
        apply(float, operation=kind(numbers))()
    assert numbers[0] == 6


@routine
def fill(*, array, value):
    array.set_single(0, value)


def test_routines_see_what_was_last_put_into_the_arguments_that_they_share():
    first, second = np.zeros((2, 2, 3))
    array, number = SharedArray(first), SharedNumber()
    routines = [fill(float, array=array.row(i), value=number.argument) for i in (0, 1)]
    for target, value, work in zip((first, second), (0.5, -3.0), routines, strict=True):
        array.set(target)
        number.set(value)
        work()
    np.testing.assert_array_equal([first[:, 0], second[:, 0]], [[0.5, 0], [0, -3]])


@routine
def solve_each(n: Integer, *, entries):
    system = LinearSystem(entries, n, 5, sides=2)
    for i in n.range():
        for j in (n + 2).range():
            system[i, j] = entries[((n + 2) * i + j) * entries.lanes]
    system.solve()
    for i in n.range():
        for j in (n + 2).range():
            entries[((n + 2) * i + j) * entries.lanes] = system[i, j]


@pytest.mark.parametrize("n", [1, 2, 5])
def test_each_lane_solves_its_own_system_with_its_own_pivots(n):
    vectors = Vectors.of(float, compiler.vector_bytes())
    entries = np.random.default_rng(n).normal(size=(n, n + 2, vectors.lanes))
    if n > 1:
        entries[0, 0, ::2] = 0
    matrices, sides = np.split(np.moveaxis(entries, 2, 0), [n], axis=2)
    expected = np.linalg.solve(matrices, sides)
    solve_each(vectors, entries=entries)(n)
    np.testing.assert_allclose(sides, expected, rtol=1e-11)
