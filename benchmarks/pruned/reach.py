"""What the default search proves past enumeration, and how soon."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import gmmjax as gj
from benchmarks.timing import timed

AK91 = Path(__file__).resolve().parents[3] / "shared" / "data" / "ak91.csv.gz"


def draw(k, n, rho, shape, seed, n_invalid=0):
    """A first stage with R^2 = 0.1, corr(z_i, z_j) = rho^|i - j| and Cov(u, v) = 0.5.

    The first ``n_invalid`` instruments have a direct effect of 0.1.
    """
    rng, places = np.random.default_rng(seed), np.arange(k)
    correlation = rho ** np.abs(places - places[:, None])
    z = rng.normal(size=(n, k)) @ np.linalg.cholesky(correlation).T
    slopes = rng.permutation(
        {"decaying": (1 - (places + 1) / (k + 1)) ** 4, "sparse": 1.0 * (places < 5)}[shape]
    )
    v, e = rng.normal(size=(2, n))
    x = z @ slopes / np.sqrt(9 * slopes @ correlation @ slopes) + v
    return gj.LinearIV(0.1 * x + 0.5 * v + 0.75**0.5 * e + 0.1 * z[:, :n_invalid].sum(1), x, z)


def share_proven(criterion, cov, draws, k, n, rho, shape, n_invalid=0):
    select = partial(gj.select, criterion=criterion, cov=cov, progress=False)
    runs = [timed(partial(select, draw(k, n, rho, shape, seed, n_invalid))) for seed in range(draws)]
    proven, seconds = sum(selection.proven for selection, _ in runs), [spent for _, spent in runs]
    check = (
        f"n = {n:,}, rho = {rho}, {shape}, {cov}: {proven} of {draws} proven; "
        f"median {np.median(seconds):.2g} s, longest {max(seconds):.2g} s"
    )
    return {"case": f"{criterion}, k = {k}" + f", {n_invalid} invalid" * bool(n_invalid), "check": check}


def quarters_of_birth():
    case = "robust RMSC on Angrist and Krueger's 30 instruments"
    if not AK91.exists():
        return {"case": case, "check": "skipped: ../shared/data/ak91.csv.gz is absent"}
    model = gj.LinearIV.from_formula("lwage ~ C(yob) + [educ ~ C(qob):C(yob)]", pd.read_csv(AK91))
    selection, seconds = timed(partial(gj.select, model, "rmsc", progress=False))
    return {
        "case": case,
        "check": f"score {selection.score:.7f}, proven: {selection.proven}, {seconds:.2g} s",
    }


def run(quick):
    if quick:
        return [share_proven("rmsc", "robust", 2, 32, 10_000, 0, "sparse")]
    covs, shapes = ("homoskedastic", "robust"), ("sparse", "decaying")
    designs = [(60, *design) for design in product((1000, 10_000), (0, 0.5), shapes)]
    designs += [(100, 10_000, rho, "sparse") for rho in (0, 0.5)]
    return [
        quarters_of_birth(),
        *(share_proven("rmsc", cov, 10, *design) for design in designs for cov in covs),
        *(share_proven("gmm_bic", "robust", 10, 100, 10_000, rho, "decaying", 20) for rho in (0, 0.5)),
    ]
