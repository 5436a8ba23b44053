"""The bounds hold under every option that changes S, its law or the first step."""

import numpy as np
import pytest

import gmmjax as gj
from benchmarks.pruned.soundness import Enumerated, faults_of

N, K = 240, 8
ROWS = np.arange(N)
OPTIONS = {
    "absorbed": ({"absorb": ROWS // 2}, "2sls", "homoskedastic"),
    "absorbed, LIML": ({"absorb": ROWS // 2}, "liml", "homoskedastic"),
    "absorbed, robust": ({"absorb": ROWS // 2}, "two_step", "robust"),
    "absorbed, clustered": ({"absorb": ROWS % 80, "clusters": ROWS // 12}, "two_step", "cluster"),
    "weighted": ({"weights": 1 + ROWS % 7}, "two_step", "robust"),
    "two-way": ({"clusters": [ROWS // 4, ROWS % 61]}, "two_step", "cluster"),
    "panel HAC": ({"unit": ROWS // 40, "time": ROWS % 40}, "two_step", gj.HAC("bartlett", 3)),
    "identity first": ({}, gj.TwoStep(first_weight="identity"), "robust"),
    "small sample": ({}, gj.TwoSLS(small_sample=True), "homoskedastic"),
    "iterated": ({}, "iterated", "homoskedastic"),
    "CUE": ({}, "cue", "homoskedastic"),
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize(
    ("criterion", "p"),
    [
        (gj.GMMBIC(), 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(gj.RMSC(), 1), (gj.RMSC(), 2), (gj.Downward(), 2), (gj.CCIC(), 1)]
        ),
    ],
    ids=str,
)
def test_no_bound_is_false(name, criterion, p):
    rng, (inputs, estimator, cov) = np.random.default_rng(p), OPTIONS[name]
    z, u = rng.normal(size=(N, K)), rng.normal(size=N)
    x = z @ rng.normal(size=(K, p)) + rng.normal(size=(N, p)) + u[:, None]
    y = x.sum(1) + u * (1 + np.abs(z[:, 0])) + z[:, 1:3] @ [0.6, -0.4]
    model = gj.LinearIV(y, x, z, None if name == "identity first" else rng.normal(size=N), **inputs)
    known = Enumerated.of(model, criterion, None, estimator, cov)
    assert faults_of(known, rng) == []
    assert known.n_bounds > 0
