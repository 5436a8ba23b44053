"""left_out="controls" as a user meets it: fits, selections, resampling, studies and refusals."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from benchmarks.direct_effects.cost import data_set
from benchmarks.pruned.soundness import Enumerated
from gmmjax.engine.linear.members import Members
from gmmjax.search.pruned.bounds.direct_effects import on_reduced_form
from tests import plain
from tests.engine.test_dual import K, long_data, with_controls

DATA = plain.sample(K)
MEMBERS = ("z1", "z3", "z4")


def by_hand(data, members):
    z = pd.DataFrame(data.z, columns=plain.named(range(data.z.shape[1])))
    controls = pd.DataFrame(data.controls, columns=["w1", "w2"]).join(z.drop(columns=list(members)))
    return gj.LinearIV(data.y, data.x, z[list(members)], controls, clusters=data.clusters)


def test_card(card_formula):
    model = gj.LinearIV.from_formula(card_formula, gj.load_data("card"), left_out="controls")
    selection = gj.select(model, "gmm_aic")
    assert selection.selected == ("nearc4", "motheduc", "momdad14", "libcrd14")
    assert selection.score == pytest.approx(-5.49549301, abs=1e-8)
    assert selection.fit.params["educ"] == pytest.approx(0.12598536, abs=1e-8)
    assert list(selection.fit.direct_effects().index) == ["nearc2", "fatheduc"]
    assert "Direct effects" in str(selection)
    assert "left_out=" not in str(selection)


@pytest.mark.parametrize("cov", ["homoskedastic", "cluster"])
def test_a_fit_and_its_diagnostics_are_the_long_regressions(cov):
    ours, long = gj.fit(with_controls(DATA), MEMBERS, cov=cov), gj.fit(by_hand(DATA, MEMBERS), cov=cov)
    pd.testing.assert_frame_equal(ours.to_frame(), long.to_frame())
    pd.testing.assert_frame_equal(ours.direct_effects(0.9), long.to_frame(0.9).loc[["z2", "z5"]])
    assert str(ours.diagnostics()) == str(long.diagnostics())
    assert ours.c_stat("z3").stat == pytest.approx(long.c_stat("z3").stat)


def test_predictions_hold_the_direct_effects():
    card = gj.load_data("card").assign(group=lambda frame: frame["exper"] % 4)
    formula = "lwage ~ black + [educ ~ C(group) + C(group):south + np.log(fatheduc + 1) + nearc4 + motheduc]"
    fit = gj.fit(gj.LinearIV.from_formula(formula, card, left_out="controls"), ["C(group)[T.1]", "motheduc"])
    predicted = fit.predict(card.drop(columns="motheduc"))
    np.testing.assert_allclose(predicted[fit.rows_used], fit.fitted_values)


def test_small_sample_changes_no_score():
    model, criterion = with_controls(plain.sample(K, 2)), gj.RMSC(target="x1")
    large, small = (
        gj.select(model, criterion, estimator=gj.TwoSLS(scaled)).ranking for scaled in (False, True)
    )
    np.testing.assert_allclose(small["score"], large["score"])
    assert (small["x1_se"] > large["x1_se"]).all()


def test_a_relevance_stage_keeps_the_rejected_instruments_as_controls():
    fits = [plain.fit(long_data(DATA, members), members, gj.Robust()) for members in plain.subsets(K, 1)]
    valid = plain.ranked(fits, plain.andrews("bic"))[0].members
    best = plain.ranked([fit for fit in fits if set(fit.members) <= set(valid)], plain.rmsc())[0]
    selection = gj.select(with_controls(DATA), gj.ValidThenRelevant())
    assert 1 not in valid
    assert selection.selected == plain.named(best.members)
    assert selection.fit.params["x1"] == pytest.approx(best.params[0])
    assert "z2" in selection.fit.direct_effects().index


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
@pytest.mark.parametrize("search", ["local", "pruned", "auto"])
def test_every_search_finds_enumerations_winner(search, cov):
    model = gj.LinearIV(*data_set(9, 500)[0], left_out="controls")
    found, known = (gj.select(model, "gmm_bic", cov=cov, search=way) for way in (search, "exhaustive"))
    assert (found.selected, found.proven) == (known.selected, search != "local")
    assert found.score == pytest.approx(known.score)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(s, marks=pytest.mark.slow) for s in range(6, 48))]
)
def test_no_bound_is_false(seed):
    assert audit(seed) == []


class EnumeratedDuals(Enumerated):
    def _angles(self):
        """The bound measures each 2SLS or LIML estimate on the axes of the reduced form's residuals."""
        problem = on_reduced_form(self.scoring.context.problem)
        forms = Members.of(self.masks, len(self.masks), 0).project(problem.zz, problem.zw, 0.0)
        theta, root = problem.k_class(forms, self.masks.sum(0)).coef[0], np.linalg.cholesky(problem.ww)
        return np.arctan((theta * root[0, 0] - root[1, 0]) / root[1, 1])


