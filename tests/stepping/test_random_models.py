import pytest

import random_models


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")  # the grids are coarse on purpose
@pytest.mark.parametrize("seed", [2, 4, 7, 12, 14, 20, 102, 104, 107, 110])
def test_adaptive_steps_agree_with_a_stiff_solver_at_two_tolerances(seed):
    for share, _ in random_models.errors(seed, "etd2").values():
        assert share <= 1
