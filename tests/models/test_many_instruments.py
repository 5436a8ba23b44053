"""Real many-instrument data: redundant columns, more candidates than rows, and rows that repeat."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.choices.method import Method
from gmmjax.models.linear import cells
from tests.models.samples import FORMULA, assert_same_fit, panel

FRAME = panel()
AK91 = "lwage ~ C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"


@pytest.mark.parametrize("options", [{}, {"weights": "size"}, {"absorb": "year"}])
def test_instruments_that_the_controls_span_are_left_out(options):
    frame = FRAME.assign(a=3 * FRAME["w"] + 1, b=0.0, c=2.0)
    model = gj.LinearIV.from_formula("y ~ w + [x1 + x2 ~ a + z1 + b + z2 + z3 + c + z4]", frame, **options)
    plain = gj.LinearIV.from_formula(FORMULA, frame, **options)
    assert model.moment_names == plain.moment_names
    assert model.notes[0].startswith("Left out 3 instruments that the controls")
    assert model.notes[0].endswith("span: 'a', 'b' and 'c'.")
    assert_same_fit(gj.fit(model), gj.fit(plain))
    assert_same_fit(gj.fit(model, ["a", "z2", "z3"]), gj.fit(plain, ["z2", "z3"]))


def test_a_term_keeps_its_name_when_some_of_its_columns_go():
    frame = FRAME.assign(third=FRAME["trade"] == 2)
    model = gj.LinearIV.from_formula("y ~ third + [x1 ~ C(trade) + z1]", frame)
    assert gj.fit(model, "C(trade)").moments == ("C(trade)[T.1]", "C(trade)[T.3]")
    assert gj.fit(model, "z1").moments == ("z1",)


def test_the_intercept_gives_way_to_controls_that_span_it():
    frame = FRAME.assign(odd=FRAME["firm"] % 2, even=1 - FRAME["firm"] % 2)
    model = gj.LinearIV.from_formula("y ~ odd + even + [x1 ~ z1 + z3]", frame)
    assert model.notes == ("Left out 1 control that the other controls span: 'Intercept'.",)
    assert_same_fit(
        gj.fit(model), gj.fit(gj.LinearIV.from_formula("y ~ 0 + odd + even + [x1 ~ z1 + z3]", frame))
    )


@pytest.fixture(scope="module")
def wide():
    """12 candidates, and 10 rows less 2 controls: a set may hold 7."""
    rng = np.random.default_rng(0)
    z, w, u = rng.normal(size=(10, 12)), np.c_[np.ones(10), rng.normal(size=10)], rng.normal(size=10)
    x = 5 * z[:, 10] + u
    return gj.LinearIV(x + u, x, z, w)


def test_a_search_takes_more_candidates_than_rows(wide):
    fits = gj.fit_sets(wide, gj.Nested(), cov="homoskedastic").to_frame()
    assert list(fits["size"]) == [1, 2, 3, 4, 5, 6, 7]
    found = gj.select(wide, "rmsc", gj.Subsets(keep=["z1", "z2", "z3", "z4", "z5"]), cov="homoskedastic")
    assert found.n_sets == 1 + 7 + 21
    assert list(found.best_by_size["size"]) == [5, 6, 7]


@pytest.mark.parametrize("size", [8, 9, 12])
def test_a_set_that_would_fit_the_regressor_exactly_is_refused(wide, size):
    names = wide.moment_names[:size]
    with pytest.raises(gj.InputError, match=f"10 rows for {size} instruments, 2 controls.*let select choose"):
        gj.fit(wide, names)
    for sets in ([names], gj.Subsets(keep=names), gj.Nested(keep=names)):
        with pytest.raises(gj.InputError, match=f"set of {size} moments.*room for 7"):
            gj.select(wide, "rmsc", sets)


def test_a_criterion_that_needs_every_candidate_is_refused(wide):
    for criterion in (gj.FMSC("x1", ["z11"]), gj.WorstCase("x1", 0.1)):
        with pytest.raises(gj.InputError, match=r"all 12 candidates at once.*room for 7"):
            gj.select(wide, criterion, gj.Subsets(max_size=2))


def test_a_split_sample_takes_more_candidates_than_rows():
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(40, 60)), rng.normal(size=40)
    x = 5 * z[:, 50] + u
    result = gj.split_sample(gj.LinearIV(x + u, x, z, np.ones(40)), "rmsc", gj.Subsets(max_size=1))
    rows = result.fit.rows_used
    assert result.fit.moments == ("z51",)
    assert_same_fit(result.fit, gj.fit(gj.LinearIV((x + u)[rows], x[rows], z[rows, 50], np.ones(20))))


@pytest.mark.slow
def test_a_study_never_passes_ols_off_as_iv():
    def draw(key):
        z = jax.random.normal(key, (10, 14))
        return gj.LinearIV(z[:, 12], z[:, 0] + z[:, 13], z[:, :12])

    with pytest.raises(gj.InputError, match="room for 9"):
        gj.simulate(draw, gj.Estimate(), truth=0, reps=2)
    procedures = {name: gj.Select(name, gj.Subsets(max_size=1)) for name in ("rmsc", "donald_newey")}
    summary = gj.simulate(draw, procedures, truth=0, reps=4).summary()
    assert list(summary.loc[summary["measure"] == "failures", "value"]) == [0, 4]


def census(n=1500):
    """Dummies alone, with cells of every size from one row, and one cell that has no variation."""
    rng = np.random.default_rng(1)
    a, b = np.minimum(rng.geometric(0.6, n), 6), rng.integers(3, size=n)
    u = rng.normal(size=n) * (1 + b)
    x1, x2 = np.round(a * b / 2 + u / 2 + rng.normal(size=n)), (a == 2) * (b - 1) + rng.normal(size=n)
    frame = pd.DataFrame({"a": a, "b": b, "x1": x1, "x2": x2, "y": 100 + x1 - x2 + u})
    frame.loc[(a == 3) & (b == 0), ["x1", "x2", "y"]] = 1.0, 2.0, 99.0
    return frame.assign(state=rng.integers(12, size=n), half=rng.integers(2, size=n))


def both_ways(monkeypatch, work):
    dense = work()
    monkeypatch.setattr(cells, "FEWEST_NUMBERS", 0)
    return dense, work()


@pytest.mark.parametrize(
    "estimator",
    [
        "2sls",
        "liml",
        "two_step",
        "iterated",
        "cue",
        gj.TwoStep("identity"),
        gj.TwoStep(cov_form="windmeijer"),
    ],
)
@pytest.mark.parametrize(
    ("cov", "options"),
    [
        ("homoskedastic", {}),
        ("robust", {}),
        (gj.Robust(center=False), {"absorb": "half"}),
        ("cluster", {"clusters": "state"}),
    ],
)
def test_condensed_rows_give_the_same_fit(monkeypatch, estimator, cov, options):
    def fitted():
        model = gj.LinearIV.from_formula("y ~ b + [x1 + x2 ~ C(a) + I((a == 2) * b)]", census(), **options)
        return gj.fit(model, estimator=estimator, cov=cov), len(model._condensed(Method.of(estimator, cov)).y)

    (dense, rows), (short, fewer) = both_ways(monkeypatch, fitted)
    assert fewer < rows / 2
    assert_same_fit(dense, short, rtol=1e-5 if estimator == "cue" else 1e-8)
    np.testing.assert_allclose(dense.pvalues, short.pvalues, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("cov", ["homoskedastic", "robust", "cluster"])
@pytest.mark.parametrize("regressor", ["x1", "x2"])
def test_condensed_rows_give_the_same_diagnostics_and_search(monkeypatch, regressor, cov):
    def figures():
        model = gj.LinearIV.from_formula(
            f"y ~ b + [{regressor} ~ C(a) + I((a == 2) * b)]", census(), clusters="state"
        )
        fit = gj.fit(model, cov=cov)
        tests = [fit.c_stat(), fit.durbin(), fit.wu_hausman(), fit.anderson_rubin_test(), fit.kleibergen_paap]
        return [
            *(test.stat for test in tests),
            fit.effective_f.stat,
            *gj.select(model, "rmsc", cov=cov).ranking["score"],
        ]

    np.testing.assert_allclose(*both_ways(monkeypatch, figures), rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "cov"),
    [
        ({"clusters": ["coarse", "half"]}, "cluster"),
        ({"unit": "unit", "time": "period"}, "hac"),
        ({"left_out": "controls"}, "robust"),
    ],
)
def test_condensed_rows_keep_their_clusters_and_periods(monkeypatch, options, cov):
    frame = census().assign(
        period=np.arange(1500) % 10, unit=np.arange(1500) // 10, coarse=np.arange(1500) % 5
    )

    def figures():
        model = gj.LinearIV.from_formula("y ~ [x1 ~ a + b]", frame, **options)
        fit = gj.fit(model, "a", estimator="2sls", cov=cov)
        return [*fit.params, *fit.std_errors, fit.bandwidth or 0], len(
            model._condensed(Method.of("2sls", cov)).y
        )

    (dense, rows), (short, fewer) = both_ways(monkeypatch, figures)
    assert fewer < rows / 2
    np.testing.assert_allclose(dense, short, rtol=1e-8)


def test_rows_in_time_order_stay_as_they_are(monkeypatch):
    def fitted():
        return gj.fit(gj.LinearIV.from_formula("y ~ b + [x1 ~ C(a)]", census()), cov="hac")

    assert_same_fit(*both_ways(monkeypatch, fitted), rtol=0)


@pytest.mark.slow
def test_angrist_and_kruegers_180_instruments_match_stata_in_little_memory(shared_data):
    model = gj.LinearIV.from_formula(AK91, shared_data("ak91.csv.gz"))
    tracemalloc.start()
    fits = {name: gj.fit(model, estimator=name) for name in ("2sls", "liml")}
    str(fits["2sls"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < model.instruments.nbytes * 1.5
    assert fits["2sls"].params["educ"] == pytest.approx(0.0928180625, abs=1e-8)
    assert fits["liml"].params["educ"] == pytest.approx(0.1063979834, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rank"), [("GDP", 137), ("FHFA", 137), ("CS", 84)])
def test_the_eminent_domain_files_work_as_they_come(shared_data, name, rank):
    data = shared_data(f"eminent_domain_log{name}.csv.gz")
    controls, instruments = (" + ".join(data.filter(regex=f"^{letter}")) for letter in "xz")
    model = gj.LinearIV.from_formula(f"y ~ {controls} + [d ~ {instruments}]", data)
    fit = gj.fit(model, estimator="2sls")
    assert len(fit.moments) == rank
    exogenous, x = data.drop(columns=["y", "d"]).to_numpy(), data.filter(regex="^x|d")
    explained = exogenous @ np.linalg.lstsq(exogenous, x, rcond=1e-12)[0]
    expected = pd.Series(np.linalg.lstsq(explained, data["y"])[0], x.columns)
    assert fit.params["d"] == pytest.approx(expected["d"], rel=1e-6)
    found = gj.select(model, "rmsc", cov="homoskedastic", search="local")
    assert "2 instruments that the controls span" in " ".join(found.notes)
    if name == "GDP":
        assert found.score <= -2.9096086 + 1e-7
