"""Each criterion's score of every set, against its formula on plain fits."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests import plain

K = 6


def own(fit):
    return jnp.trace(fit.variance) + fit.j_stat / fit.size + fit.params[0] + 0.1 * fit.included[2]


def formulas(data, liml):
    p = data.x.shape[1]
    return {
        gj.GMMBIC(): plain.andrews("bic"),
        gj.GMMAIC(): plain.andrews("aic"),
        gj.GMMHQIC(): plain.andrews("hqic"),
        gj.MSC(lambda df, n: df * math.sqrt(n)): lambda f: f.j_stat - (f.size - p) * math.sqrt(f.nobs),
        **{gj.RMSC(penalty): plain.rmsc(penalty) for penalty in ("bic", "aic", "hqic")},
        gj.MRMSC(): plain.mrmsc(),
        gj.MRMSC("count", 0.5): plain.mrmsc(lambda f: f.size - p, 0.5),
        gj.CCIC(): plain.ccic(),
        gj.CCIC("aic"): plain.ccic("aic"),
        gj.DonaldNewey(): plain.donald_newey(data, np.eye(p)[0], liml),
        gj.DonaldNewey({f"x{p}": 2.0}): plain.donald_newey(data, 2 * np.eye(p)[-1], liml),
        own: lambda f: np.trace(f.variance) + f.j_stat / f.size + f.params[0] + 0.1 * (2 in f.members),
    }


@pytest.mark.parametrize(
    ("p", "cov", "estimator"),
    [
        (1, gj.Homoskedastic(), "two_step"),
        (2, gj.Homoskedastic(), "liml"),
        (2, gj.Robust(), "two_step"),
        (1, gj.Cluster(center=False, finite_sample=False), "two_step"),
        (1, gj.HAC(bandwidth=4), "two_step"),
    ],
    ids=str,
)
def test_every_score_and_choice(p, cov, estimator):
    data, liml = plain.sample(K, p), estimator == "liml"
    fits = [plain.fit(data, members, cov, liml) for members in plain.subsets(K, p)]
    scores = formulas(data, liml)
    criteria = dict(enumerate(scores)) | {"down": "downward", "up": "upward", "both": gj.ValidThenRelevant()}
    found = gj.compare_criteria(data.model(), criteria, estimator=estimator, cov=cov, top=2**K)

    for score, selection in zip(scores.values(), found.values(), strict=False):
        expected = plain.ranked(fits, score)
        assert list(selection.ranking["moments"]) == [plain.named(f.members) for f in expected]
        np.testing.assert_allclose(selection.ranking["score"], [score(f) for f in expected], 1e-7, 1e-9)
        assert selection.selected == plain.named(expected[0].members)
        assert selection.n_sets == len(fits)
    for name in ("down", "up"):
        assert found[name].selected == plain.named(plain.by_testing(fits, name == "up").members)
    valid = set(min(fits, key=plain.andrews("bic")).members)
    relevant = min((f for f in fits if set(f.members) <= valid), key=plain.rmsc())
    assert found["both"].selected == plain.named(relevant.members)
    np.testing.assert_allclose(found["both"].fit.params[-p:], relevant.params, 1e-9)


@pytest.mark.parametrize(
    ("criterion", "cov", "selected", "score"),
    [
        ("rmsc", "homoskedastic", ("fatheduc", "motheduc"), -0.94178295),
        ("mrmsc", "homoskedastic", ("fatheduc",), -0.77586967),
        ("gmm_aic", "robust", ("nearc4", "motheduc", "momdad14", "libcrd14"), -5.37820163),
        ("rmsc", "robust", ("fatheduc", "motheduc", "libcrd14"), -0.85140971),
    ],
)
def test_the_card_data(card_model, criterion, cov, selected, score):
    selection = gj.select(card_model, criterion, cov=cov)
    assert (selection.selected, selection.fit.nobs, selection.n_sets) == (selected, 2216, 63)
    assert selection.score == pytest.approx(score, abs=1e-8)
    assert "ignore the selection" in " ".join(selection.summary().split())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda fit: np.log(fit.j_stat), "jax.numpy"),
        (lambda fit: 1.0 if fit.size > 2 else 0.0, "where"),
        (lambda fit: fit.included, "one number"),
        (lambda fit: None, "one number"),
    ],
)
def test_a_faulty_criterion_is_explained(card_model, function, message):
    with pytest.raises(gj.InputError, match=message):
        gj.select(card_model, function)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "rmcs", "Did you mean 'rmsc'"),
        (lambda: "fmsc", "needs a target"),
        (lambda: ["rmsc", "ccic"], "compare_criteria"),
        (lambda: gj.RMSC("sic"), "penalty"),
        (lambda: gj.MRMSC(alpha=0), "alpha"),
        (lambda: gj.Downward(5), "level"),
        (lambda: gj.MSC(lambda df, n: math.nan), "finite"),
        (lambda: gj.DonaldNewey("edu"), "Did you mean 'educ'"),
        (lambda: gj.ValidThenRelevant(gj.ValidThenRelevant()), "one stage"),
    ],
)
def test_a_bad_option_names_its_cause(card_model, make, message):
    with pytest.raises(gj.InputError, match=message):
        gj.select(card_model, make())
