"""The loop that accepts and rejects steps, with a scheme that only counts."""

import math
from types import SimpleNamespace

import pytest

from parnch.case.formula import Formula
from parnch.expressions.intervals import denominators
from parnch.stepping.control.clock import Clock
from parnch.stepping.control.guard import Guard
from parnch.stepping.control.loop import Attempt, Controller, Step, settle, step_towards
from support import small_case


def guard(limit, formula="u"):
    poles = denominators([Formula(formula, ("u", "x")).tree], ["u"])
    modes = SimpleNamespace(grid=small_case(1).grid)
    return Guard(SimpleNamespace(names=("u",), modes=modes, denominators=poles), limit)


@pytest.mark.parametrize(
    ("formula", "after", "is_stopped"),
    [
        ("u/(u + 0.1)", (-0.05, 9), False),
        ("u/(u + 0.1)", (-2, -1), True),
        ("(u - 3)^-2", (0, 4), True),
        ("tan(u)", (0, 2), True),
        ("1/(u + 3 + x)", (-0.6, 1), True),
        ("1/(1 + u^2) + 1/x", (-9, 9), False),
        ("sin(u)/(u - 0.5)", (-9, 9), False),
    ],
)
def test_no_step_crosses_a_pole_that_the_field_was_clear_of(formula, after, is_stopped):
    assert bool(guard(math.inf, formula).fault([(0, 1)], [after], 9, 0.1, 1)) == is_stopped


class Halving(Controller):
    """Its |u| is the step's length. Steps above `longest` fail, and none below 0.1 is tried."""

    ranges = ((0, 1),)

    def __init__(self, longest):
        self.proposal, self.longest, self.accepted = 8, longest, []

    def plan(self):
        return Step(self.proposal, self.proposal, self.proposal)

    def attempt(self, step):
        return Attempt("too long" if step.length > self.longest else None, step.length, self.ranges)

    def accept(self, step):
        self.accepted.append(step.length)

    def reject(self, step):
        self.proposal = step.length / 2
        return self.proposal >= 0.1


@pytest.mark.parametrize(
    ("longest", "limit", "accepted", "rejected", "fault"),
    [
        (9, math.inf, [8], 0, None),
        (1.5, math.inf, [1], 3, None),
        (9, 3, [2], 2, None),
        (0, math.inf, [], 7, "too long"),
        (9, 0.01, [], 7, "|u| passed 0.01"),
    ],
)
def test_it_ends_with_the_first_step_that_stands(longest, limit, accepted, rejected, fault):
    controller, clock = Halving(longest), Clock()
    _, attempt = settle(controller, controller.plan, clock, guard(limit))
    assert (controller.accepted, clock.rejected, attempt.fault) == (accepted, rejected, fault)


def test_the_steps_to_a_target_are_equal_and_end_exactly_there():
    now, steps = 0.1, [0.0]
    while now < 1.3:
        step, now = step_towards(1.3, now, 0.25, steps[-1])
        steps.append(step)
    assert now == 1.3
    assert steps[1:] == [steps[1]] * 5
