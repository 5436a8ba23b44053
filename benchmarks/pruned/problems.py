"""Seeded problems that are small enough to enumerate, and hard on a bound."""

from typing import Any, NamedTuple

import numpy as np

import gmmjax as gj

KINDS = (
    "plain",
    "weak",
    "irrelevant",
    "correlated",
    "collinear",
    "nearly collinear",
    "heavy-tailed",
    "heteroskedastic",
    "clustered",
    "few clusters",
    "serial",
    "dummies",
    "few rows",
)


def bonus(restrictions, n):
    """Neither concave nor convex."""
    return 3 * restrictions + 4 * (restrictions % 2)


CRITERIA = (
    *(
        gj.RMSC(),
        gj.RMSC("aic"),
        gj.RMSC("hqic"),
        gj.MRMSC(),
        gj.MRMSC("count", 2),
        gj.CCIC(),
        gj.CCIC("aic"),
    ),
    *(gj.DonaldNewey(), gj.GMMBIC(), gj.GMMAIC(), gj.GMMHQIC(), gj.MSC(bonus), gj.Downward(), gj.Upward(0.3)),
)


class Case(NamedTuple):
    kind: str
    model: gj.LinearIV
    criterion: Any
    sets: gj.Subsets
    estimator: Any
    cov: Any


def case(seed, k):
    """The kinds and the criteria take turns, so that any 182 seeds in a row pair each with each."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    p = rng.choice([1, 1, 2, 3])
    n = {"few rows": k + 3, "few clusters": 200}.get(kind) or rng.choice([60, 300, 3000])
    clusters = np.arange(n) * (k - 2 if kind == "few clusters" else min(n // 2, 40)) // n
    z = _instruments(rng, kind, n, k, clusters)

    u, v = _noise(rng, kind, (n, 1), clusters), _noise(rng, kind, (n, p), clusters)
    endogeneity = rng.choice([0, 0.5, 0.9, -0.99])
    v = endogeneity * u + np.sqrt(1 - endogeneity**2) * v
    if kind == "heteroskedastic":
        u, v = u * np.exp(z[:, :1]), v * (0.2 + np.abs(z[:, 1:2]))
    strength = {"weak": 2 / np.sqrt(n), "irrelevant": 0}.get(kind, rng.choice([0.1, 0.3, 1]))
    slopes = strength * rng.normal(size=(k, p)) * rng.choice([0.5, 0.8, 1]) ** rng.permutation(k)[:, None]
    direct = rng.choice([0, 3, 10]) / np.sqrt(n) * (rng.random(k) < 0.3)
    x = z @ slopes + v
    y = x.sum(1) + u[:, 0] + z @ direct
    model = gj.LinearIV(y, x, z * 10.0 ** rng.integers(-3, 4, k), np.ones((n, 1)), clusters=clusters)
    return Case(kind, model, CRITERIA[seed % len(CRITERIA)], _sets(rng, k, p), *_method(rng, kind))


def _instruments(rng, kind, n, k, clusters):
    if kind == "dummies":
        shares = rng.dirichlet(np.ones(k + 1))
        labels = np.r_[np.arange(k + 1), rng.choice(k + 1, n - k - 1, p=shares)]
        return 1.0 * (labels[:, None] == np.arange(k))
    rho = 0.95 if kind == "correlated" else rng.choice([0, 0.5])
    z = (
        _noise(rng, kind, (n, k), clusters)
        @ np.linalg.cholesky(rho ** np.abs(np.arange(k) - np.arange(k)[:, None])).T
    )
    if "collinear" in kind:
        apart = 10.0 ** -rng.integers(2, 8) * (kind == "nearly collinear")
        a, b, c, d, e = rng.permutation(k)[:5]
        z[:, a] = z[:, b] + apart * z[:, a]
        z[:, c] = z[:, d] - z[:, e] + apart * z[:, c]
    return z


def _noise(rng, kind, shape, clusters):
    if kind == "heavy-tailed":
        return rng.standard_t(2, shape)
    noise = rng.normal(size=shape)
    if kind == "serial":
        return noise + 0.8 * np.roll(noise, 1, 0)
    return noise + rng.normal(size=shape)[clusters] * ("cluster" in kind)


def _sets(rng, k, p):
    names = [f"z{i + 1}" for i in rng.permutation(k)]
    return gj.Subsets(
        keep=names[:1] if rng.random() < 0.2 else (),
        blocks=[names[1:4], names[4:6]] if rng.random() < 0.2 else None,
        max_size=int(rng.integers(p + 2, k)) if rng.random() < 0.2 else None,
    )


def _method(rng, kind):
    if "cluster" in kind:
        return "two_step", gj.Cluster(center=rng.random() < 0.7, finite_sample=rng.random() < 0.7)
    if kind == "serial":
        return "two_step", gj.HAC(rng.choice(["bartlett", "quadratic_spectral"]).item(), 4)
    methods = [
        *[("two_step", "robust")] * 4,
        *[("two_step", "homoskedastic")] * 2,
        ("two_step", gj.Robust(center=False)),
        ("two_step", gj.Robust(finite_sample=True)),
        ("one_step", "robust"),
        ("2sls", "robust"),
        ("liml", "homoskedastic"),
    ]
    return methods[rng.integers(len(methods))]
