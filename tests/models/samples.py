"""Simulated data for the linear model's tests."""

import numpy as np
import pandas as pd

FORMULA = "y ~ w + [x1 + x2 ~ z1 + z2 + z3 + z4]"


def panel(n=240, seed=0):
    """Two endogenous regressors, heteroskedastic errors, weights and three crossed groupings."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 5)) + 1, columns=["z1", "z2", "z3", "z4", "w"])
    frame = frame.assign(firm=np.arange(n) % 40, year=rng.integers(6, size=n), trade=rng.integers(4, size=n))
    u = rng.normal(size=n) * (0.5 + frame["z1"].abs()) + 0.3 * rng.normal(size=40)[frame["firm"]]
    x1 = frame["z1"] + 0.5 * frame["z3"] + 0.3 * frame["w"] + 0.4 * u + rng.normal(size=n)
    x2 = frame["z2"] - 0.5 * frame["z4"] - 0.2 * u + rng.normal(size=n)
    return frame.assign(x1=x1, x2=x2, y=1 + x1 - 2 * x2 + frame["w"] + u, size=rng.uniform(0.2, 5, n))


def assert_same_fit(one, other, names=None, rtol=1e-8):
    names = list(one.params.index if names is None else names)
    np.testing.assert_allclose(one.params[names], other.params[names], rtol=rtol)
    np.testing.assert_allclose(one.std_errors[names], other.std_errors[names], rtol=rtol)
    np.testing.assert_allclose(one.j_stat.stat, other.j_stat.stat, rtol=rtol)
