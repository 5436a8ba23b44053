"""Split-sample inference against plain fits of each part, and its coverage."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gmmjax as gj
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.inference.resampling.splitting import Splitter
from tests import plain

N = 120
DATA = plain.sample(3, n=N, invalid=0)


def part(rows, controls=DATA.controls):
    return plain.Data(DATA.y[rows], DATA.x[rows], DATA.z[rows], controls[rows], DATA.clusters[rows])


def plain_pvalue(data, members, value, cov):
    e, z = (plain._residuals(v, data.controls) for v in (data.y - data.x[:, 0] * value, data.z[:, members]))
    k, left = len(members), len(e) - np.linalg.matrix_rank(data.controls)
    if isinstance(cov, gj.Homoskedastic):
        unexplained = e @ plain._residuals(e, z)
        return stats.f.sf((e @ e / unexplained - 1) * (left - k) / k, k, left - k)
    g = z * e[:, None]
    return stats.chi2.sf(left / len(e) * g.sum(0) @ np.linalg.solve(g.T @ g, g.sum(0)), k)


@pytest.mark.parametrize("cov", [gj.Homoskedastic(), gj.Robust()], ids=["homoskedastic", "robust"])
def test_it_selects_on_one_part_and_tests_on_the_other(cov):
    result = gj.split_sample(gj.LinearIV(DATA.y, DATA.x, DATA.z, DATA.controls), "rmsc", cov=cov, seed=5)
    first, second = part(result.selection_rows), part(result.held_out_rows)
    winner = plain.ranked([plain.fit(first, members, cov) for members in plain.subsets(3, 1)], plain.rmsc())[
        0
    ]
    assert result.selected == plain.named(winner.members)
    assert result.selection.score == pytest.approx(plain.rmsc()(winner))
    assert result.fit.params["x1"] == pytest.approx(plain.fit(second, winner.members, cov).params[0])
    assert result.test(0.9).pval == pytest.approx(plain_pvalue(second, winner.members, 0.9, cov))
    found = result.conf_set(0.9)
    assert (found.shape, found.level) == ("interval", 0.9)
    assert [plain_pvalue(second, winner.members, end, cov) for end in found.intervals[0]] == pytest.approx(
        [0.1] * 2
    )
    assert result.to_frame(0.9).loc["x1", ["lower", "upper"]].tolist() == list(found.intervals[0])
    assert found._outcome in result.summary(0.9)


def test_a_control_that_a_part_lacks_is_left_out_of_that_part():
    controls, cov = np.column_stack([np.arange(N) == 7, DATA.controls]), gj.Homoskedastic()
    model = gj.LinearIV(DATA.y, DATA.x, DATA.z, controls)
    result = gj.split_sample(model, "rmsc", cov=cov, by="time", gap=0)
    assert "The held-out part leaves out 'w1'" in " ".join(result.notes)
    members = model._names.positions(result.selected)
    assert result.test(1).pval == pytest.approx(plain_pvalue(part(np.arange(60, N)), members, 1, cov))


@pytest.mark.slow
def test_effects_are_absorbed_within_each_part_in_a_study_too():
    """Were the whole sample's means kept, the held-out rows would depend on the others."""
    groups = np.arange(N) // 3

    def draw(key):
        shift = 0 * jax.random.normal(key)
        return gj.LinearIV(DATA.y + shift, DATA.x, DATA.z, DATA.controls[:, 1:], absorb=groups)

    model, options = gj.LinearIV(DATA.y, DATA.x, DATA.z, DATA.controls[:, 1:], absorb=groups), {"seed": 2}
    result = gj.split_sample(model, "rmsc", **options)
    dummies = np.column_stack([np.eye(40)[groups], DATA.controls[:, 1]])
    members = model._names.positions(result.selected)
    expected = plain_pvalue(part(result.held_out_rows, dummies), members, 1, gj.Robust())
    assert result.test(1).pval == pytest.approx(expected)
    row = gj.simulate(draw, gj.SplitSample("rmsc", **options), truth=1, reps=1).replications().iloc[0]
    assert row["selected"] == result.selected
    assert row["estimate"] == pytest.approx(result.fit.params["x1"])
    assert row["ar_width"] == pytest.approx(result.conf_set().width)
    assert row["ar_coverage"] == (1 in result.conf_set())


@pytest.mark.slow
def test_it_covers_in_shins_weakest_design(monkeypatch):
    """On the same rows, the same selection covers 0.734 (his Table 5.8)."""
    # Optimised code would take longer to make than to run.
    monkeypatch.setattr(Tuning, "wants_fast_compile", lambda *_: True)
    design, reps = gj.GaussianIV(100, np.sqrt(8 / 100) * np.eye(8)[0], rho=0.9), 4000
    study = gj.simulate(design, gj.SplitSample("rmsc", cov="homoskedastic"), reps=reps)
    figures = study.summary().set_index("measure")["value"]
    assert figures["failures"] == 0
    assert abs(figures["ar_coverage"] - 0.95) < 3 * np.sqrt(0.05 * 0.95 / reps)


@given(st.sampled_from(["rows", "clusters", "time"]), st.floats(0.25, 0.75), st.integers(0, 2**63 - 1))
def test_the_parts_are_apart(by, share, seed):
    time = np.random.default_rng(0).permutation(N)
    model = gj.LinearIV(DATA.y, DATA.x, DATA.z, clusters=DATA.clusters, time=time)
    split = Splitter(share, by, None, seed)(model, gj.Robust())
    first, second = split.rows
    assert not set(first) & set(second)
    assert abs(len(first) - share * N) <= 3
    assert len(first) + len(second) == N - 5 * (by == "time")
    if by == "clusters":
        assert not set(DATA.clusters[first]) & set(DATA.clusters[second])
    if by == "time":
        assert time[second].min() - time[first].max() == 6
    for rows, sample in zip(split.rows, split.models, strict=True):
        assert sample.y.tolist() == DATA.y[rows].tolist()
        assert sample._layout.n_clusters == len(set(DATA.clusters[rows]))
        assert np.diff(sample._layout.periods).tolist() == np.diff(time[rows]).tolist()


def test_a_seed_gives_the_same_split_in_every_release():
    model = gj.LinearIV(DATA.y[:12], DATA.x[:12], DATA.z[:12])
    assert Splitter(0.5, None, None, 0)(model, gj.Robust()).rows[0].tolist() == [1, 2, 3, 6, 8, 10]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 50}, "share must lie between 0 and 1"),
        ({"share": 0.99}, "held-out part has 1 row for 1 moment"),
        ({"share": 0.025}, "selection part has 3 rows for 1 moment and 2 controls"),
        ({"by": "row"}, "Did you mean 'rows'"),
        ({"cov": "cluster"}, "needs clusters"),
        ({"by": "rows", "gap": 3}, "applies to by='time'"),
        ({"gap": -1}, "gap must be a whole number"),
        ({"gap": 500}, "has 0 rows"),
        ({"seed": 0.5}, "seed must be"),
        ({"sets": [["z9"]]}, "^Unknown moment 'z9'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.split_sample(gj.LinearIV(DATA.y, DATA.x, DATA.z, DATA.controls), "rmsc", **options)


def test_an_instrument_that_is_constant_in_the_held_out_part_is_named():
    z = np.column_stack([np.where(np.arange(N) < 60, DATA.z[:, 0], 1), DATA.z[:, 1:]])
    model = gj.LinearIV(DATA.y, DATA.x, z, DATA.controls)
    with pytest.raises(gj.InputError, match=r"On the held-out part: .*'z1'"):
        gj.split_sample(model, "rmsc", cov="homoskedastic", gap=0)
