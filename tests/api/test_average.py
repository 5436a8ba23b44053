"""Exponential weights, against weighted sums of fits of one set at a time."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.special import softmax

import gmmjax as gj
from tests import plain


def plain_average(data, sets, cov, score, kappa):
    fits = [plain.fit(data, members, cov) for members in sets]
    weights = softmax([-kappa * score(fit) / 2 for fit in fits])
    included = np.array([np.isin(range(data.z.shape[1]), members) for members in sets])
    return weights @ [fit.params for fit in fits], weights, weights @ included


def from_own_fits(model, averaged, **options):
    return sum(weight * gj.fit(model, names, **options).params for names, weight in averaged.weights.items())


@pytest.mark.parametrize("cov", [gj.Homoskedastic(), gj.Cluster(center=False, finite_sample=False)], ids=repr)
def test_matches_plain_numpy_with_the_controls(cov):
    data, sets = plain.sample(5, p=2), plain.subsets(5, 2)
    averaged = gj.average(data.model(), gj.Exponential("gmm_aic", 0.7), cov=cov)
    params, weights, inclusion = plain_average(data, sets, cov, plain.andrews("aic"), 0.7)
    np.testing.assert_allclose(averaged.params[["x1", "x2"]], params, rtol=1e-9)
    np.testing.assert_allclose([averaged.weights.to_dict()[plain.named(s)] for s in sets], weights, rtol=1e-8)
    np.testing.assert_allclose(averaged.inclusion, inclusion, rtol=1e-9)
    assert averaged.effective_sets == pytest.approx(1 / (weights**2).sum())
    assert averaged.weights.is_monotonic_decreasing
    np.testing.assert_allclose(averaged.params, from_own_fits(data.model(), averaged, cov=cov), rtol=1e-9)


def test_kappa_runs_from_equal_weights_to_selection_without_overflow():
    model, options = plain.sample(5, p=2).model(), {"cov": "homoskedastic"}
    equal, sharp = (gj.average(model, gj.Exponential("gmm_aic", kappa), **options) for kappa in (0, 1e12))
    np.testing.assert_allclose(equal.weights, np.full(26, 1 / 26))
    np.testing.assert_allclose(sharp.params, sharp.to_frame()["heaviest_set"], rtol=1e-9)
    assert sharp.effective_sets == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
@pytest.mark.parametrize("unroll", [None, False], ids=["in NumPy", "compiled"])
def test_streamed_blocks_match_all_sets_at_once(cov, unroll):
    data, k = plain.sample(12), 12
    sets = gj.Subsets(max_size=7)
    fits = gj.fit_sets(data.model(), sets, cov=cov).to_frame()
    weights = softmax(-(fits["j_stat"] - 2 * (fits["size"] - 1)) / 2)
    inclusion = weights @ np.array([np.isin(plain.named(range(k)), names) for names in fits["moments"]])
    compute = gj.Compute(block_size=128, unroll=unroll)
    averaged = gj.average(data.model(), gj.Exponential("gmm_aic"), sets, cov=cov, compute=compute)
    assert averaged.params["x1"] == pytest.approx(weights @ fits["x1"], rel=1e-10)
    np.testing.assert_allclose(averaged.inclusion, inclusion, rtol=1e-9)
    np.testing.assert_allclose(averaged.weights, np.sort(weights)[::-1][:10], rtol=1e-8)

    # A control's coefficient moves one for one with its multiple in y, whatever the set.
    shifted = replace(data, y=data.y + data.controls @ [2, -3], z=data.z[:, ::-1] * np.logspace(-4, 4, k))
    other = gj.average(shifted.model(), gj.Exponential("gmm_aic"), sets, cov=cov, compute=compute)
    np.testing.assert_allclose(other.params, averaged.params + np.array([2, -3, 0]), rtol=1e-8)


@pytest.mark.slow
def test_failed_sets_take_no_weight_and_narrow_sets_keep_their_controls():
    data = plain.sample(5)
    model = gj.LinearIV(data.y, data.x, data.z, data.controls)

    def undefined_with_z1(fit):
        return jax.numpy.where(fit.included[0], np.nan, fit.j_stat)

    averaged = gj.average(model, gj.Exponential(undefined_with_z1), gj.Subsets(max_size=2))
    assert averaged.failures == {"not finite": 5}
    assert averaged.inclusion["z1"] == 0
    assert averaged.weights.sum() == pytest.approx(1)
    assert "5 sets could not be fitted" in averaged.summary()
    np.testing.assert_allclose(averaged.params, from_own_fits(model, averaged), rtol=1e-9)


@pytest.mark.slow
def test_earlier_stages_narrow_the_sets_or_set_them_aside():
    data, cov = plain.sample(5, n=600), gj.Homoskedastic()
    staged = gj.Exponential(gj.ValidThenRelevant("gmm_bic", "rmsc"), 10)
    averaged = gj.average(data.model(), staged, cov=cov)
    valid = min((plain.fit(data, s, cov) for s in plain.subsets(5, 1)), key=plain.andrews("bic")).members
    survivors = [members for members in plain.subsets(5, 1) if set(members) <= set(valid)]
    assert averaged.inclusion["z2"] == 0
    assert averaged.params["x1"] == pytest.approx(plain_average(data, survivors, cov, plain.rmsc(), 10)[0][0])

    weak = replace(data, z=np.random.default_rng(1).normal(size=data.z.shape)).model()
    averaged = gj.average(weak, gj.Exponential(gj.StrengthPretest()), gj.Subsets(max_size=2), cov=cov)
    assert averaged.weights.to_dict() == {weak.moment_names: pytest.approx(1)}
    np.testing.assert_allclose(averaged.params, gj.fit(weak, cov=cov).params, rtol=1e-9)


@pytest.mark.slow
def test_a_linear_model_written_as_nonlinear_gives_the_same_average():
    data = plain.sample(3)
    linear = gj.LinearIV(data.y, data.x, data.z)
    rows = {"y": data.y, "x": data.x[:, 0]}
    curved = gj.NonlinearIV(lambda theta, rows: rows["y"] - theta[0] * rows["x"], rows, data.z, np.zeros(1))
    ours, expected = (gj.average(model, gj.Exponential("gmm_aic", 0.1)) for model in (curved, linear))
    np.testing.assert_allclose(ours.params, expected.params, rtol=1e-7)
    np.testing.assert_allclose(ours.inclusion, expected.inclusion, rtol=1e-7)


@pytest.mark.slow
def test_a_study_matches_plain_numpy_through_the_fused_sweep():
    def rows(key):
        z, (v, u) = np.split(jax.random.normal(key, (10, 60)), [8])
        return 0.3 * z.sum(0) + v + 0.5 * u, z.T, u

    def draw(key):
        x, z, u = rows(key)
        return gj.LinearIV(x + u, x, z)

    cov = gj.Homoskedastic()
    study = gj.simulate(draw, gj.Average(gj.Exponential("gmm_aic", 0.5), cov=cov), reps=800)
    with jax.enable_x64(True):
        x, z, u = jax.device_get(rows(jax.random.fold_in(jax.random.key(0), 799)))
    data = plain.Data(x + u, x[:, None], z, np.zeros((60, 0)), None)
    params, weights, inclusion = plain_average(data, plain.subsets(8, 1), cov, plain.andrews("aic"), 0.5)
    last = study.replications().iloc[-1]
    assert last["estimate"] == pytest.approx(params[0], rel=1e-10)
    assert last["mean_size"] == pytest.approx(inclusion.sum(), rel=1e-10)
    assert last["effective_sets"] == pytest.approx(1 / (weights**2).sum(), rel=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda model: gj.average(model, "gmm_bic"), r"use Exponential\(criterion\)"),
        (lambda model: gj.average(model, gj.Exponential), "Call it"),
        (lambda model: gj.average(model, gj.Exponential("rmsc"), top=0), "top must be"),
        (lambda _: gj.Exponential("rmsc", -1), "kappa must be"),
        (lambda _: gj.Exponential("rmsc", np.inf), "kappa must be"),
        (lambda _: gj.Exponential(gj.StrengthPretest("downward")), "gives none"),
        (lambda _: gj.Average(gj.Exponential("rmsc"), intervals="wald"), "no Wald"),
        (lambda _: gj.Average(gj.Exponential("rmsc"), intervals="anderson_rubin"), "no Wald"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(gj.InputError, match=message):
        make(plain.sample(3).model())