def audit(seed):
    rng = np.random.default_rng(seed)
    data = plain.sample(7, 1 + seed % 3 // 2, rng.choice([60, 400]), seed, rng.choice([0, 0.3, 3]))
    data.z[:, -1] *= rng.standard_t(3, len(data.y))
    data.y += data.z @ (rng.normal(size=7) * (rng.random(7) < 0.3))
    estimator, cov = [
        ("2sls", "homoskedastic"),
        ("two_step", "robust"),
        ("liml", "homoskedastic"),
        (gj.TwoStep(cov_form="final"), "cluster"),
        ("2sls", gj.Robust(center=False)),
        ("two_step", "hac"),
        ("fuller", "homoskedastic"),
    ][seed % 7]
    model = with_controls(data)
    if seed % 4 == 3:
        options = {"absorb": np.arange(len(data.y)) % 9, "clusters": data.clusters, "left_out": "controls"}
        model = gj.LinearIV(data.y, data.x, data.z, **options)
    criterion = [gj.GMMBIC(), gj.GMMAIC(), gj.Downward(), gj.Upward(), gj.GMMHQIC()][seed % 5]
    with jax.enable_x64(True), np.errstate(all="ignore"):
        known = EnumeratedDuals(model, criterion, None, estimator, cov)
        return [
            *known.false_proofs(rng.integers(len(known.scores)), 10, np.inf),
            *known.false_bounds(rng, 12),
        ]


@pytest.mark.slow
def test_the_sweep_ranks_as_one_fit_at_a_time_does():
    model, method = (
        gj.LinearIV(*data_set(12)[0], left_out="controls"),
        {"cov": "homoskedastic"},
    )
    swept = gj.select(
        model, "gmm_bic", search="exhaustive", compute=gj.Compute(unroll=True), **method
    ).ranking
    every = gj.fit_sets(model, **method).to_frame()
    best = every.iloc[np.argsort(every["j_stat"] - (every["size"] - 1) * np.log(2000))[:10]]
    assert list(swept["moments"]) == list(best["moments"])


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_twenty_direct_effects_among_a_hundred_instruments_are_found(cov):
    (y, x, z), _ = data_set(100, 5000)
    places = np.arange(100)
    y = y - z @ np.where((places >= 20) & (places < 33), 0.4 - 0.2 * (places % 2), 0)
    selection = gj.select(gj.LinearIV(y, x, z, left_out="controls"), "gmm_bic", cov=cov)
    assert selection.selected == plain.named(range(20, 100))


def irrelevant_rivals():
    """Three valid instruments, two that share a direct effect, and three that move nothing."""
    rng = np.random.default_rng(1)
    z, (v, e) = rng.normal(size=(1000, 8)), rng.normal(size=(2, 1000))
    x = z[:, :5].sum(1) + v
    return gj.LinearIV(x + z[:, 3] + z[:, 4] + 0.5 * v + e, x, z, left_out="controls")


@pytest.mark.parametrize("search", ["exhaustive", "pruned", "local"])
def test_the_screen_keeps_irrelevant_instruments_as_controls(search):
    selection = gj.select(irrelevant_rivals(), gj.FirstStageScreen(), search=search)
    assert selection.selected == ("z1", "z2", "z3")
    assert list(selection.fit.direct_effects().index) == ["z4", "z5", "z6", "z7", "z8"]
    assert "screen, at |t| = 2.04: 'z6', 'z7' and 'z8'" in " ".join(selection.notes)
    assert not selection.failures


def test_the_screen_is_the_first_stages_t_test_and_respects_the_sets():
    model = irrelevant_rivals()
    ratio = abs(gj.fit(model).first_stage.to_frame()["tstat"]["x1", "z6"]) * np.sqrt(1000 / 992)
    below, above = (
        gj.select(model, gj.FirstStageScreen(threshold=ratio * f)).selected for f in (0.9999, 1.0001)
    )
    assert "z6" in set(below) - set(above)
    sets = gj.Subsets(keep=["z8"], blocks=[["z1", "z6"]])
    assert gj.select(model, gj.FirstStageScreen(), sets).selected == ("z1", "z2", "z3", "z6", "z8")
    assert gj.select(model, gj.FirstStageScreen(), [["z1", "z2", "z6"], ["z1", "z2"]]).selected == (
        "z1",
        "z2",
    )
    outer, inner = gj.FirstStageScreen(gj.ValidThenRelevant()), gj.ValidThenRelevant(gj.FirstStageScreen())
    both = gj.compare_criteria(model, {"outer": outer, "inner": inner, "plain": "gmm_bic"})
    assert both["outer"].selected == both["inner"].selected == ("z1", "z2", "z3") != both["plain"].selected
    with pytest.raises(gj.EstimationError, match="no instrument passed"):
        gj.select(model, gj.FirstStageScreen(threshold=1000))


@pytest.mark.parametrize("shared", [0, 1])
@pytest.mark.parametrize("criterion", ["gmm_bic", gj.ValidThenRelevant()])
def test_the_summary_points_here_if_a_dropped_instrument_is_correlated_with_those_kept(shared, criterion):
    rng = np.random.default_rng(0)
    z, (v, e) = rng.normal(size=(1000, 5)) + shared * rng.normal(size=(1000, 1)), rng.normal(size=(2, 1000))
    x = z.sum(1) + v
    notes = " ".join(gj.select(gj.LinearIV(x + z[:, 0] + v + e, x, z), criterion).notes)
    assert ("'z1' was dropped as invalid" in notes) == ("left_out='controls'" in notes) == bool(shared)


@pytest.mark.parametrize("sets", [gj.Subsets(max_size=2), [["z1", "z2"], ["z3", "z4"], ["z4", "z5"]]])
def test_an_instrument_that_had_no_room_is_not_called_invalid(sets):
    rng = np.random.default_rng(0)
    z, (v, e) = rng.normal(size=(1000, 5)) + rng.normal(size=(1000, 1)), rng.normal(size=(2, 1000))
    x = z.sum(1) + v
    notes = " ".join(gj.select(gj.LinearIV(x + v + e, x, z), "gmm_bic", sets).notes)
    assert "were left out, but are correlated" in notes
    assert "as invalid" not in notes


def test_a_split_sample_tests_on_the_long_regression():
    result = gj.split_sample(irrelevant_rivals(), gj.FirstStageScreen())
    assert result.selected == ("z1", "z2", "z3")
    assert result.conf_set().lower < 1 < result.conf_set().upper
    assert list(result.fit.direct_effects().index) == ["z4", "z5", "z6", "z7", "z8"]
    assert "Direct effects" in str(result)


def test_instruments_that_coincide_on_one_part_are_named():
    z = DATA.z.copy()
    z[:150, 4] = z[:150, 3]
    with pytest.raises(gj.InputError, match=r"selection part.*collinear.*'z5'"):
        gj.split_sample(with_controls(replace(DATA, z=z)), "gmm_bic", by="time")


@pytest.mark.slow
def test_the_bootstrap_repeats_the_screen_and_the_selection():
    stability = gj.bootstrap(irrelevant_rivals(), gj.FirstStageScreen(threshold=4), reps=50)
    shares = stability.moments["share"]
    assert shares[["z1", "z2", "z3"]].min() > 0.8 > 0.1 > shares[["z4", "z5", "z6", "z7", "z8"]].max()


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_a_study_measures_what_the_host_reports(cov):
    data, estimator = plain.sample(K, n=40), gj.TwoSLS(small_sample=True)
    model, method = with_controls(data), {"estimator": estimator, "cov": cov}
    procedures = {
        "fixed": gj.Estimate(MEMBERS, intervals=["wald", "anderson_rubin"], **method),
        "chosen": gj.Select("gmm_bic", **method),
        "split": gj.SplitSample("gmm_bic", [MEMBERS], **method),
    }

    def draw(key):
        return with_controls(replace(data, y=data.y + 0 * jax.random.normal(key)))

    study = gj.simulate(draw, procedures, truth=1.0, reps=2).to_frame()
    measured = study.set_index(["procedure", "measure"])["value"]
    fit, found = (
        gj.fit(model, MEMBERS, **method),
        gj.split_sample(model, "gmm_bic", [MEMBERS], **method).conf_set(),
    )
    assert measured["fixed", "median_width"] == pytest.approx(np.ptp(fit.conf_int().loc["x1"]))
    assert measured["fixed", "ar_median_width"] == pytest.approx(
        np.diff(fit.anderson_rubin_set().intervals).sum()
    )
    assert measured["split", "ar_median_width"] == pytest.approx(np.diff(found.intervals).sum())
    assert measured["chosen", "median_bias"] == pytest.approx(
        gj.select(model, "gmm_bic", **method).fit.params["x1"] - 1
    )


@pytest.mark.slow
def test_intervals_cover_only_if_the_invalid_instrument_is_a_control():
    design = gj.GaussianIV(2000, [0.4] * 5, beta=1.0, z_cov=0.5 + 0.5 * np.eye(5), alpha=[0.5, 0, 0, 0, 0])
    grid = {"left_out": ["dropped", "controls"]}
    study = gj.simulate(design, gj.Select("gmm_bic", cov="homoskedastic"), grid=grid, reps=1000).to_frame()
    coverage = study[study["measure"] == "coverage"].set_index("left_out")["value"]
    assert coverage["dropped"] < 0.01
    assert abs(coverage["controls"] - 0.95) < 4 * np.sqrt(0.05 * 0.95 / 1000)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda m: gj.select(m, gj.FMSC("x1", ["z1"])), "FMSC"),
        (lambda m: gj.select(m, gj.WorstCase("x1", {"z2": 0.1})), "WorstCase"),
        (lambda m: gj.select(m, "donald_newey"), "Donald-Newey"),
        (lambda m: gj.select(m, "gmm_bic", gj.Subsets(keep=["z1"])).simulated_interval(), "simulated"),
        (lambda m: gj.average(m, gj.Exponential("gmm_bic")), "averaging"),
        (lambda m: gj.average(m, gj.JamesStein(["z1"])), "averaging"),
        (lambda m: gj.ols_or_2sls(m), "ols_or_2sls"),
        (lambda m: gj.CombinedIV(m, {"sum": {"z1": 1}}), "CombinedIV"),
        (lambda m: gj.select(m, "rmsc", search="pruned"), "RMSC"),
        (lambda m: gj.select(DATA.model(), gj.FirstStageScreen()), "screen"),
        (lambda m: gj.fit(DATA.model()).direct_effects(), "direct_effects"),
        (lambda m: gj.LinearIV(DATA.y, DATA.x, DATA.z[:, [0, 1, 0]], left_out="controls"), "collinear"),
        (lambda m: gj.LinearIV(DATA.y[:5], DATA.x[:5], DATA.z[:5], left_out="controls"), "Too few rows"),
    ],
)
def test_what_the_option_cannot_serve_is_refused_by_name(call, named):
    with pytest.raises(gj.InputError, match=f"{named}.*left_out='controls'"):
        call(with_controls(DATA))


def test_a_mistyped_value_gets_the_choices():
    for build in (
        lambda **o: gj.LinearIV(DATA.y, DATA.x, DATA.z, **o),
        lambda **o: gj.GaussianIV(50, [1], **o),
    ):
        with pytest.raises(gj.InputError, match="Did you mean 'controls'"):
            build(left_out="control")
