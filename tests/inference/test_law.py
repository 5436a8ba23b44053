"""Hotelling's law against SciPy's F and Beta."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from gmmjax.engine.covariance.law import Law

CASES = [(20, 9), (50, 1), (50, 19), (51, 29), (200, 19), (5_000, 150)]


@pytest.mark.parametrize(("units", "df"), CASES)
def test_a_centred_statistic_is_a_multiple_of_f(units, df):
    law, stat = Law(units, units), df * np.array([0.3, 1.0, 2.0, 3.0])
    multiple = units * df / (units - df)
    np.testing.assert_allclose(law.pvalue(stat, df), stats.f.sf(stat / multiple, df, units - df), rtol=1e-9)
    assert law.critical(0.95, df) == pytest.approx(multiple * stats.f.ppf(0.95, df, units - df))


@pytest.mark.parametrize(("units", "df"), CASES)
def test_centring_changes_no_p_value(units, df):
    centred = df * np.array([0.3, 1.0, 3.0])
    uncentred = centred / (1 + centred / units)
    np.testing.assert_allclose(
        Law(units, units, centred=False).pvalue(uncentred, df),
        Law(units, units).pvalue(centred, df),
        rtol=1e-9,
    )


@pytest.mark.parametrize(("units", "df"), CASES)
def test_the_chi_square_scale_keeps_the_p_value_and_the_order(units, df):
    law, stat = Law(units, units).tabulated(df), df * np.geomspace(0.5, 5, 40)
    expected = stats.chi2.isf(law.pvalue(stat, df), df)
    np.testing.assert_allclose(law.chi2_scale(stat, np.full(40, df)), expected, rtol=1e-7)
    # Far beyond where a p-value underflows, a worse set must still score worse.
    assert (np.diff(law.chi2_scale(np.geomspace(1e-8, 1e14, 400), np.full(400, df))) > 0).all()


@pytest.mark.slow
def test_a_traced_number_of_clusters_gives_the_same():
    stat, df = np.array([0.5, 12.0, 80.0]), np.array([1, 9, 19])

    def both(units):
        law = Law(units, units).tabulated(19)
        return law.chi2_scale(stat, df), law.critical(0.9, df)

    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(both)(jnp.array(50.0)), both(50.0), rtol=1e-7)
