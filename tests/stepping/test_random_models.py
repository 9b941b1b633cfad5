import pytest

import random_models


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")  # the grids are coarse on purpose
@pytest.mark.parametrize(
    ("scheme", "seed"),
    [("etd2", seed) for seed in (2, 4, 7, 12, 14, 20, 102, 104, 107, 110)]
    + [("bdf", seed) for seed in (7, 20, 35)],
)
def test_adaptive_steps_agree_with_a_stiff_solver_at_two_tolerances(scheme, seed):
    for share, _ in random_models.errors(seed, scheme).values():
        assert share <= 1
