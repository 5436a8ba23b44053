"""What ``left_out="controls"`` costs, against the same search with the left-out instruments dropped."""

from functools import partial

import numpy as np

import gmmjax as gj
from benchmarks.timing import in_turns, result, timed


def data_set(k, n=2000):
    """Correlated instruments, of which the first third have direct effects; and the names of the others."""
    rng, places = np.random.default_rng(0), np.arange(k)
    z = rng.normal(size=(n, k)) @ np.linalg.cholesky(0.5 ** np.abs(places[:, None] - places)).T
    effects = np.where(places < k // 3, 0.4 - 0.2 * (places % 2), 0)
    v, e = rng.normal(size=(2, n))
    x = 0.4 * z.sum(1) + v
    return (x + z @ effects + 0.25 * v + e, x, z), tuple(f"z{j + 1}" for j in places[effects == 0])


def against_dropped(k, cov, search, stretch):
    rows, valid = data_set(k)
    ours, ordinary = (
        partial(
            gj.select,
            gj.LinearIV(*rows, left_out=left_out),
            "gmm_bic",
            cov=cov,
            search=search,
            compute=gj.Compute(unroll=True if search == "exhaustive" else None),
            progress=False,
        )
        for left_out in ("controls", "dropped")
    )
    (selection, first), _ = timed(ours), ordinary()
    seconds, baseline = in_turns([ours, ordinary], 3, stretch)
    verb = "finds" if selection.selected == valid else "misses"
    check = f"costs {seconds / baseline:.2f}x; {verb} the valid set"
    case = f"left_out='controls', k = {k}, {cov}, search='{search}' ({selection.search})"
    return result(case, "left_out='dropped'", baseline, seconds, "selection", max(first - seconds, 0), check)


def run(quick):
    cases = [
        (24, "homoskedastic", "exhaustive"),
        (21, "robust", "auto"),
        (15, "robust", "exhaustive"),
        (18, "robust", "exhaustive"),
    ]
    if quick:
        cases = [(6, "homoskedastic", "exhaustive"), (6, "robust", "auto")]
    return [against_dropped(*case, stretch=0 if quick else 0.5) for case in cases]
