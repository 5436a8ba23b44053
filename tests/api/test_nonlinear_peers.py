"""Nonlinear fits beside those of R's gmm and statsmodels."""

import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.peers import hall_frame, peer_cov, peer_entries, peer_estimator

LAGS = ["const", "consrat1", "consrat2", "ewr1", "ewr2"]
REGRESSORS = ["const", "parity", "white", "male", "cigs"]
ENTRIES = peer_entries(
    lambda entry: entry["id"].startswith(("hall_euler", "bwght_multiplicative")) and "settings" in entry,
    slow=lambda entry: entry["id"].startswith("hall") or entry["settings"]["estimator"] != "two_step",
)


def euler(theta, data):
    return theta["delta"] * data["ewr"] * data["consrat"] ** -theta["gamma"] - 1


def multiplicative(theta, data):
    return data["bwght"] * jnp.exp(-data[REGRESSORS] @ jnp.array([theta[name] for name in REGRESSORS])) - 1


@pytest.fixture(scope="module")
def hall(shared_data):
    raw = shared_data("hall.csv")
    frame = raw.assign(const=1, **{name: raw[name[:-1]].shift(int(name[-1])) for name in LAGS[1:]})
    return lambda delta, gamma: gj.NonlinearIV(euler, frame, LAGS, {"delta": delta, "gamma": gamma})


@pytest.fixture(scope="module")
def bwght():
    frame = gj.load_data("bwght").assign(const=1)
    instruments = [*REGRESSORS[:-1], "fatheduc", "motheduc", "faminc", "cigtax"]
    return lambda *start: gj.NonlinearIV(
        multiplicative, frame, instruments, dict(zip(REGRESSORS, start, strict=True))
    )


@pytest.mark.parametrize("entry", ENTRIES)
def test_peer_values_from_good_and_poor_starts(entry, request):
    is_euler = entry["id"].startswith("hall")
    starts = (
        [(0.99, 1), (0.5, 0.5), (5, -50)]
        if is_euler
        else [(4.7, 0, 0, 0, 0), (0, 0, 0, 0, 0), (1, 1, 1, 1, 1)]
    )
    values, settings, gaps = entry["values"], entry["settings"], entry["gap_to_recomputation"]
    # The gaps are recorded to two digits.
    allowed = {name: max(1e-5, 1.05 * gap) for name, gap in gaps.items()}
    params, errors = (np.array(list(values[name].values())) for name in ("params", "se"))
    for start in starts:
        model = request.getfixturevalue("hall" if is_euler else "bwght")(*start)
        fit = gj.fit(model, estimator=peer_estimator(settings), cov=peer_cov(settings))
        assert (fit.nobs, fit.j_stat.df) == (entry["model"]["n"], values["J_df"])
        assert np.abs((fit.params[list(values["params"])] - params) / errors).max() < allowed["params_in_se"]
        np.testing.assert_allclose(fit.std_errors[list(values["se"])], errors, rtol=allowed["se_relative"])
        assert fit.j_stat.stat == pytest.approx(values["J"], rel=allowed["J_relative"])


@pytest.mark.slow
@pytest.mark.parametrize("start", [(0.5, 0.5), (0.99, 1), (0, 0), (1e6, 0), (100, 300)])
def test_the_flat_valley_of_an_identity_weight_is_followed_to_its_end(hall, start):
    fit = gj.fit(hall(*start), estimator=gj.TwoStep("identity", "final"))
    assert fit.params["delta"] == pytest.approx(0.9916466, abs=1e-7)
    assert fit.params["gamma"] == pytest.approx(1.253713, abs=1e-6)
    assert fit.j_stat.stat == pytest.approx(12.109383, abs=1e-6)


def test_a_wild_start_gives_the_optimum_or_an_error(bwght):
    """Standard errors taken at such a start are huge, and would pass an unfinished first step."""
    starts = [
        (-20, 0, 0, 0, 0),
        (-1, -1, -1, -1, -1),
        *np.random.default_rng(0).normal(size=(12, 5)) * [5, 1, 2, 2, 0.5],
    ]
    found = []
    for start in starts:
        try:
            found.append(gj.fit(bwght(*start), estimator=gj.TwoStep(cov_form="final")).j_stat.stat)
        except gj.EstimationError:
            continue
    assert len(found) >= 12
    np.testing.assert_allclose(found, 5.41016836, rtol=1e-7)


@pytest.mark.slow
def test_a_cue_that_runs_away_is_a_failure_and_another_start_finds_the_minimum(shared_data):
    frame = hall_frame(shared_data("hall.csv")).assign(const=1)

    def residuals(theta, data):
        return data.dc - theta[0] - theta[1] * data.lr

    def fit(other_start):
        model = gj.NonlinearIV(
            residuals, frame, ["const", "dc1", "dc2", "lr1", "lr2"], [0, 0], starts=[other_start]
        )
        return gj.fit(model, estimator="cue", cov=gj.Robust(center=False))

    with pytest.raises(gj.EstimationError, match="no finite minimum"):
        fit([0, -5])
    found = fit([0, 1])
    assert found.params["theta[1]"] == pytest.approx(1.835, abs=5e-4)
    assert found.j_stat.stat == pytest.approx(12.7883, abs=5e-5)
