"""Two-step GMM on every set of an exponential-mean model, beside loops over SciPy and statsmodels.

The baselines fit an even sample of the sets, one at a time, and must reach the same optima.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares

import gmmjax as gj
from benchmarks.timing import in_turns, result, warm

N_ROWS = 500
KEPT = ("const", "w")
PARAMS = ("level", "x", "w")
#: The most that a baseline's estimate may differ from ours, in standard errors.
SAME_OPTIMUM = 1e-3


def draw(n_candidates):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(N_ROWS, n_candidates))
    w, v, e = rng.normal(size=(3, N_ROWS))
    x = z @ np.linspace(0.4, 0.15, n_candidates) + 0.5 * v
    data = {"y": np.exp(0.5 + 0.3 * x - 0.2 * w + 0.25 * v + 0.3 * e), "x": x, "w": w}
    return data, {"const": np.ones(N_ROWS), "w": w} | {f"z{j + 1}": column for j, column in enumerate(z.T)}


def residuals(theta, data):
    return data["y"] * jnp.exp(-theta["level"] - theta["x"] * data["x"] - theta["w"] * data["w"]) - 1


def scipy_two_step(y, x, z, start, *, by_hand, method):
    """The same estimator: a 2SLS first weight, then the centred robust S."""
    theta, covariance = start, z.T @ z / len(y)
    for step in range(2):
        if step:
            covariance = np.cov(z.T * (y * np.exp(-x @ theta) - 1), bias=True)
        weighted = solve_triangular(np.linalg.cholesky(covariance), z.T, lower=True) / np.sqrt(len(y))

        def moments(theta, weighted=weighted):
            return weighted @ (y * np.exp(-x @ theta) - 1)

        def jacobian(theta, weighted=weighted):
            return weighted @ (-(y * np.exp(-x @ theta))[:, None] * x)

        theta = least_squares(moments, theta, jacobian if by_hand else "2-point", method=method).x
    return theta


def statsmodels_two_step(y, x, z, start):
    from statsmodels.sandbox.regression.gmm import GMM

    class Exponential(GMM):
        def momcond(self, theta):
            return z * (y * np.exp(-x @ theta) - 1)[:, None]

        def calc_weightmatrix(self, moments, **options):
            # statsmodels would centre on one mean for all the columns.
            return np.cov(moments.T, bias=True)

    model = Exponential(y, x, z, k_moms=z.shape[1], k_params=x.shape[1])
    options = {"gtol": 1e-8, "disp": False}
    return model.fit(start, maxiter=2, inv_weights=z.T @ z / len(y), optim_args=options).params


def run(quick):
    data, instruments = draw(6 if quick else 10)
    model = gj.NonlinearIV(residuals, data, instruments, dict.fromkeys(PARAMS, 0.0))
    fit_all = partial(
        gj.fit_sets, model, gj.Subsets(keep=KEPT), compute=gj.Compute(unroll=True), progress=False
    )
    fits, _, compiling = warm(fit_all, 1)
    assert not fits.failures, fits.failures

    sample = fits.to_frame().iloc[:: fits.n_sets // (4 if quick else 64)]
    ours, errors = sample[list(PARAMS)].to_numpy(), sample[[f"{name}_se" for name in PARAMS]].to_numpy()
    y, x = data["y"], np.column_stack([np.ones(N_ROWS), data["x"], data["w"]])
    sets = [np.column_stack([instruments[name] for name in names]) for names in sample["moments"]]
    cold = np.zeros(len(PARAMS))
    near = scipy_two_step(y, x, np.column_stack(list(instruments.values())), cold, by_hand=True, method="lm")
    baselines = {
        "SciPy least_squares loop, Jacobian by hand": (
            partial(scipy_two_step, by_hand=True, method="trf"),
            cold,
        ),
        "SciPy least_squares loop, no derivative given": (
            partial(scipy_two_step, by_hand=False, method="trf"),
            cold,
        ),
        "SciPy least_squares loop, tuned: Jacobian by hand, MINPACK, warm start": (
            partial(scipy_two_step, by_hand=True, method="lm"),
            near,
        ),
        "statsmodels GMM loop": (statsmodels_two_step, cold),
    }

    def loop(fit, start):
        return [fit(y, x, z, start) for z in sets]

    loops = {name: partial(loop, *baseline) for name, baseline in baselines.items()}
    seconds, *theirs = in_turns([fit_all, *loops.values()], 1 if quick else 7)
    rows = []
    for name, spent in zip(loops, theirs, strict=True):
        gap = np.abs((np.array(loops[name]()) - ours) / errors).max()
        assert gap < SAME_OPTIMUM, f"{name} differs by {gap:.1e} standard errors"
        case = f"nonlinear two-step, {fits.n_sets:,} sets, n = {N_ROWS}, p = {len(PARAMS)}"
        check = f"same optima on {len(sets)} sets, to {gap:.0e} standard errors"
        per_set = spent / len(sets), seconds / fits.n_sets
        rows.append(result(case, name, *per_set, "set", compiling, check, fits.n_sets))
    return rows
