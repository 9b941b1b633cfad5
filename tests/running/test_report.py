from time import monotonic

import pytest

from parnch.running import report as report_module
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


@pytest.mark.parametrize(
    ("rank", "quiet", "tells"), [(0, False, True), (0, True, False), (1, False, False)]
)
def test_long_work_says_that_it_is_under_way(capsys, monkeypatch, rank, quiet, tells):
    monkeypatch.setattr(report_module, "_LINE_SECONDS", (0.01, 0.01))
    output, deadline = "", monotonic() + (20 if tells else 0.2)
    with Report(rank, quiet=quiet).busy_with("planning"):
        while not output and monotonic() < deadline:
            output = capsys.readouterr().out
    assert output.startswith("planning: ") == tells


def test_short_work_says_nothing(capsys):
    with Report(0, quiet=False).busy_with("planning"):
        pass
    assert not capsys.readouterr().out
