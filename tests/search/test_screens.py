"""The streamed engines find what a plain loop over every set finds."""

import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmmjax as gj
from gmmjax.engine.linear.tiled import TiledPlan
from tests import plain

K = 8
HOMOSKEDASTIC = gj.Homoskedastic()
SCORES = {"rmsc": plain.rmsc(), "gmm_bic": plain.andrews("bic")}


def assert_as_plain(data, candidates, sets=None, cov=HOMOSKEDASTIC, liml=False, compute=None, extra=()):
    fits = [plain.fit(data, members, cov, liml) for members in candidates]
    options = {"estimator": "liml" if liml else "two_step", "cov": cov, "compute": compute, "top": 5}
    options["search"] = "exhaustive"
    found = gj.compare_criteria(data.model(), [*SCORES, *extra], sets, **options)
    for name, score in SCORES.items():
        expected, selection = plain.ranked(fits, score), found[name]
        assert list(selection.ranking["moments"]) == [plain.named(f.members) for f in expected[:5]]
        np.testing.assert_allclose(selection.ranking["score"], [score(f) for f in expected[:5]], 1e-7)
        np.testing.assert_allclose(selection.ranking["x1"], [f.params[0] for f in expected[:5]], 1e-7)
        best = {f.size: plain.named(f.members) for f in reversed(expected)}
        assert list(selection.best_by_size["moments"]) == [best[size] for size in sorted(best)]
    return found, fits


@pytest.mark.parametrize("unroll", [None, False], ids=["in NumPy", "compiled"])
def test_a_search_too_large_to_keep_whole(unroll):
    found, _ = assert_as_plain(
        plain.sample(12, n=100), plain.subsets(12, 1), compute=gj.Compute(unroll=unroll)
    )
    assert found["rmsc"].n_sets == 4095


@pytest.mark.slow
@pytest.mark.usefixtures("unrolled")
@pytest.mark.parametrize(("p", "liml"), [(1, False), (2, False), (3, False), (1, True)])
def test_the_fused_sweep(p, liml):
    assert_as_plain(plain.sample(K, p), plain.subsets(K, p), liml=liml, compute=gj.Compute(block_size=32))


@pytest.mark.slow
@pytest.mark.usefixtures("unrolled")
@pytest.mark.parametrize(("p", "cov"), [(1, gj.Robust()), (2, gj.Cluster(finite_sample=False))], ids=str)
def test_the_unrolled_weighted_engine(p, cov):
    assert_as_plain(plain.sample(6, p), plain.subsets(6, p), cov=cov, compute=gj.Compute(block_size=7))


@pytest.mark.slow
@pytest.mark.usefixtures("unrolled")
def test_the_unrolled_weighted_engine_on_a_few_of_the_subsets():
    small = [members for members in plain.subsets(K, 1) if len(members) <= 2]
    assert_as_plain(plain.sample(K), small, gj.Subsets(max_size=2), gj.HAC(bandwidth=3))


@pytest.mark.slow
@pytest.mark.usefixtures("screened")
def test_many_regressors_take_their_weights_from_the_rows(monkeypatch):
    monkeypatch.setattr("gmmjax.engine.linear.moment_covariance._SMALL_TENSOR", 0)
    data = plain.sample(7, p=4, n=40)
    assert type(data.model()._problem(gj.Estimate()._method).s).__name__ == "RowCovariance"
    assert_as_plain(data, plain.subsets(7, 4), cov=gj.Robust())


@pytest.mark.slow
@pytest.mark.usefixtures("unrolled")
@pytest.mark.parametrize("cov", [HOMOSKEDASTIC, gj.Robust()], ids=str)
def test_kept_moments_blocks_and_a_largest_size(cov):
    sets = gj.Subsets(keep="z3", blocks=[["z1", "z8"], ["z5", "z6"]], max_size=6)
    candidates = [
        c
        for c in plain.subsets(K, 1)
        if 2 in c and (0 in c) == (7 in c) and (4 in c) == (5 in c) and len(c) <= 6
    ]
    found, fits = assert_as_plain(plain.sample(K), candidates, sets, cov, extra=["downward", "upward"])
    assert found["rmsc"].n_sets == len(candidates)
    for name in ("downward", "upward"):
        assert found[name].selected == plain.named(plain.by_testing(fits, name == "upward").members)


@pytest.mark.usefixtures("screened")
@pytest.mark.parametrize("cov", [HOMOSKEDASTIC, gj.Robust()], ids=str)
def test_relevance_among_the_valid(cov):
    data = plain.sample(K, n=1000)
    fits = [plain.fit(data, members, cov) for members in plain.subsets(K, 1)]
    valid = set(min(fits, key=SCORES["gmm_bic"]).members)
    expected = min((f for f in fits if set(f.members) <= valid), key=SCORES["rmsc"])
    assert expected is not min(fits, key=SCORES["rmsc"])
    assert gj.select(data.model(), gj.ValidThenRelevant(), cov=cov).selected == plain.named(expected.members)


@pytest.mark.slow
@pytest.mark.usefixtures("screened")
@pytest.mark.parametrize(
    "compute",
    [gj.Compute(block_size=2, threads=3), gj.Compute("float32"), gj.Compute(memory_limit="1MB", unroll=True)],
)
def test_hardware_settings_change_nothing(compute):
    assert_as_plain(plain.sample(K), plain.subsets(K, 1), compute=compute)


