"""The bootstrap against a plain loop over the same resamples."""

from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import orth

import gmmjax as gj
from gmmjax.inference.resampling.bootstrap import Resampling
from tests import plain

N, REPS, SEED = 120, 25, 3
DATA = plain.sample(3, n=N, invalid=0.2)


def uniforms(number, count):
    with jax.enable_x64(True):
        key = jax.random.fold_in(jax.random.key(SEED), number)
        return np.asarray(jax.random.uniform(key, (count,)))


def integers(number, count, below):
    return (uniforms(number, count) * below).astype(int)


def best(data, cov, score):
    """A set that holds a column which the controls explain is singular."""
    rank = np.linalg.matrix_rank
    sets = [
        members
        for members in plain.subsets(3, 1)
        if rank(np.column_stack([data.z[:, members], data.controls])) == len(members) + rank(data.controls)
    ]
    return plain.ranked([plain.fit(data, members, cov) for members in sets], score)[0]


def on_rows(rows, controls, clusters=None, scale=np.ones(N), z=DATA.z):  # noqa: B008
    y, x, z, controls = ((part.T * scale).T[rows] for part in (DATA.y, DATA.x, z, controls))
    return plain.Data(y, x, z, orth(controls), clusters)


def assert_same(stability, original, fits):
    assert stability.selected == plain.named(original.members)
    assert stability.estimates.loc["x1", "data"] == pytest.approx(original.params[0], rel=1e-9)
    assert stability.replications["moments"].tolist() == [plain.named(fit.members) for fit in fits]
    np.testing.assert_allclose(stability.replications["x1"], [fit.params[0] for fit in fits], rtol=1e-8)
    assert len(stability.sets) > 1


@pytest.fixture(scope="module")
def by_rows():
    """Weights; a dummy control that resamples often lack; and an instrument that is often constant."""
    weights = np.random.default_rng(0).uniform(0.5, 2, N)
    controls, z = np.column_stack([np.arange(N) == 7, DATA.controls]), DATA.z.copy()
    z[:, 2] = np.arange(N) > 1
    model = gj.LinearIV(DATA.y, DATA.x, z, controls, weights=weights)
    options = {"estimator": gj.TwoSLS(small_sample=True), "cov": "homoskedastic"}
    procedure = gj.Select(gj.MSC(lambda df, n: df * np.log(float(n))), **options)
    fits = [
        best(on_rows(rows, controls, scale=np.sqrt(weights), z=z), gj.Homoskedastic(), plain.andrews("bic"))
        for rows in [np.arange(N), *(integers(r, N, N) for r in range(REPS))]
    ]
    return gj.bootstrap(model, procedure, reps=REPS, seed=SEED), fits


def test_weighted_rows_with_columns_that_a_resample_lacks(by_rows):
    stability, (original, *fits) = by_rows
    assert any(7 not in integers(r, N, N) for r in range(REPS))
    assert any(integers(r, N, N).min() > 1 for r in range(REPS))
    # Exactly identified sets tie at 0, and the first wins on both sides.
    assert_same(stability, original, fits)


def test_shares_and_their_errors(by_rows):
    stability, (_, *fits) = by_rows
    counts = Counter(plain.named(fit.members) for fit in fits)
    sets = stability.to_frame()
    assert dict(zip(sets["moments"], sets["share"], strict=True)) == {k: v / REPS for k, v in counts.items()}
    assert sets["share"].is_monotonic_decreasing
    assert sets["moments"][sets["selected"]].tolist() == [stability.selected]
    used = np.array([[j in fit.members for j in range(3)] for fit in fits])
    np.testing.assert_allclose(stability.moments["share"], used.mean(0))
    np.testing.assert_allclose(stability.moments["mc_se"], used.std(0) / np.sqrt(REPS))
    assert stability.estimates.loc["x1", "median"] == pytest.approx(np.median([f.params for f in fits]))
    assert "a stability report, not an interval" in " ".join(str(stability).split())


def test_the_plots_show_the_shares(by_rows, tmp_path):
    stability = by_rows[0]
    for figure, frame in (
        (stability.plot(tmp_path / "moments.svg"), stability.moments),
        (stability.plot(sets=True), stability.sets),
    ):
        assert [bar.get_width() for bar in figure.axes[0].patches] == sorted(frame["share"], reverse=True)
    assert (tmp_path / "moments.svg").stat().st_size


