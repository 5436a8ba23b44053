"""Diagnostics against linearmodels, ivmodels, R and Stata."""

import numpy as np
import pytest

import gmmjax as gj
from tests.peers import linear_entries, peer_cov, peer_fit, peer_model, peer_tolerance

MROZ = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"


def assert_test(test, recorded):
    assert (test.stat, test.pval, test.df) == pytest.approx(
        (recorded["stat"], recorded["p"], recorded["df"]), rel=1e-6, abs=1e-14
    )


def correction(entry, n_columns, clusters=None):
    """What turns a Wald statistic with the divisor n into one corrected for degrees of freedom."""
    n = entry["model"]["n"]
    left = n - len(entry["model"]["exog"]) - n_columns
    return left / n if clusters is None else left / (n - 1) * (clusters - 1) / clusters


@pytest.mark.parametrize("entry", linear_entries(lambda entry: "/diagnostics/" in entry["id"]))
def test_linearmodels_diagnostics(entry):
    values, name = dict(entry["values"]), entry["id"].rpartition("/")[2]
    kind, _, kernel = name.partition("_")
    cov = peer_cov({"moment_cov": kind, "kernel": kernel, "bandwidth": 5})
    fit = gj.fit(peer_model(entry), estimator="2sls", cov=cov)
    ((regressor, first),) = values.pop("first_stage").items()
    ours, k = fit.first_stage.diagnostics.loc[regressor], len(fit.moments)
    scale = (
        1 if "debiased=True" in entry["options"] else correction(entry, k, 48 if kind == "cluster" else None)
    )
    scale /= k if first["distribution"].startswith("chi2") else 1
    expected = [first["stat"] * scale, first["partial_r2"], first["shea_r2"]]
    np.testing.assert_allclose(ours[["f_stat", "partial_r2", "shea_r2"]], expected, rtol=1e-6)

    statistics = {"cragg_donald_F": fit.cragg_donald_f, "kleibergen_paap_wald_F": fit.kleibergen_paap_f}
    tests = {"kleibergen_paap": fit.kleibergen_paap, "wu_hausman": fit.wu_hausman()}
    tests |= dict.fromkeys(["durbin", "wooldridge_score"], fit.durbin())
    tests |= dict.fromkeys(["sargan", "wooldridge_overid"], fit.j_stat)
    for key, recorded in values.items():
        if key in statistics:
            assert statistics[key].stat == pytest.approx(recorded, rel=1e-6)
        elif key == "wooldridge_regression":
            assert fit.wu_hausman().stat == pytest.approx(recorded["stat"] * correction(entry, 2), rel=1e-6)
        elif key == "basmann":
            at_estimate = fit.anderson_rubin_test(fit.params[regressor])
            assert at_estimate.stat == pytest.approx(recorded["stat"], rel=1e-6)
        else:
            assert_test(tests[key], recorded)


@pytest.mark.parametrize("entry", linear_entries(lambda entry: "C_endogeneity" in entry["values"]))
def test_linearmodels_c_statistic(entry):
    assert_test(peer_fit(entry).c_stat(), entry["values"]["C_endogeneity"])


