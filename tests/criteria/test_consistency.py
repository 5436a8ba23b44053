"""Andrews' theory, on the example study."""

import math

import pytest

from examples.valid_and_relevant import hit_rates

REPS = 500


@pytest.mark.slow
def test_gmm_bic_finds_the_valid_set_as_n_grows_and_gmm_aic_does_not():
    rates = hit_rates([100, 5_000], REPS)
    small, large = rates.loc[100], rates.loc[5_000]
    noise = 4 * math.sqrt(0.25 / REPS)
    for consistent in ("GMM-BIC", "valid, then relevant"):
        assert small[consistent] + noise < large[consistent]
        assert large[consistent] > 0.96
    # However large n is, AIC drops one given valid moment when a chi-square(1) exceeds 2: 15.7% of the time.
    assert large["GMM-AIC"] < 1 - 0.157
