"""Panel fits against plm, pydynpd and Stata's xtabond2, on Arellano and Bond's firms."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmjax as gj
from tests.conftest import SHARED, absent

VALUES = "reference/panel_values.json"
REFERENCE = json.loads((SHARED / VALUES).read_text()) if (SHARED / VALUES).exists() else {}
pytestmark = pytest.mark.skipif(not REFERENCE, reason=absent(VALUES))
CASES = REFERENCE.get("cases", {})
#: pydynpd's deviations differ from xtabond2's source here, for a reason that is not known.
UNEXPLAINED = ("bench_sys/fod", "bench_diff/fod_gaps")
#: The options that give each step's robust and plain standard errors.
STEPS = {
    "onestep": ({"estimator": "one_step"}, {"estimator": "one_step", "cov": "homoskedastic"}),
    "twosteps": ({}, {"estimator": gj.TwoStep(cov_form="weight")}),
}


@pytest.fixture(scope="module")
def firms(shared_data):
    frame = shared_data("empluk.csv")
    return frame.assign(**dict(zip(["n", "w", "k", "ys"], np.log(frame.iloc[:, 3:]).T.values, strict=True)))


def terms(pairs):
    return [f"lag({name}, {lag})" if lag else name for name, lag in pairs]


def model_of(firms, case, layout="xtabond2"):
    spec = CASES[case]["spec"]
    return gj.DynamicPanel(
        "n ~ " + " + ".join(terms(spec["regressors"])),
        firms.query(f"not ({spec['rows_removed']})") if spec["rows_removed"] else firms,
        unit="firm",
        time="year",
        gmm={entry["variable"]: (entry["first_lag"], entry["last_lag"]) for entry in spec["gmm_style"]},
        iv=terms(spec["iv_style"]),
        system=spec["system"],
        collapse=spec["collapse"],
        transform={"fd": "differences", "fod": "deviations"}[spec["transform"]],
        time_effects=spec["time_dummies"],
        layout=layout,
    )


def figures(model, case, step):
    """What the reference records, under its names."""
    robust, plain = (gj.fit(model, **options) for options in STEPS[step])
    slopes = terms(CASES[case]["spec"]["regressors"])
    return {
        "coef": robust.params[slopes],
        "se_robust": robust.std_errors[slopes],
        "se_plain": plain.std_errors[slopes],
        "ar_robust": [robust.ar_test(order).stat for order in (1, 2)],
        "ar_plain": [plain.ar_test(order).stat for order in (1, 2)],
        "j": robust.j_stat.stat,
        "hansen": robust.j_stat.stat,
        "sargan": robust.sargan.stat,
        "j_df": robust.j_stat.df,
        "n_instruments": robust.n_instruments,
        "n_units": robust.n_units,
        "n_params": len(robust.params),
    }


def assert_matches(found, recorded, wrong=()):
    compared = found.keys() & recorded.keys() - set(wrong)
    assert {"coef", "se_robust"} <= compared
    for name in compared:
        expected = np.atleast_1d(recorded[name])[: np.size(found[name])]
        assert_allclose(found[name], expected, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("case", [name for name, case in CASES.items() if "plm" in case])
def test_plm(firms, case, step):
    # plm's one-step variance lacks sigma^2 and its J is not minimised; its AR test omits the levels.
    wrong = ["se_plain", "j", "ar_plain"] * (step == "onestep")
    wrong += ["ar_plain", "ar_robust"] * CASES[case]["spec"]["system"]
    assert_matches(figures(model_of(firms, case, "plm"), case, step), CASES[case]["plm"][step], wrong)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize(
    "case", [n for n, case in CASES.items() if "pydynpd" in case and n not in UNEXPLAINED]
)
def test_pydynpd(firms, case, step):
    # Its one-step AR test takes the second step's residuals.
    wrong = ["ar_robust"] * (step == "onestep")
    assert_matches(figures(model_of(firms, case), case, step), CASES[case]["pydynpd"][step], wrong)


@pytest.mark.parametrize(
    ("case", "layout"), [(n, layout) for n, case in CASES.items() for layout in case["formulas"]]
)
def test_the_formulas_where_the_peers_are_wrong_or_silent(firms, case, layout):
    recorded = CASES[case]["formulas"][layout]
    model = model_of(firms, case, "plm" if layout == "plm_layout" else "xtabond2")
    if case == "ab_b/gaps":
        # The record counts six firms that the gaps leave without a differenced row.
        assert "Left out 6 units" in " ".join(model.notes)
        recorded = recorded | {"n_units": recorded["n_units"] - 6}
    for step in STEPS:
        assert_matches(figures(model, case, step), recorded | recorded[step])
    assert gj.fit(model).nobs == (recorded.get("n_rows_level") or recorded["n_rows_transformed"])


def test_arellano_and_bonds_column_a2(firms):
    model, name = model_of(firms, "ab_a/full"), "lag(n, 1)"
    fit, plain = gj.fit(model), gj.fit(model, estimator=gj.TwoStep())
    assert_allclose(
        [fit.params[name], plain.std_errors[name], fit.std_errors[name]],
        [0.628709, 0.090454, 0.193413],
        atol=5e-7,
    )
    assert fit.j_stat.stat == pytest.approx(31.381, abs=5e-4)


def assert_printed(fit, log, factor=1.0, atol=5e-7):
    """Stata took single-precision logarithms, which move the seventh digit."""
    count, names = len(log["coef"]), list(fit._model._names.params + fit._model._names.controls)
    assert_allclose(fit.params[names][:count], log["coef"], atol=atol, rtol=0)
    assert_allclose(fit.std_errors[names][:count] * np.sqrt(factor), log["se"], atol=atol, rtol=0)
    assert (fit.nobs, fit.n_instruments) == (log["n_obs"], log["n_instruments"])
    if "hansen" in log:
        found = [fit.ar_test(1).stat, fit.ar_test(2).stat, fit.j_stat.stat]
        assert_allclose(found, [*log["ar"], log["hansen"]], atol=0.005)
        assert fit.j_stat.df == log["df"]


def test_xtabond2_in_differences_with_its_difference_in_hansen_tests(firms):
    log, fit = REFERENCE["stata"][0], gj.fit(model_of(firms, "bench_diff/fd"))
    assert_printed(fit, log)
    assert fit.sargan.stat == pytest.approx(log["sargan"], abs=0.005)
    table = fit.difference_in_hansen[["excluding", "excluding_df", "difference", "difference_df"]]
    assert list(table.index) == [row["group"] for row in log["difference_in_hansen"]]
    assert_allclose(table, [list(row.values())[1:] for row in log["difference_in_hansen"]], atol=0.005)


def test_xtabond2_on_blundell_and_bonds_model(firms):
    assert_printed(gj.fit(model_of(firms, "bb_sys/full", "plm"), estimator="one_step"), REFERENCE["stata"][1])


def test_xtabond2_with_dummies_of_the_users_own(firms):
    # Output's lags are so nearly collinear that Stata's single precision shows in the sixth digit.
    single = np.log(firms[["emp", "wage", "capital", "output"]].astype("float32").astype(float)).astype(
        "float32"
    )
    firms = firms.assign(**dict(zip(["n", "w", "k", "ys"], single.to_numpy(float).T, strict=True)))
    years = {f"yr{year}": 1.0 * (firms.year == year) for year in range(1980, 1985)}
    lags = terms(
        [("n", 1), ("n", 2), ("w", 0), ("w", 1), *((name, lag) for name in ("k", "ys") for lag in range(3))]
    )
    model = gj.DynamicPanel(
        "n ~ " + " + ".join([*lags, *years]),
        firms.assign(**years),
        unit="firm",
        time="year",
        gmm={"lag(n, 1)": (1, None), "w": "predetermined", "k": "predetermined"},
        iv={**dict.fromkeys(years, "shared"), "ys": None},
        system=True,
    )
    assert_printed(gj.fit(model), REFERENCE["stata"][2], factor=751 / 736 * 140 / 139)


def test_xtabond2_on_column_a1(firms):
    log, fit = REFERENCE["stata"][3], gj.fit(model_of(firms, "ab_a/full"), estimator="one_step")
    found = fit.to_frame().loc["lag(n, 1)", ["estimate", "std_error"]]
    assert_allclose(found, log["onestep_coef"] + log["onestep_se_robust"], atol=5e-7)
    second = gj.fit(model_of(firms, "ab_a/full")).params
    names = terms(CASES["ab_a/full"]["spec"]["regressors"])[: len(log["twostep_coef"])]
    assert_allclose(second[names], log["twostep_coef"], atol=5e-4)


@pytest.mark.parametrize(("h", "expected"), [(1, 0.811329), (2, 0.871414), (3, 0.935605)])
def test_the_first_weights_of_xtabond2(firms, h, expected):
    options = model_of(firms, "bb_sys/full", "plm").specification | {"h": h}
    model = gj.DynamicPanel(
        "n ~ lag(n, 1) + w + lag(w, 1) + k + lag(k, 1)", firms, unit="firm", time="year", **options
    )
    assert gj.fit(model, estimator="one_step").params["lag(n, 1)"] == pytest.approx(expected, abs=5e-7)
