import pytest

from parnch.running.report import Report


@pytest.mark.parametrize(
    ("time", "is_adaptive", "ending"),
    [(1, True, "step 9"), (1, False, "left"), (500, True, "left")],
)
def test_the_time_left_is_not_guessed_from_the_first_adaptive_steps(
    capsys, time, is_adaptive, ending
):
    report = Report(0, quiet=False)
    report.progress(0, 0, 1000, 0, is_adaptive=is_adaptive)
    report.progress(3, time, 1000, 9, is_adaptive=is_adaptive)
    assert capsys.readouterr().out.strip().endswith(ending)
