"""Large data are never copied. These tests stream small data, in blocks of several sizes."""

import gc
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.choices.method import Method
from gmmjax.engine.algebra import streamed
from gmmjax.models.formula import encoding
from gmmjax.models.inputs import collinearity
from gmmjax.models.linear import cells
from tests import plain
from tests.models.samples import FORMULA, assert_same_fit, panel

FRAME = panel().assign(period=np.arange(240) // 40, day=np.random.default_rng(0).permutation(300)[:240])
#: One row or column at a time, blocks that do not divide the rows, and a single block.
BLOCKS = [1, 333, 2**20]
COVARIANCES = {
    "homoskedastic": ("homoskedastic", {}),
    "robust": ("robust", {"weights": "size"}),
    "uncentred": (gj.Robust(center=False), {"absorb": ["year", "trade"]}),
    "cluster": ("cluster", {"clusters": "firm", "weights": "size", "absorb": "year"}),
    "two ways": ("cluster", {"clusters": ["firm", "day"]}),
    "hac": ("hac", {}),
    "gaps": (gj.HAC(kernel="quadratic_spectral"), {"time": "day"}),
    "panel": (gj.HAC(bandwidth=2), {"unit": "period", "time": "firm"}),
}


@pytest.fixture
def stream(monkeypatch):
    def from_now_on(block=333):
        monkeypatch.setattr(streamed, "FEWEST_STREAMED", 0)
        monkeypatch.setattr(streamed, "BLOCK", block)
        monkeypatch.setattr(collinearity, "_ROWS_AT_ONCE", block)

    return from_now_on


def is_streamed(model, cov="robust"):
    return isinstance(model._fit_inputs(Method.of("2sls", cov)).rows.z, streamed.Streamed)


@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize(
    "cov",
    [gj.Homoskedastic(), gj.Robust(), gj.Robust(center=False), gj.Cluster(), gj.HAC(bandwidth=20)],
    ids=repr,
)
def test_fits_equal_the_plain_ones(stream, cov, block):
    stream(block)
    data, members = plain.sample(5, p=2), (0, 2, 3, 4)
    model, expected = data.model(), plain.fit(data, members, cov)
    assert is_streamed(model, cov)
    fit, every = (
        gj.fit(model, plain.named(members), cov=cov),
        gj.fit_sets(model, [plain.named(members)], cov=cov),
    )
    np.testing.assert_allclose(fit.params[-2:], expected.params, rtol=1e-10)
    np.testing.assert_allclose(fit.std_errors[-2:] ** 2, np.diag(expected.variance) / 200, rtol=1e-10)
    assert fit.j_stat.stat == pytest.approx(expected.j_stat, rel=1e-10)
    np.testing.assert_allclose(np.ravel(every._fits.variance), expected.variance.ravel(), rtol=1e-9)


@pytest.mark.parametrize("block", BLOCKS)
def test_two_way_errors_equal_the_plain_sandwich(stream, block):
    stream(block)
    data, second = plain.sample(4), np.random.default_rng(0).integers(30, size=200)
    model = gj.LinearIV(data.y, data.x, data.z, data.controls, clusters=np.c_[data.clusters, second])
    x, z = np.c_[data.controls, data.x], np.c_[data.controls, data.z]
    influence = np.linalg.pinv(z @ np.linalg.lstsq(z, x)[0])
    scores = influence * (data.y - x @ influence @ data.y)
    related = np.equal.outer(data.clusters, data.clusters) | np.equal.outer(second, second)
    fit = gj.fit(model, estimator="2sls", cov=gj.Cluster(center=False))
    np.testing.assert_allclose(fit.std_errors**2, np.diag(scores @ related @ scores.T), rtol=1e-10)


@pytest.mark.parametrize("case", COVARIANCES)
def test_diagnostics_and_searches_do_not_depend_on_the_blocks(stream, case):
    cov, options = COVARIANCES[case]

    def figures():
        model = gj.LinearIV.from_formula("y ~ w + x2 + [x1 ~ z1 + z2 + z3 + z4]", FRAME, **options)
        fit, found = gj.fit(model, cov=cov), gj.select(model, "rmsc", cov=cov)
        tests = [fit.j_stat, fit.c_stat("z2"), fit.c_stat(), fit.durbin(), fit.wu_hausman()]
        tests += [fit.anderson_rubin_test(), fit.kleibergen_paap, fit.effective_f]
        numbers = [*fit.params, *fit.std_errors, fit.bandwidth or 0, *found.ranking["score"]]
        return is_streamed(model, cov), [*numbers, *(test.stat for test in tests)], str(found)

    was_streamed, expected, summary = figures()
    assert not was_streamed
    for block in BLOCKS[1:]:
        stream(block)
        assert figures() == (True, pytest.approx(expected, rel=1e-9), summary)


@pytest.mark.parametrize("case", ["robust", "cluster", "hac"])
@pytest.mark.parametrize(
    "estimator",
    ["2sls", "liml", "iterated", "cue", "ols", gj.TwoStep("identity"), gj.TwoStep(cov_form="windmeijer")],
    ids=str,
)
def test_every_estimator_gives_the_same_fit(stream, estimator, case):
    cov, options = COVARIANCES[case]
    model = gj.LinearIV.from_formula(FORMULA, FRAME, **options)
    expected = gj.fit(model, estimator=estimator, cov=cov)
    stream()
    found = gj.fit(model, estimator=estimator, cov=cov)
    np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("cov", "options"), [("robust", {}), ("cluster", {"clusters": "trade"})])