@pytest.mark.parametrize("entry", linear_entries(lambda entry: "sets_95" in entry["values"]))
def test_ivmodels_tests_and_sets(entry):
    values, model = entry["values"], peer_model(entry)
    fit = gj.fit(model, estimator="2sls", cov="homoskedastic")
    exact = gj.fit(model, estimator=gj.TwoSLS(small_sample=True), cov="homoskedastic")
    assert fit.cragg_donald_f.stat == pytest.approx(values["cragg_donald_F"], rel=1e-6)
    assert_test(fit.cragg_donald, values["cragg_donald_chi2"] | {"df": len(fit.moments)})
    for recorded in values["tests"]:
        null, ar, k = recorded["beta0"], recorded["AR"], len(fit.moments)
        assert_test(fit.anderson_rubin_test(null), {"stat": k * ar["stat"], "p": ar["p_chi2"], "df": k})
        assert_test(exact.anderson_rubin_test(null), {"stat": ar["stat"], "p": ar["p_F"], "df": k})
        assert_test(fit.lm_test(null), recorded["LM"] | {"df": 1})
        assert_test(fit.clr_test(null), recorded["CLR"] | {"df": 1})
    sets = {"AR_chi2": fit.anderson_rubin_set, "AR_F": exact.anderson_rubin_set, "CLR": fit.clr_set}
    sets |= dict.fromkeys(["LM", "LM_recomputed_not_from_peer"], fit.lm_set)
    for name, recorded in values["sets_95"].items():
        np.testing.assert_allclose(sets[name]().intervals, np.array(recorded, float), rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("entry", linear_entries(lambda entry: "wu_hausman_F" in entry["values"]))
def test_aer_diagnostics(entry):
    fit, values = peer_fit(entry), entry["values"]
    assert fit.first_stage.diagnostics["f_stat"].item() == pytest.approx(values["first_stage_F"], rel=1e-6)
    assert_test(fit.wu_hausman(), {"stat": values["wu_hausman_F"], "p": values["wu_hausman_p"], "df": 1})


@pytest.mark.parametrize("entry", linear_entries(lambda entry: "stata_e" in entry["values"]))
def test_ivreg2_diagnostics(entry):
    fit, recorded = peer_fit(entry), entry["values"]["stata_e"]
    small = gj.TwoSLS(small_sample=True)
    exact = gj.fit(peer_model(entry), estimator=small, cov=peer_cov(entry["settings"])).anderson_rubin_test()
    ours = {
        "cdf": fit.cragg_donald_f.stat,
        "widstat": fit.kleibergen_paap_f.stat,
        "archi2": fit.anderson_rubin_test().stat / correction(entry, 2),
    }
    for stat, pval, test in [
        ("idstat", "idp", fit.kleibergen_paap),
        ("arf", "arfp", exact),
        ("sstat", "sstatp", fit.stock_wright_test()),
        ("estat", "estatp", fit.c_stat()),
        ("overid_stat", "overid_p", fit.j_stat),
    ]:
        ours |= {stat: test.stat, pval: test.pval}
    if entry["settings"]["moment_cov"] == "robust":
        # ivreg2 counts the controls' moments in S, and does not minimise over their coefficients.
        model = peer_model(entry)
        errors = model.y - model.exog @ np.linalg.lstsq(model.exog, model.y)[0]
        rows = np.column_stack([model.instruments, model.exog]) * errors[:, None]
        unminimised = rows.sum(0) @ np.linalg.solve(rows.T @ rows, rows.sum(0))
        assert 0.99 * unminimised < ours["sstat"] < unminimised
        ours |= {"sstat": unminimised, "sstatp": np.exp(-unminimised / 2)}
    assert recorded.keys() - ours.keys() <= {"j", "jp", "sargan", "kclass", "lambda", "archi2p"}
    for name in ours.keys() & recorded.keys():
        assert ours[name] == pytest.approx(recorded[name], rel=peer_tolerance(entry), abs=0), name


def test_the_effective_f_is_that_of_weakivtest():
    # The output in the README of Windmeijer's gfweakivtest, a Stata command. It writes 1 / 30% as 3.33.
    formula = "lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]"
    model = gj.LinearIV.from_formula(formula, gj.load_data("mroz"))
    for estimator, values in {"2sls": [15.711, 9.957, 6.749], "liml": [15.406, 9.789, 6.654]}.items():
        test = gj.fit(model, estimator=estimator).effective_f
        assert [test.stat, *test.critical_values.values()][:4] == pytest.approx([4.552, *values], abs=6e-4)
    single = gj.fit(model, "age").effective_f.critical_values
    assert single["2SLS bias 10%"] == pytest.approx(23.109, abs=6e-4)


def test_values_that_other_packages_have_got_wrong():
    mroz, card = gj.load_data("mroz"), gj.load_data("card")
    model = gj.LinearIV.from_formula(MROZ, mroz)
    assert gj.fit(model, cov=gj.Robust(center=False)).c_stat("educ").stat == pytest.approx(
        2.9762658962, rel=1e-9
    )

    twice = gj.LinearIV.from_formula(MROZ.replace("]", " + I(motheduc + 10)]"), mroz)
    fit = gj.fit(twice, model.moment_names, cov="homoskedastic")
    assert float(fit.cragg_donald_f) == pytest.approx(104.2942, abs=5e-5)
    assert fit.cragg_donald_f.critical_values["2SLS size 10%"] == 22.3

    formula = "lwage ~ exper + expersq + black + south + [educ ~ C(g)]"
    grouped = gj.LinearIV.from_formula(formula, card.assign(g=card["nearc2"] + 2 * card["nearc4"]))
    first = gj.fit(grouped, cov="homoskedastic").first_stage
    assert first.diagnostics.loc["educ", "f_stat"] == pytest.approx(15.930622, abs=5e-7)