@pytest.mark.slow
def test_unequal_clusters_with_absorbed_effects():
    rng = np.random.default_rng(1)
    clusters, year = pd.factorize(rng.integers(0, 30, N) ** 2 // 20)[0], rng.integers(0, 3, N)
    count, controls = clusters.max() + 1, DATA.controls[:, 1:]
    model = gj.LinearIV(DATA.y, DATA.x, DATA.z, controls, clusters=clusters, absorb=[clusters, year])
    cov = gj.Cluster(finite_sample=False)
    stability = gj.bootstrap(model, gj.Select("rmsc", cov=cov), reps=REPS, seed=SEED)

    def fit(drawn):
        members = [np.flatnonzero(clusters == label) for label in drawn]
        rows, labels = np.concatenate(members), np.repeat(np.arange(count), list(map(len, members)))
        dummies = np.column_stack([np.eye(count)[labels], np.eye(3)[year[rows]]])
        y, x, z, w = (plain._residuals(part[rows], dummies) for part in (DATA.y, DATA.x, DATA.z, controls))
        return best(plain.Data(y, x, z, w, labels), gj.Cluster(), plain.rmsc())

    assert stability.by == "clusters"
    assert_same(stability, fit(range(count)), [fit(integers(r, count, count)) for r in range(REPS)])


@pytest.mark.slow
def test_blocks_follow_time_and_not_the_order_of_rows():
    order, cov = np.random.default_rng(2).permutation(N), gj.HAC(bandwidth=7)
    model = gj.LinearIV(DATA.y[order], DATA.x[order], DATA.z[order], DATA.controls[order], time=order)
    stability = gj.bootstrap(model, gj.Select("gmm_aic", cov=cov), reps=REPS, seed=SEED)
    resamples = [(integers(r, 18, N)[:, None] + np.arange(7)).ravel()[:N] % N for r in range(REPS)]
    original, *fits = (
        best(on_rows(rows, DATA.controls), cov, plain.andrews("aic")) for rows in [np.arange(N), *resamples]
    )
    assert (stability.by, stability.block_length) == ("time", 7)
    assert_same(stability, original, fits)


def test_failed_resamples_are_counted_and_left_out():
    def mean_if_low(model):
        mean = model.y.mean()
        return jax.numpy.where(mean <= DATA.y.mean() + 1e-9, mean, np.nan), {"square": mean**2}

    stability = gj.bootstrap(
        gj.LinearIV(DATA.y, DATA.x, DATA.z), gj.Custom(mean_if_low), reps=REPS, seed=SEED
    )
    means = np.array([DATA.y[integers(r, N, N)].mean() for r in range(REPS)])
    low = means <= DATA.y.mean()
    assert stability.failures == {"not finite": (~low).sum()}
    assert stability.replications["square"].isna().tolist() == (~low).tolist()
    assert stability.to_frame()["mean"].tolist() == pytest.approx(
        [means[low].mean(), (means[low] ** 2).mean()]
    )
    assert f"{(~low).sum()} resamples failed" in str(stability)
    assert stability.selected is None
    with pytest.raises(gj.InputError, match="chooses no set"):
        stability.plot()


@pytest.mark.parametrize(
    ("given", "cov", "by"),
    [
        ({}, gj.Robust(), "rows"),
        ({}, gj.HAC(), "time"),
        ({"time": np.arange(N)}, gj.Robust(), "time"),
        ({"clusters": DATA.clusters}, gj.Homoskedastic(), "clusters"),
        ({"clusters": DATA.clusters, "time": np.arange(N)}, gj.HAC(), "time"),
    ],
)
def test_the_default_scheme(given, cov, by):
    assert Resampling.of(gj.LinearIV(DATA.y, DATA.x, DATA.z, **given), cov, None, None).by == by


def test_persistent_moments_get_longer_blocks():
    z, u = np.random.default_rng(0).normal(size=(2, 1000))
    smooth = [pd.Series(values).ewm(alpha=0.1).mean().to_numpy() for values in (z, u)]
    models = [gj.LinearIV(z + 2 * u, z + u, z) for z, u in ((z, u), smooth)]
    short, long = (Resampling.of(model, gj.HAC(), None, None).block_length for model in models)
    assert short == 10
    assert long == np.ceil(gj.fit(models[1], cov="hac").bandwidth) > 20


@pytest.mark.parametrize(
    ("procedure", "options", "message"),
    [
        ("rmcs", {}, "Did you mean 'rmsc'"),
        ("rmsc", {"reps": 0}, "reps must be a whole number"),
        ("rmsc", {"seed": -1}, "seed must be"),
        ("rmsc", {"by": "cluster"}, "Did you mean 'clusters'"),
        ("rmsc", {"by": "clusters"}, "has no clusters"),
        ("rmsc", {"by": "rows", "block_length": 4}, "applies to by='time'"),
        ("rmsc", {"block_length": 2.5}, "block_length must be a whole number"),
        ("rmsc", {"block_length": 61}, "fewer than two blocks"),
        (gj.Select("rmsc", gj.Subsets(keep="z9")), {}, "Unknown moment 'z9'"),
        (gj.SplitSample("rmsc"), {}, "would not be independent"),
    ],
)
def test_bad_input(procedure, options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.bootstrap(gj.LinearIV(DATA.y, DATA.x, DATA.z), procedure, **options)