def test_condensed_rows_may_be_streamed_too(monkeypatch, stream, cov, options):
    frame, formula = panel(2000).eval("a = firm % 3"), "y ~ year + [x1 ~ C(a)]"
    model = gj.LinearIV.from_formula(formula, frame, **options)
    expected = gj.fit(model, estimator="2sls", cov=cov)
    stream(16)
    monkeypatch.setattr(cells, "FEWEST_NUMBERS", 0)
    model = gj.LinearIV.from_formula(formula, frame, **options)
    assert is_streamed(model, cov)
    assert len(model._condensed(Method.of("2sls", cov)).y) < 300
    assert_same_fit(gj.fit(model, estimator="2sls", cov=cov), expected)


@pytest.mark.parametrize("offset", [10, 1e6])
@pytest.mark.parametrize(("seed", "cov"), [(0, "robust"), (1, "homoskedastic"), (2, "cluster"), (3, "hac")])
def test_badly_conditioned_columns_lose_no_more_digits(stream, seed, cov, offset):
    data, cov = plain.sample(5, seed=seed), gj.HAC(bandwidth=3) if cov == "hac" else cov
    expected = gj.fit(data.model(), cov=cov)
    mixing = np.triu(np.ones((5, 5))) * 0.1 ** np.arange(5)[:, None]
    controls = data.controls @ [[1, offset], [0, 1]]
    awkward = replace(data, y=data.y + 1e6, z=data.z @ mixing + 100, controls=controls)
    held_whole = gj.fit(awkward.model(), cov=cov)
    stream()
    found = gj.fit(awkward.model(), cov=cov)
    assert_same_fit(held_whole, expected, ["x1"], rtol=3e-9)
    assert_same_fit(found, expected, ["x1"], rtol=3e-9)
    assert_same_fit(found, held_whole, rtol=1e-7)


def test_a_large_coefficient_beside_the_powers_of_a_year_costs_no_digits(stream):
    data, year = plain.sample(5), np.random.default_rng(0).integers(1980, 2021, 200).astype(float)
    powers, centred = (
        np.c_[np.vander(t, 4, increasing=True), data.controls[:, 1]] for t in (year, year - 2000)
    )
    expected = gj.fit(replace(data, controls=centred).model())
    stream()
    found = gj.fit(replace(data, y=data.y + 1e6 * data.controls[:, 1], controls=powers).model())
    assert_same_fit(found, expected, ["x1"], rtol=1e-7)


def test_collinear_instruments_and_perfect_fits_are_still_found(stream):
    stream()
    frame = FRAME.eval("z5 = z1 - 2 * z3\nexact = 1 + x1 + w\nzero = 0.0")
    model = gj.LinearIV.from_formula("y ~ w + [x1 ~ z1 + z3 + z5 + z4]", frame)
    assert gj.fit(model).moments == ("z1", "z3", "z4")
    with pytest.raises(gj.InputError, match=r"'z5' is a linear combination of 'z1'.*'z3'"):
        gj.fit(model, ["z1", "z3", "z5"])
    for name in ("exact", "zero"):
        fit = gj.fit(gj.LinearIV.from_formula(f"{name} ~ w + [x1 ~ z1 + z3]", frame))
        assert "fits perfectly" in " ".join(fit.notes)


def test_instruments_left_out_as_controls_and_averages(stream):
    def figures():
        model = gj.LinearIV.from_formula(FORMULA, FRAME, left_out="controls")
        averaged = gj.average(gj.LinearIV.from_formula(FORMULA, FRAME), gj.Exponential("gmm_bic"))
        return [*gj.select(model, "gmm_bic").ranking["score"], *averaged.params]

    expected = figures()
    stream()
    assert figures() == pytest.approx(expected, rel=1e-9)


@pytest.fixture(scope="module")
def large():
    """No two rows are alike, and a few lack a value."""
    n, rng = 200_000, np.random.default_rng(0)
    z, w, u = rng.normal(size=(80, n)).T, rng.normal(size=(20, n)).T, rng.normal(size=n)
    x = z[:, :3].sum(1) + u + rng.normal(size=n)
    z[:9, 0] = np.nan
    frame = pd.concat([pd.DataFrame(z).add_prefix("z"), pd.DataFrame(w).add_prefix("w")], axis=1)
    firm, town, state = rng.integers([5000, 2000, 200], size=(n, 3)).T
    return frame.assign(x=x, y=x + u, size=rng.uniform(1, 2, n), firm=firm, town=town, state=state)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cov", "options"),
    [
        ("homoskedastic", {}),
        ("robust", {"weights": "size"}),
        ("cluster", {"clusters": ["firm", "town"], "absorb": "state"}),
        ("hac", {}),
    ],
)
def test_a_large_model_is_held_once(monkeypatch, request, large, cov, options):
    def summarised(frame):
        model = gj.LinearIV.from_formula("y ~ w* + [x ~ z*]", frame, **options)
        fit = gj.fit(model, cov=cov)
        str(fit), str(gj.select(model, "rmsc", cov=cov, sets=gj.Subsets(max_size=1)))
        return model, fit

    # Blocks in the same proportion to these data as the usual ones are to data four times as large.
    monkeypatch.setattr(streamed, "BLOCK", streamed.BLOCK // 4)
    monkeypatch.setattr(encoding, "_CELLS_AT_ONCE", encoding._CELLS_AT_ONCE // 4)
    # What is loaded on first use does not count, and the garbage collector must not be needed.
    summarised(large[:20_000])
    gc.disable()
    request.addfinalizer(gc.enable)
    tracemalloc.start()
    model, fit = summarised(large)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * (model.instruments.nbytes + model.exog.nbytes)
    assert abs(fit.params["x"] - 1) < 4 * fit.std_errors["x"]
