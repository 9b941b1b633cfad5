import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from parnch.case.duration import parse_duration
from parnch.case.schedule import Schedule


def times(schedule, end):
    found = [schedule.after(-1)]
    while found[-1] <= end:
        found.append(schedule.after(found[-1]))
    return found[:-1]


def test_kinds_combine():
    schedule = Schedule(every=40, per_decade=1, start=0.5, at=(7, 80, 7))
    assert times(schedule, 100) == [0, 1, 7, 10, 40, 80, 100]
    assert Schedule().after(0) == math.inf


@given(st.integers(1, 999), st.integers(0, 6), st.integers(0, 10**7))
def test_every_gives_exact_decimals_however_far_it_has_come(digits, places, count):
    every = Fraction(digits, 10**places)
    assert Schedule(every=float(every)).after(float(count * every)) == float((count + 1) * every)


@given(st.integers(1, 50), st.integers(-6, 3))
def test_per_decade_gives_that_many(density, power):
    found = times(Schedule(per_decade=density, start=float(f"1e{power}")), float(f"1e{power + 2}"))
    assert len(found) == 2 * density + 1
    assert found[density] == float(f"1e{power + 1}")


@given(st.floats(1e-30, 1e6), st.floats(0.1, 1e20), st.floats(0, 1e12))
def test_always_moves_on(every, density, time):
    assert time < Schedule(every, density, 1e-3).after(time) <= (time + every) * (1 + 1e-13)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 5400),
        ("90:30", 5430),
        ("2:03:04", 7384),
        ("1-2", 93600),
        ("1-2:03", 93780),
        ("1-02:03:04", 93784),
        ("90m", 5400),
        ("1h 30min", 5400),
        ("1.5H", 5400),
        ("2d", 172800),
        ("0.5s", 0.5),
        ("UNLIMITED", math.inf),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "0", "soon", "-5m", "1:2:3:4", "5m3h"])
def test_not_durations(text):
    with pytest.raises(ValueError, match="length of time"):
        parse_duration(text)