@pytest.mark.slow
@pytest.mark.usefixtures("unrolled")
@pytest.mark.parametrize("cov", [HOMOSKEDASTIC, gj.Robust()], ids=str)
def test_a_set_with_both_copies_of_an_instrument_is_singular(cov):
    data = plain.sample(6)
    data.z[:, 5] = data.z[:, 0] + 10
    selection = gj.select(data.model(), "gmm_bic", cov=cov)
    fits = [plain.fit(data, c, cov) for c in plain.subsets(5, 1)]
    assert selection.failures == {"singular": 2**4}
    assert selection.selected == plain.named(min(fits, key=SCORES["gmm_bic"]).members)
    assert "16 sets could not be fitted" in " ".join(selection.notes)


@pytest.mark.slow
@pytest.mark.usefixtures("unrolled")
def test_ties_go_to_the_smaller_set_and_then_the_earlier():
    def flat(fit):
        return jnp.where(fit.size < 3, jnp.nan, 1.0 * fit.included[1])

    selection = gj.select(
        plain.sample(K).model(), flat, cov="homoskedastic", compute=gj.Compute(block_size=32)
    )
    assert selection.selected == ("z1", "z3", "z4")
    assert selection.failures == {"not finite": 8 + 28}


@pytest.mark.parametrize("cov", [HOMOSKEDASTIC, gj.Robust()], ids=str)
@given(seed=st.integers(0, 10**6), powers=st.lists(st.integers(-9, 9), min_size=7, max_size=7))
def test_scale_and_order_change_no_selection(cov, seed, powers):
    data, rng, scales = plain.sample(5, seed=seed), np.random.default_rng(seed), 10.0 ** np.array(powers)
    rows, columns = rng.permutation(len(data.y)), rng.permutation(5)
    other = replace(
        data,
        y=data.y[rows] * scales[5],
        x=data.x[rows] * scales[6],
        z=(data.z * scales[:5])[rows][:, columns],
        controls=data.controls[rows],
    )
    criteria = ["rmsc", "mrmsc", "ccic", "donald_newey", "gmm_bic"]
    before, after = (gj.compare_criteria(d.model(), criteria, cov=cov) for d in (data, other))
    for name in criteria:
        assert before[name].selected == plain.named(
            sorted(columns[int(z[1:]) - 1] for z in after[name].selected)
        )


BILLION = """
import resource, sys
import pandas as pd
import gmmjax as gj

frame = pd.read_csv(sys.argv[1])
years = pd.get_dummies(frame["yob"], dtype=float)
z = pd.DataFrame({f"q{q}y{y}": years[y] * (frame["qob"] == q) for q in (1, 2, 3) for y in years})
model = gj.LinearIV(frame["lwage"], frame["educ"], z, years)
best = gj.select(model, "rmsc", cov="homoskedastic", search="exhaustive")
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(best.n_sets, len(best.selected), best.score, best.fit.params["educ"], peak)
"""


@pytest.mark.slow
def test_a_billion_sets_in_little_memory(shared_file):
    command = [sys.executable, "-c", BILLION, shared_file("data/ak91.csv.gz")]
    n_sets, size, score, educ, peak = map(float, subprocess.check_output(command).split())
    assert (n_sets, size) == (2**30 - 1, 20)
    assert (score, educ) == pytest.approx((4.70673826, 0.08706389), abs=1e-8)
    assert peak < 2e9


@pytest.mark.slow
@pytest.mark.usefixtures("screened")
def test_float32_hides_no_nearly_collinear_set():
    data, single = plain.sample(K), gj.Compute("float32")
    data.z[:, 7] = data.z[:, 6] + 1e-3 * data.z[:, 0]
    data.z[:, 0] = np.random.default_rng(1).normal(size=len(data.y))
    found, _ = assert_as_plain(data, plain.subsets(K, 1), compute=single)
    assert {"z7", "z8"} <= set(found["rmsc"].selected)
    assert not found["rmsc"].failures

    def draw(key, gap):
        z = jax.random.normal(key, (50, 8))
        return gj.LinearIV(z[:, 7], z[:, 0] + z[:, 6], z[:, :6].at[:, 0].set(z[:, 1] + gap * z[:, 0]))

    select = gj.Select("rmsc", cov="homoskedastic")
    study = gj.simulate(draw, select, grid={"gap": [1e-3, 0.5]}, reps=20, compute=single).summary()
    assert list(study.query("measure == 'failures'")["value"]) == [20, 0]


@pytest.mark.slow
@pytest.mark.usefixtures("unrolled")
def test_tiles_serve_a_sandwich_and_an_average(monkeypatch):
    model, options = plain.sample(5).model(), {"sets": gj.Subsets(keep="z5"), "estimator": "2sls", "top": 2}
    folds, fold = [], TiledPlan.fold
    monkeypatch.setattr(TiledPlan, "fold", lambda *args: folds.append(1) or fold(*args))
    averaged = gj.average(model, gj.Exponential("gmm_aic"), **options)
    frame = gj.fit_sets(model, options["sets"], estimator="2sls").to_frame()
    weights = np.exp(frame["size"] - frame["j_stat"] / 2)
    assert averaged.params["x1"] == pytest.approx(np.average(frame["x1"], weights=weights), rel=1e-9)
    assert len(folds) == 2
