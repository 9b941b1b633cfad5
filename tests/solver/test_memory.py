"""The memory and the set-up of a grid that has one long axis."""

import sys
import tracemalloc

import pytest

import parnch
from parnch.grid.box import Grid
from support import finish, started

SCRIPT = """
import parnch
from parnch.grid.decomposition import decompose
from parnch.solver.case_plan import plan_case
from parnch.solver.memory import bytes_per_rank
peaks = []
for n in (512, 2_000_000):
    keys = {"domain.points": n, "domain.size": n / 500, "time.end": 3e-3, "time.step": 1e-4}
    case = parnch.load_case("interface-1d", keys | CHANGES)
    parnch.run(case, str(n), quiet=True)
    peaks.append(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
estimate = bytes_per_rank(case, plan_case(case), decompose(case.grid, 1), one_node=True)
print((peaks[1] - peaks[0]) / estimate)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"domain.boundary": "no-flux"},
        {"parallel.engine": "pfft"},
        {"solver.precision": "float32"},
    ],
    ids=str,
)
def test_a_long_line_takes_about_what_is_estimated(tmp_path, changes):
    with started([sys.executable, "-c", f"CHANGES = {changes}{SCRIPT}"], tmp_path) as process:
        assert 0.6 < float(finish(process)[1]) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{}, {"kernel": {"type": "radial", "formula": "exp(-20*r)"}, "domain.boundary": "no-flux"}],
    ids=["gaussian", "radial"],
)
def test_the_work_of_setting_up_a_line_is_in_proportion_to_its_points(monkeypatch, changes):
    made = []

    def counted(method):
        def counting(*arguments):
            made.append((values := method(*arguments)).size)
            return values

        return counting

    for name in ("coordinates", "displacements", "wavenumbers"):
        monkeypatch.setattr(Grid, name, counted(getattr(Grid, name)))

    def numbers_per_point(n):
        made.clear()
        keys = {"domain.points": n, "domain.size": n / 500, "model.source": "sin(x)"}
        keys["potential"] = {"type": "formula", "formula": "(u^2 - 1)^2/4 + diff(u, x)^2/100"}
        parnch.Simulation(parnch.load_case("interface-1d", keys | changes)).close()
        return sum(made) / n

    assert numbers_per_point(2**21) < 1.2 * numbers_per_point(2**15)


@pytest.mark.parametrize("name", ["interface-1d", "ternary"])
def test_a_line_that_cannot_fit_is_refused_before_anything_is_allocated(name):
    changes = {"domain": {"points": [2_000_000_000], "size": 4e6}}
    tracemalloc.start()
    try:
        with pytest.raises(parnch.InputError, match="of memory on this node"):
            parnch.Simulation(parnch.load_case(name, changes))
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
