"""What a selection's summary says of the strength of the instruments, of J, and of the covariance."""

import re

import numpy as np
import pytest

import gmmjax as gj
from gmmjax.cli.records import selection_record

WEAK, REJECTED = "The candidates look weak together", "The J test rejects the selected set"


def draw(slopes, direct=0.0, n=500, seed=0, **options):
    rng = np.random.default_rng(seed)
    z, (u, v) = rng.normal(size=(n, len(slopes))), rng.normal(size=(2, n))
    x = z @ slopes + 0.8 * u + 0.6 * v
    return gj.LinearIV(u + (z * direct).sum(1), x, z, np.ones(n), **options)


def warns(selection, words):
    return any(words in note for note in selection.notes)


@pytest.mark.parametrize("cov", ["homoskedastic", "robust", "cluster", "hac"])
def test_the_summary_has_the_figures_of_the_fits(cov):
    model = draw([1, 1, 0, 0], clusters=np.arange(500) % 50)
    selection = gj.select(model, "rmsc", cov=cov)
    name = "kleibergen_paap_f" if cov == "homoskedastic" else "effective_f"
    together, winner = (getattr(fit, name).stat for fit in (gj.fit(model, cov=cov), selection.fit))
    assert selection.selected == ("z1", "z2")
    assert f"all candidates {together:,.3f}; selected {winner:,.3f}" in selection.summary()
    assert selection.fit.j_stat._outcome in selection.summary()
    assert not any(warns(selection, words) for words in ("weak", "homoskedastic"))
    assert warns(selection, REJECTED) == (selection.fit.j_stat.pval < 0.05)
    if cov == "hac":
        assert f"bandwidth {selection.fit.bandwidth:.4g}" in selection.summary()


def test_twelve_instruments_of_pure_noise_are_called_weak():
    for seed in range(5):
        selection = gj.select(draw(np.zeros(12), seed=seed), "rmsc", cov="homoskedastic")
        together, winner = map(
            float, re.search(r"candidates (\S+); selected (\S+)", selection.summary()).groups()
        )
        assert together < winner
        assert warns(selection, WEAK)
        assert warns(selection, "pulls the estimate towards OLS")


def test_the_candidates_are_those_of_the_sets_and_may_be_collinear():
    model = draw([1, 0, 0, 0])
    assert warns(gj.select(model, "rmsc", [["z2"], ["z3", "z4"]]), WEAK)
    z = model.instruments
    copied = gj.LinearIV(model.y, model.endog, np.c_[z, z[:, 0] + z[:, 1]], model.exog)
    assert f"all candidates {gj.fit(model).effective_f.stat:,.3f}" in gj.select(copied, "rmsc").summary()


def test_candidates_that_fill_the_rows_have_no_f():
    selection = gj.select(draw(np.ones(12), n=10), "rmsc", gj.Subsets(max_size=2))
    assert "all candidates undefined (as many candidates as rows)" in selection.summary()
    assert warns(selection, "some look strong by chance")
    with pytest.raises(gj.InputError, match=r"Donald-Newey .* fit the regressors exactly"):
        gj.select(draw(np.ones(12), n=10), "donald_newey", gj.Subsets(max_size=2))


def test_a_winner_that_fails_its_j_test_gets_a_note():
    """GMM-BIC's bonus grows with n, so in a large sample it keeps a set that a 5% test rejects."""
    selection = gj.select(draw(np.ones(6), 0.025 * np.array([1, -1] * 3), n=5000), "gmm_bic")
    assert selection.fit.j_stat.pval < 0.05
    assert warns(selection, f"{REJECTED} (p = {selection.fit.j_stat.pval:.2g})")


@pytest.mark.parametrize(
    ("criterion", "words"),
    [
        ("ccic", "CCIC assumes"),
        ("donald_newey", "Donald-Newey assumes"),
        (gj.ValidThenRelevant("gmm_bic", "ccic"), "CCIC assumes"),
    ],
)
def test_a_criterion_that_ignores_the_covariance_says_so(criterion, words):
    model = draw([1, 0.5, 0, 0])
    assert warns(gj.select(model, criterion), f"{words} homoskedastic errors, and ignores the chosen")
    assert not warns(gj.select(model, criterion, cov="homoskedastic"), "homoskedastic errors")


@pytest.mark.parametrize(("most", "noted"), [(None, True), (3, False)])
def test_a_set_that_nearly_fills_the_clusters_gets_a_warning(most, noted):
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(400, 10)), rng.normal(size=(2, 400))
    x = 0.4 * z.sum(1) + v
    model = gj.LinearIV(x + u, x, z, clusters=np.arange(400) % 8)
    found = gj.select(model, "rmsc", gj.Subsets(max_size=most), cov="cluster")
    # All ten instruments together give a standard error of 0.04.
    assert (found.fit.std_errors["x1"] < 0.004) == noted
    assert any("weight fits noise" in note for note in found.notes) == noted
    largest_valid = gj.select(
        model, "gmm_aic", gj.Subsets(max_size=most), cov=gj.Cluster(finite_sample=False, center=False)
    )
    assert any("weight fits noise" in note for note in largest_valid.notes) == noted


def test_a_selection_warns_once_that_its_moments_are_many():
    model = draw(np.ones(10), np.eye(10)[0], n=40)
    selection = gj.select(model, "gmm_bic", [model.moment_names, model.moment_names[1:]])

    def counts(notes):
        return re.findall(r"many for the rows: with (\d+) restrictions", " ".join(notes))

    assert counts([selection.summary()]) == counts(selection_record(selection, 0.95)["notes"]) == ["9"]
    assert counts(selection.fit.notes) == ["8"]
    # A relevance criterion does not rest on J, so the winner's own warning is the only one.
    assert counts([gj.select(model, "rmsc", [model.moment_names[1:]]).summary()]) == ["8"]
