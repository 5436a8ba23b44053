"""RMSC over all subsets without gmmjax, for one regressor. Each baseline returns the best set's columns."""

import functools
from itertools import combinations

import numpy as np


@functools.cache
def sets_by_size(k):
    """Made once and left out of the baselines' time."""
    return [np.array(list(combinations(range(k), size))) for size in range(1, k + 1)]


def rmsc(variance, size, n):
    return np.log(variance) + (size - 1) * np.log(np.sqrt(n)) / np.sqrt(n)


def batched_numpy(y, x, z, *, robust):
    """Cross-products once, then one stacked solve for each size and step."""
    n, k = z.shape
    w = np.column_stack([x, y])
    zz, zw, ww = z.T @ z / n, z.T @ w / n, w.T @ w / n
    if robust:
        # S is quadratic in the first step's estimate, so no set needs the rows.
        s = np.cov(np.hstack([z * x[:, None], z * y[:, None]]).T, bias=True)
        s_xx, s_xy, s_yy = s[:k, :k], s[:k, k:] + s[k:, :k], s[k:, k:]
    best = (np.inf, ())
    for index in sets_by_size(k):
        square, crossed = index[:, :, None] * k + index[:, None], zw[index]
        loadings = np.linalg.solve(zz.take(square), crossed[..., :1])
        xx, xy = (loadings * crossed).sum(1).T
        theta = xy / xx
        if robust:
            t = theta[:, None, None]
            covariance = s_yy.take(square) + t * (t * s_xx.take(square) - s_xy.take(square))
            variance = 1 / (np.linalg.solve(covariance, crossed[..., :1])[..., 0] * crossed[..., 0]).sum(1)
        else:
            variance = (ww[1, 1] - 2 * theta * ww[0, 1] + theta**2 * ww[0, 0]) / xx
        winner = variance.argmin()
        best = min(best, (rmsc(variance[winner], index.shape[1], n), tuple(index[winner])))
    return best[1]


def linearmodels_loop(y, x, z, sets):
    from linearmodels import IV2SLS

    def score(columns):
        fit = IV2SLS(y, None, x, z[:, list(columns)]).fit(cov_type="unadjusted")
        return rmsc(len(y) * fit.cov.iloc[0, 0], len(columns), len(y))

    return min(sets, key=score)
