"""Models with a few more or fewer moments share a kernel, and the spares that allow it change no result."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.engine.padding import Padding, most_spares, round_count
from gmmjax.engine.runtime import devices
from gmmjax.engine.subsets.space import Space
from gmmjax.search.costs import Cost
from tests import plain
from tests.panel.plain import draw_panel

COMPILED = gj.Compute(unroll=False)
slow = pytest.mark.slow


@pytest.fixture
def compiled(monkeypatch):
    """Grows by an entry with each compilation."""
    kernels, compile_ = [], devices._compile
    monkeypatch.setattr(devices, "_executables", type(devices._executables)())
    monkeypatch.setattr(devices, "_compile", lambda *given: kernels.append(given) or compile_(*given))
    return kernels


def at_each(sizes, run, compiled):
    """The results at these sizes, of which only the first may compile."""
    first = run(sizes[0])
    count = len(compiled)
    results = [first, *map(run, sizes[1:])]
    assert len(compiled) == count > 0
    return results


def assert_same(found, expected, rtol=1e-7):
    assert found.failures == expected.failures
    assert found.selected == expected.selected
    for table in ("ranking", "best_by_size"):
        # Sets with the same span tie, and rounding puts them in order.
        ours, theirs = (getattr(one, table).drop(columns="moments") for one in (found, expected))
        pd.testing.assert_frame_equal(ours, theirs, rtol=rtol)


def with_a_repeat(k, p=1):
    data = plain.sample(k, p, seed=k)
    data.z[:, -1] = data.z[:, 2] - data.z[:, 5]
    return data.model()


def test_counts_are_rounded_up_a_little():
    counts = np.arange(9, 1001)
    rounded, spares = (
        np.array([function(int(k)) for k in counts]) for function in (round_count, most_spares)
    )
    assert ((counts <= rounded) & (rounded <= counts + spares) & (spares <= np.maximum(3, counts / 8))).all()
    assert all(len(set(spares[rounded == count])) == 1 for count in rounded)
    assert [round_count(k) for k in (1, 8, 9, 22, 65, 180)] == [8, 8, 12, 24, 72, 192]


def test_spares_are_zeros_and_come_off_again():
    padding, square = Padding.rounding(3, copies=2), np.arange(1.0, 37).reshape(6, 6)
    padded = padding.added(square, 0, 1)
    assert (padded.shape, padded.sum(), padded[8, 10]) == ((16, 16), square.sum(), square[3, 5])
    np.testing.assert_array_equal(padding.removed(padded, 0, 1), square)


@pytest.mark.parametrize("seed", range(10))
def test_a_space_that_skips_its_spares_numbers_the_sets_of_one_without_them(seed):
    rng = np.random.default_rng(seed)
    ends = np.cumsum([4, *rng.integers(1, 3, 5)]).tolist()
    units = ((1,), (2,), (3,), *(tuple(range(*pair)) for pair in pairwise(ends)))
    sizes = int(rng.integers(1, 3)), int(rng.integers(4, ends[-1] + 1))
    for skipped in range(4):
        without = Space(ends[-1], (0,), units[skipped:], *sizes)
        space, numbers = Space(ends[-1], (0,), units, *sizes, skippable=3), np.arange(without.n_sets)
        assert space.count_up_to(space.width, skipped) == without.n_sets
        np.testing.assert_array_equal(space.masks(numbers, skipped), without.masks(numbers))


def own_criterion(fit):
    return jnp.where(fit.size == 3, jnp.nan, jnp.log(fit.variance[0, 0]) + fit.size / 20)


def last_two_together(k):
    return gj.Subsets(blocks=[[f"z{k - 1}", f"z{k}"]])


@pytest.mark.parametrize(
    ("criterion", "sets", "cov", "p", "unrolls"),
    [
        ("rmsc", None, "homoskedastic", 1, False),
        pytest.param("donald_newey", gj.Subsets(keep=["z4"]), "homoskedastic", 1, True, marks=slow),
        pytest.param("gmm_bic", None, "cluster", 1, True, marks=slow),
        pytest.param("upward", last_two_together, "robust", 1, False, marks=slow),
        pytest.param(own_criterion, gj.Subsets(max_size=6), "robust", 2, False, marks=slow),
    ],
)
def test_one_screen_serves_nearby_sizes(criterion, sets, cov, p, unrolls, compiled, monkeypatch):
    def run(k):
        among = sets(k) if callable(sets) else sets
        return gj.select(with_a_repeat(k, p), criterion, among, cov=cov, search="exhaustive")

    sizes = (10, 12, 9, 11) if sets is None else (11, 12)
    expected = list(map(run, sizes))
    monkeypatch.setattr("gmmjax.search.exhaustive.on_host._FEW", 0)
    for module in ("on_host", "planning"):
        monkeypatch.setattr(
            f"gmmjax.search.exhaustive.{module}.way_for", lambda *_: ("unoptimised", Cost(1, 0))
        )
    monkeypatch.setattr("gmmjax.engine.runtime.tuning.Tuning.unrolls", lambda *_, **__: unrolls)
    before = len(compiled)
    for found, wanted in zip(at_each(sizes, run, compiled), expected, strict=True):
        assert_same(found, wanted)
        assert found.failures
    assert len(compiled) == before + 1


@slow
@pytest.mark.parametrize("estimator", [gj.TwoSLS(small_sample=True), "fuller"], ids=str)
def test_spares_cost_no_degrees_of_freedom_as_controls(estimator, compiled):
    options = {"estimator": estimator, "cov": "homoskedastic", "search": "exhaustive"}

    def run(k, compute=COMPILED):
        data = plain.sample(k, n=40)
        model = gj.LinearIV(data.y, data.x, data.z, data.controls, left_out="controls")
        return gj.select(model, "gmm_bic", compute=compute, **options)

    for k, found in zip((13, 14), at_each((13, 14), run, compiled), strict=True):
        assert_same(found, run(k, None))


@slow
@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_one_average_serves_nearby_sizes(cov, compiled):
    def run(k, compute=COMPILED):
        sets = gj.Subsets(keep=["z3"], max_size=6)
        return gj.average(with_a_repeat(k), gj.Exponential("gmm_aic"), sets, cov=cov, compute=compute)

    for k, found in zip((15, 16), at_each((15, 16), run, compiled), strict=True):
        expected = run(k, None)
        pd.testing.assert_series_equal(found.params, expected.params, rtol=1e-9)
        pd.testing.assert_series_equal(found.inclusion, expected.inclusion, rtol=1e-9)


@pytest.mark.parametrize("cov", ["homoskedastic", pytest.param("robust", marks=slow)])
def test_compiled_chains_visit_what_numpy_chains_visit(cov, compiled, monkeypatch):
    def run(k):
        search = gj.Local(chains=2, moves=70)
        return gj.select(plain.sample(k).model(), "rmsc", gj.Subsets(keep=["z5"]), cov=cov, search=search)

    expected = [run(k) for k in (14, 16)]
    monkeypatch.setattr("gmmjax.search.local.on_host.costs_of_moves", lambda *_: {"optimised": Cost(1, 0)})
    for found, wanted in zip(at_each((14, 16), run, compiled), expected, strict=True):
        assert_same(found, wanted)


@slow
@pytest.mark.parametrize("unroll", [False, True])
def test_to_set_unroll_compiles_the_chains_however_short(unroll, compiled):
    model, options = plain.sample(9).model(), {"cov": "homoskedastic", "search": "local"}
    expected = gj.select(model, "rmsc", **options)
    assert not compiled
    assert_same(gj.select(model, "rmsc", compute=gj.Compute(unroll=unroll), **options), expected)
    assert compiled


@slow
def test_one_cue_serves_nearby_sizes(compiled):
    def run(k):
        return gj.select(plain.sample(k).model(), gj.StrengthPretest("gmm_bic"), estimator="cue")

    for k, found in zip((5, 3, 7), at_each((5, 3, 7), run, compiled), strict=True):
        for row in found.ranking[:3].itertuples():
            alone = gj.fit(plain.sample(k).model(), moments=row.moments, estimator="cue")
            assert row.x1 == pytest.approx(alone.params["x1"], abs=1e-6)


def linear_residual(theta, row):
    return row["y"] - theta["b"] * row["x"]


@pytest.mark.parametrize(
    ("criterion", "cov"),
    [
        ("gmm_bic", "robust"),
        pytest.param(gj.WorstCase("b", 0), "hac", marks=slow),
        pytest.param("rmsc", "cluster", marks=slow),
    ],
    ids=str,
)
def test_a_nonlinear_model_compiles_once_for_nearby_sizes(criterion, cov, compiled):
    def models(k):
        data = plain.sample(6)
        y, x, z, options = data.y, data.x[:, 0], data.z[:, :k], {"clusters": data.clusters}
        nonlinear = gj.NonlinearIV(linear_residual, {"y": y, "x": x}, z, {"b": 0.0}, **options)
        return nonlinear, gj.LinearIV(y, pd.Series(x, name="b"), z, **options)

    results = at_each((4, 6, 2), lambda k: gj.select(models(k)[0], criterion, cov=cov), compiled)
    for k, found in zip((4, 6, 2), results, strict=True):
        expected = gj.select(models(k)[1], criterion, cov=cov)
        assert list(found.ranking["moments"]) == list(expected.ranking["moments"])
        np.testing.assert_allclose(found.ranking["score"], expected.ranking["score"], 1e-6, 1e-8)
        np.testing.assert_allclose(found.fit.std_errors, expected.fit.std_errors, 1e-6)


@slow
def test_each_equation_gets_its_own_spares(compiled):
    data = plain.sample(4)
    rows = {"y": data.y, "x": data.x[:, 0], "again": data.y + data.z[:, 3] * data.controls[:, 1]}

    def both(theta, row):
        return jnp.stack([row[name] - theta[0] * row["x"] for name in ("y", "again")], axis=1)

    def products(theta, row):
        return (both(theta, row)[:, :, None] * row["z"][:, None]).reshape(len(row["y"]), -1)

    def run(k):
        return gj.fit_sets(gj.NonlinearIV(both, rows, data.z[:, :k], [0.0]), estimator=estimator).to_frame()

    estimator = gj.TwoStep(first_weight="identity")
    for k, found in zip((2, 3), at_each((2, 3), run, compiled), strict=True):
        model = gj.MomentModel(products, rows | {"z": data.z[:, :k]}, [0.0])
        expected = gj.fit_sets(model, estimator=estimator).to_frame()
        pd.testing.assert_frame_equal(*(one.drop(columns="moments") for one in (found, expected)), rtol=1e-6)


@slow
def test_one_panel_kernel_serves_nearby_sizes(compiled):
    def run(last, compute=None):
        data, gmm = draw_panel(0, units=100, periods=9), {"y": (2, last)}
        model = gj.DynamicPanel(
            "y ~ lag(y, 1) + x", data, unit="id", time="t", gmm=gmm, iv="x", collapse=True
        )
        return gj.fit_sets(model, compute=compute).to_frame()

    for last, found in zip((4, 6), at_each((4, 6), run, compiled), strict=True):
        pd.testing.assert_frame_equal(found, run(last, gj.Compute(unroll=True)), rtol=1e-8)


def by_costs(fit):
    return fit.j_stat + fit.included @ np.arange(len(fit.included))


def by_count(fit):
    return fit.j_stat - fit.size * len(vars(fit)["included"])


def quietly(fit):
    try:
        return by_costs(fit)
    except AttributeError:
        return fit.j_stat


@pytest.mark.parametrize("function", [by_costs, by_count, quietly])
@pytest.mark.parametrize("compute", [None, pytest.param(COMPILED, marks=slow)], ids=["in NumPy", "compiled"])
def test_a_criterion_that_reads_the_mask_never_sees_a_spare(function, compute):
    model, sets = plain.sample(13).model(), gj.Subsets(max_size=5)
    found = gj.select(model, function, sets, cov="homoskedastic", compute=compute, search="exhaustive")
    for row in found.ranking.itertuples():
        price = -13 * row.size if function is by_count else sum(int(name[1:]) - 1 for name in row.moments)
        assert row.score == pytest.approx(row.j_stat + price)
    assert len(found.selected) == (5 if function is by_count else 1)


@pytest.mark.parametrize(
    ("criterion", "estimator"),
    [
        ("rmsc", "iterated"),
        (gj.WorstCase("x1", 0.01), "two_step"),
        (gj.FMSC("x1", ["z1"]), "2sls"),
        (gj.StrengthPretest(), "liml"),
    ],
    ids=str,
)
def test_built_in_criteria_compile_nothing_on_a_small_linear_model(criterion, estimator, compiled):
    model = plain.sample(6).model()
    assert gj.select(model, criterion, estimator=estimator).selected
    assert gj.average(model, gj.Exponential(criterion), estimator=estimator).effective_sets >= 1
    assert not compiled
