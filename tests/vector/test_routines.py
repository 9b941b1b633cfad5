"""Routines share machine code only if it is the same."""

from typing import NamedTuple

import numpy as np

from parnch.vector import Memory, routine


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
