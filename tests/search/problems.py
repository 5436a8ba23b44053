"""Seeded problems that are small enough to enumerate, and hard in the ways that real ones are."""

import numpy as np

import gmmjax as gj

KINDS = ("weak", "collinear", "heavy-tailed", "heteroskedastic", "clustered")
CRITERIA = ("rmsc", "mrmsc", "ccic", "donald_newey", "gmm_bic", "gmm_aic", "gmm_hqic", "downward", "upward")


def problem(seed, most=12):
    """A model, and the criterion, sets and options to select with."""
    rng = np.random.default_rng(seed)
    kind, p, k = KINDS[seed % len(KINDS)], rng.integers(1, 4), rng.integers(most - 3, most + 1)
    n = rng.choice([80, 300, 1000])
    clusters = np.arange(n) % rng.choice([10, 25, 60])

    def noise(columns):
        values = rng.standard_t(3, (n, columns)) if kind == "heavy-tailed" else rng.normal(size=(n, columns))
        return values + (kind == "clustered") * rng.normal(size=(60, columns))[clusters]

    z, rho = noise(k), rng.choice([0.9, 0.99] if kind == "collinear" else [0, 0.5])
    for j in range(1, k):
        z[:, j] = rho * z[:, j - 1] + np.sqrt(1 - rho**2) * z[:, j]
    if kind == "collinear" and rng.random() < 0.5:
        z[:, -1] = z[:, 0] - z[:, 1]
    slopes = rng.normal(size=(k, p)) * rng.random((k, 1)) ** 2 * (0.08 if kind == "weak" else 0.6)
    v = noise(p)
    u = (0.5 * v.sum(1) + noise(1)[:, 0]) * (np.exp(z[:, 0] / 2) if kind == "heteroskedastic" else 1)
    x = z @ slopes + v
    y = x.sum(1) + z @ (0.3 * rng.normal(size=k) * (rng.random(k) < 0.2)) + u
    covs = ["cluster"] if kind == "clustered" else ["homoskedastic", "robust", "robust", "hac"]
    sets = [None, None, None, gj.Subsets(keep="z2"), gj.Subsets(max_size=int(p) + 2)]
    sets += [gj.Subsets(blocks=[["z1", "z4"], ["z3", "z6", "z7"]])]
    model = gj.LinearIV(y, x, z, np.ones(n), clusters=clusters if kind == "clustered" else None)
    return model, str(rng.choice(CRITERIA)), sets[rng.integers(len(sets))], {"cov": str(rng.choice(covs))}


def is_as_good(found, best):
    """Sets that span the same space tie, and a local search need not meet the first of them."""
    same_size = len(found.selected) == len(best.selected)
    return found.selected == best.selected or (same_size and np.isclose(found.score, best.score, 1e-7, 1e-7))
