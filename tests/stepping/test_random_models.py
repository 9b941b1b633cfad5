import pytest

import random_contrasts
import random_features
import random_models
from support import LAYOUTS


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


@pytest.mark.slow
@pytest.mark.parametrize("seed", [15, 23, 29, 72])
def test_coupled_fields_that_stick_to_the_grid_are_flagged(seed):
    outcome = random_contrasts.outcome(seed)
    assert outcome.verdict == "wrong"
    assert any("does not resolve" in flag for flag in outcome.flags)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 6, 17, 20, 33, 74, 75])
def test_coupled_fields_of_unequal_speed_and_size_are_right_and_not_flagged(seed):
    error, flags, reached = random_contrasts.outcome(seed)
    assert (error < 0.02, flags, reached) == (True, [], 1)


@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
@pytest.mark.parametrize("seed", range(12))
def test_features_drawn_together_in_any_units_agree_with_a_stiff_solver(seed, tmp_path):
    assert random_features.error(seed, tmp_path) < random_features.LIMIT


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::parnch.ParnchWarning")
@pytest.mark.parametrize("layout", [0, 7])
def test_features_drawn_together_keep_their_bits_on_other_ranks(layout, comm, shared):
    """Each number of ranks gets other cases."""
    random_features.check_bits(10 * comm.size + layout, comm, shared, LAYOUTS[layout])
