"""Laws that hold with few clusters: their formulas, and their level in seeded studies."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmmjax as gj
from tests import plain

ASYMPTOTIC = gj.Cluster(finite_sample=False)
G, K = 50, 8


@pytest.fixture(scope="module")
def data():
    return plain.sample(K, invalid=0)


def test_j_and_wald_follow_hotelling_and_hwang(data):
    fit, old = (gj.fit(data.model(), cov=cov) for cov in ("cluster", ASYMPTOTIC))
    j, q = plain.fit(data, range(K), gj.Cluster()).j_stat, K - 1
    assert (fit.j_stat.stat, fit.j_stat.distribution) == (pytest.approx(j), "scaled F(7, 43)")
    assert fit.j_stat.pval == pytest.approx(stats.f.sf(j * (G - q) / (G * q), q, G - q))
    assert old.j_stat.pval == pytest.approx(stats.chi2.sf(j, q))
    np.testing.assert_allclose(fit.std_errors, old.std_errors)
    for restrictions, r in (({"x1": 1}, 1), ({"x1": 1, "w2": -1}, 2)):
        test = fit.wald_test(restrictions)
        scaled = (G - r - q) / G * test.stat / (r * (1 + j / G))
        assert test.pval == pytest.approx(stats.f.sf(scaled, r, G - r - q))
    for end in fit.conf_int(0.9).loc["x1"]:
        assert fit.wald_test({"x1": end}).pval == pytest.approx(0.1)
    assert fit.delta_method(lambda b: b["w2"])["pvalue"].item() == pytest.approx(fit.pvalues["w2"], abs=0)


def test_2sls_takes_students_t_with_statas_cluster_factor(data):
    fit = gj.fit(data.model(), estimator="2sls", cov="cluster")
    reach = stats.t.ppf(0.975, G - 1) * math.sqrt(G / (G - 1)) * fit.std_errors
    np.testing.assert_allclose(fit.conf_int()["upper"], fit.params + reach)


@pytest.mark.parametrize("center", [True, False])
def test_anderson_rubin_imposes_the_null_and_its_set_inverts_it(data, center):
    fit = gj.fit(data.model(), cov=gj.Cluster(center=center))
    s = gj.fit(data.model(), cov=ASYMPTOTIC).stock_wright_test(1.0).stat
    assert fit.anderson_rubin_test(1.0).pval == pytest.approx(stats.f.sf(s * (G - K) / (G * K), K, G - K))
    for end in fit.anderson_rubin_set().intervals[0]:
        assert fit.anderson_rubin_test(end).pval == pytest.approx(0.05)


def test_criteria_put_j_on_the_chi_square_scale_and_count_clusters():
    data = plain.sample(5)

    def score(fit):
        q = fit.size - 1
        return q and stats.chi2.isf(stats.f.sf(fit.j_stat * (G - q) / (G * q), q, G - q), q) - q * math.log(G)

    best = min((plain.fit(data, members, gj.Cluster()) for members in plain.subsets(5, 1)), key=score)
    for search in ("exhaustive", "pruned", "local"):
        selection = gj.select(data.model(), "gmm_bic", cov="cluster", search=search)
        assert (selection.selected, selection.score) == (
            plain.named(best.members),
            pytest.approx(score(best)),
        )


@pytest.mark.parametrize(
    "criterion", ["rmsc", "mrmsc", "ccic", "donald_newey", "gmm_bic", "gmm_hqic", "downward"]
)
def test_copies_of_each_cluster_change_no_selection(data, criterion):
    copies = plain.Data(*(np.repeat(values, 200, axis=0) for values in vars(data).values()))
    once, often = (gj.select(each.model(), criterion, cov="cluster") for each in (data, copies))
    assert once.selected == often.selected


def test_a_selections_plot_draws_the_fits_interval(data):
    selection = gj.select(data.model(), "gmm_bic", cov="cluster")
    drawn = [
        segment[:, 1]
        for axes in selection.plot().axes
        for lines in axes.collections
        for segment in getattr(lines, "get_segments", list)()
    ]
    assert any(np.allclose(ends, selection.fit.conf_int().loc["x1"]) for ends in drawn if len(ends) == 2)


def test_the_asymptotic_law_warns_when_moments_are_many(data):
    model = plain.sample(20, invalid=0).model()
    assert any("rejects valid moments about 11%" in note for note in gj.fit(model).notes)
    assert any("Cluster(finite_sample=True)" in note for note in gj.fit(model, cov=ASYMPTOTIC).notes)
    corrected = gj.fit(model, cov=gj.Robust(finite_sample=True))
    assert corrected.j_stat.distribution == "scaled F(19, 181)"
    assert not any("asymptotic" in note for note in corrected.notes + gj.fit(data.model()).notes)


def test_quarter_of_birth_by_state_is_not_rejected(shared_data):
    formula = "lwage ~ C(yob) + [educ ~ C(qob):C(yob)]"
    fit = gj.fit(gj.LinearIV.from_formula(formula, shared_data("ak91.csv.gz"), clusters="sob"), cov="cluster")
    assert (round(fit.j_stat.stat, 1), fit.j_stat.pval > 0.05) == (124.6, True)
    found = fit.anderson_rubin_set()
    assert found.shape == "interval"
    assert fit.params["educ"] in found


def grouped(key, groups, k, size, absorbed=False):
    """Instruments and errors that share a part within each group."""
    own, shared = (
        jax.random.normal(part, (rows, k + 3))
        for part, rows in zip(jax.random.split(key), (groups * size, groups), strict=True)
    )
    labels = np.repeat(np.arange(groups), size)
    noise = own + shared[labels]
    z, w, u = noise[:, :k], noise[:, k], noise[:, k + 1]
    x = 2 * z.sum(1) + 0.5 * u + noise[:, k + 2]
    if absorbed:
        return gj.LinearIV(x + u, x, z, w, absorb=labels)
    return gj.LinearIV(x + u, x, z, jnp.column_stack([jnp.ones(len(w)), w]), clusters=labels)


def rates(design, k, cov, reps=2_000):
    """The share of rejections by the t test, by Anderson-Rubin, and by J in downward testing."""
    everything = [f"z{j + 1}" for j in range(k)]
    procedures = {
        "all": gj.Estimate(cov=cov, intervals=["wald", "anderson_rubin"]),
        # Downward testing keeps the full set just if its J passes, whatever the other candidates are.
        "downward": gj.Select("downward", [everything, everything[:1]], cov=cov, intervals=()),
    }
    table = gj.simulate(design, procedures, truth=1, reps=reps, seed=12).summary()
    value = table.groupby(["procedure", "measure"])["value"].min()
    kept = value["downward", "inclusion"]
    return {"t": 1 - value["all", "coverage"], "AR": 1 - value["all", "ar_coverage"], "J": 1 - kept}


@pytest.mark.slow
@pytest.mark.parametrize(("clusters", "k"), [(50, 5), (50, 20), (20, 10)])
def test_default_tests_hold_their_level(clusters, k):
    found = rates(lambda key: grouped(key, clusters, k, 10), k, "cluster")
    assert all(0.02 <= rate <= 0.08 for rate in found.values()), found


@pytest.mark.slow
@pytest.mark.parametrize("periods", [2, 4])
def test_they_hold_it_with_absorbed_effects(periods):
    found = rates(lambda key: grouped(key, 400, 5, periods, absorbed=True), 5, "robust")
    assert all(0.02 <= rate <= 0.08 for rate in found.values()), found


@pytest.mark.slow
def test_the_asymptotic_law_does_not():
    found = rates(lambda key: grouped(key, 20, 10, 10), 10, ASYMPTOTIC, reps=500)
    assert min(found.values()) > 0.25


@pytest.mark.slow
@pytest.mark.parametrize(("clusters", "k"), [(50, 5), (50, 20), (20, 10)])
def test_the_diagnostics_hold_their_level(clusters, k):
    """x is exogenous, and a second model has irrelevant instruments. The tests run on the host alone."""
    rng, labels, rows = np.random.default_rng(3), np.repeat(np.arange(clusters), 10), []
    for _ in range(400):
        noise = rng.normal(size=(len(labels), k + 3)) + rng.normal(size=(clusters, k + 3))[labels]
        z, (w, u, v) = noise[:, :k], noise[:, k:].T
        controls = np.column_stack([np.ones(len(w)), w])
        strong, idle = (
            gj.fit(gj.LinearIV(x + u, x, z, controls, clusters=labels), cov="cluster")
            for x in (z.sum(1) + v, v)
        )
        tests = [
            strong.c_stat("z1"),
            strong.c_stat(),
            strong.durbin(),
            strong.wu_hausman(),
            idle.kleibergen_paap,
        ]
        rows.append(
            [
                *(test.pval for test in tests),
                strong.pvalues["w2"],
                idle.first_stage.diagnostics["f_pval"].item(),
            ]
        )
    found = (np.array(rows) < 0.05).mean(0)
    assert (np.abs(found - 0.05) < 4 * math.sqrt(0.05 * 0.95 / len(rows))).all(), found


@pytest.mark.slow
def test_traced_clusters_are_counted_like_known_ones():
    def design(xp):
        def draw(key):
            model = grouped(key, 20, 3, 4)
            labels = xp.repeat(xp.arange(20), 4)
            return gj.LinearIV(
                model.y, model.endog, model.instruments, absorb=np.arange(80) // 2, clusters=labels
            )

        return draw

    procedures = {
        "bonus": gj.Select(gj.MSC(lambda df, n: df * math.sqrt(n) / 4), cov="cluster"),
        "level": gj.Select(gj.Downward(lambda n: min(8 / n, 0.5)), cov="cluster"),
    }
    known, traced = (gj.simulate(design(xp), procedures, truth=1, reps=40).summary() for xp in (np, jnp))
    np.testing.assert_allclose(traced["value"], known["value"], rtol=1e-6)
