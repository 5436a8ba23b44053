"""Slow, plain NumPy: one set at a time, by explicit inverses, with nothing shared or partialled out."""

from dataclasses import dataclass
from itertools import combinations
from types import SimpleNamespace

import numpy as np
from numpy.linalg import inv
from scipy.stats import chi2

import gmmjax as gj


@dataclass
class Data:
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    controls: np.ndarray
    clusters: np.ndarray

    def model(self):
        return gj.LinearIV(self.y, self.x, self.z, self.controls, clusters=self.clusters)


def sample(k, p=1, n=200, seed=0, invalid=0.35):
    """Heteroskedastic data with two controls. Strength fades along z, and z2 is invalid."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, k)) + 0.4 * rng.normal(size=(n, 1)) + 1
    controls = np.column_stack([np.ones(n), rng.normal(size=n) + 0.3 * z[:, 0]])
    u = rng.normal(size=n) * (0.6 + 0.3 * np.abs(z[:, 0])) + invalid * z[:, 1]
    pi = rng.choice([-1, 1], (k, p)) * rng.uniform(0.5, 1, (k, p)) * 0.8 ** np.arange(k)[:, None]
    x = z @ pi + 0.5 * u[:, None] + controls[:, 1:] + rng.normal(size=(n, p))
    return Data(x.sum(1) + controls @ [1, -1] + u, x, z, controls, np.arange(n) // 4)


def named(members):
    return tuple(f"z{i + 1}" for i in members)


def subsets(k, p):
    return [members for size in range(p, k + 1) for members in combinations(range(k), size)]


def _long_run(data, z, e, cov):
    n = len(e)
    if isinstance(cov, gj.Homoskedastic):
        return e @ e / n * z.T @ z / n
    g = z * e[:, None]
    g = g - cov.center * g.mean(0)
    if isinstance(cov, gj.Cluster):
        return g.T @ np.equal.outer(data.clusters, data.clusters) @ g / n
    if isinstance(cov, gj.HAC):
        lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        return g.T @ np.maximum(1 - lags / cov.bandwidth, 0) @ g / n
    return g.T @ g / n


def _residuals(values, on):
    return values - on @ np.linalg.lstsq(on, values, rcond=None)[0]


def fit(data, members, cov, liml=False):
    """Two-step GMM, which is 2SLS under homoskedasticity; or homoskedastic LIML."""
    (n, p), y = data.x.shape, data.y
    x, z = np.column_stack([data.x, data.controls]), np.column_stack([data.z[:, members], data.controls])
    jacobian, zy = z.T @ x / n, z.T @ y / n

    def gmm(weight):
        return inv(jacobian.T @ weight @ jacobian) @ jacobian.T @ weight @ zy

    weight = inv(_long_run(data, z, y - x @ gmm(inv(z.T @ z)), cov))
    beta, variance = gmm(weight), inv(jacobian.T @ weight @ jacobian)
    if liml:
        w = np.column_stack([y, data.x])
        kappa = np.linalg.eigvals(inv(w.T @ _residuals(w, z)) @ w.T @ _residuals(w, data.controls)).real.min()
        tilted = x - kappa * _residuals(x, z)
        beta = inv(tilted.T @ x) @ tilted.T @ y
        weight = inv(_long_run(data, z, y - x @ beta, cov))
        variance = np.mean((y - x @ beta) ** 2) * inv(tilted.T @ x / n)
    g = zy - jacobian @ beta
    total, left = (data.x.T @ _residuals(data.x, on) for on in (data.controls, z))
    return SimpleNamespace(
        members=tuple(members),
        size=len(members),
        params=beta[:p],
        variance=variance[:p, :p],
        j_stat=n * g @ weight @ g if len(members) > p else 0.0,
        unexplained=np.linalg.det(left) / np.linalg.det(total),
        cragg_donald=(np.linalg.eigvals(inv(left) @ total).real.min() - 1) * (n - z.shape[1]) / len(members),
        nobs=n,
        p=p,
        bandwidth=getattr(cov, "bandwidth", 1),
    )


def _kappa(penalty, t):
    return {"bic": np.log(t), "aic": 2, "hqic": 2.01 * np.log(np.log(t))}[penalty]


def andrews(penalty):
    return lambda f: f.j_stat - (f.size - f.p) * _kappa(penalty, f.nobs)


def rmsc(penalty="bic"):
    def score(f):
        t = np.sqrt(f.nobs / f.bandwidth)
        return np.log(np.linalg.det(f.variance)) + (f.size - f.p) * _kappa(penalty, t) / t

    return score


def mrmsc(h=lambda f: 1 - f.p / f.size, alpha=0.1):
    return lambda f: np.log(np.linalg.det(f.variance)) + h(f) / np.log(f.nobs) ** alpha


def ccic(penalty="bic"):
    return lambda f: f.nobs * np.log(f.unexplained) + (f.size - f.p) * _kappa(penalty, f.nobs)


def donald_newey(data, target, liml=False):
    n = len(data.y)
    y, x, z = (_residuals(values, data.controls) for values in (data.y, data.x, data.z))
    fitted = x - _residuals(x, z)
    e = y - x @ inv(fitted.T @ x) @ fitted.T @ y
    combined = x @ inv(fitted.T @ x / n) @ target
    v = _residuals(combined, z)
    s_ee, s_vv, s_ve = e @ e / n, v @ v / n, v @ e / n

    def score(f):
        mallows = combined @ _residuals(combined, z[:, f.members]) / n + 2 * s_vv * f.size / n
        if liml:
            return s_ee * mallows - s_ve**2 * f.size / n
        return s_ve**2 * f.size**2 / n + s_ee * (mallows - s_vv * f.size / n)

    return score


def ranked(fits, score):
    """Best first. The sort is stable, so ties go to the smaller set and then the earlier."""
    return sorted(fits, key=score)


def by_testing(fits, upward, level=0.05):
    best = {
        size: min((f for f in fits if f.size == size), key=lambda f: f.j_stat)
        for size in {f.size for f in fits}
    }
    passes = {size: size == f.p or f.j_stat <= chi2.ppf(1 - level, size - f.p) for size, f in best.items()}
    return best[
        max(s for s in best if passes[s] and not (upward and not all(passes[t] for t in best if t < s)))
    ]
