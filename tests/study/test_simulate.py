"""A study gives what a plain loop over its draws gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gmmjax as gj
from gmmjax.engine.runtime import devices
from tests.study.designs import MEAN, figure, replayed, six_instruments, tiny

SEED, REPS, STRENGTHS = 2**40 + 3, 12, [0.5, 1.5]


@pytest.fixture(scope="module")
def study():
    procedures = {
        "two": gj.Estimate(["z1", "z2"], level=0.8),
        "rmsc": gj.Select("rmsc", cov="homoskedastic"),
        "bic": gj.Select("gmm_bic"),
    }
    grid = {"strength": STRENGTHS}
    return gj.simulate(six_instruments, procedures, truth=0.5, grid=grid, reps=REPS, seed=SEED)


@pytest.fixture(scope="module")
def loop():
    rows = []
    for strength in STRENGTHS:
        for r in range(REPS):
            model = replayed(six_instruments, SEED, r, strength=strength)
            rmsc, bic = gj.select(model, "rmsc", cov="homoskedastic"), gj.select(model, "gmm_bic")
            for name, fit, level, selected in [
                ("two", gj.fit(model, ["z1", "z2"]), 0.8, None),
                ("rmsc", rmsc.fit, 0.95, tuple(rmsc.selected)),
                ("bic", bic.fit, 0.95, tuple(bic.selected)),
            ]:
                low, high = fit.conf_int(level).iloc[0]
                figures = fit.params.iloc[0], fit.std_errors.iloc[0], low <= 0.5 <= high, high - low
                rows.append((strength, name, r, *figures, selected))
    keys = ["strength", "procedure", "replication"]
    return pd.DataFrame(rows, columns=[*keys, "estimate", "std_error", "coverage", "width", "selected"])


def test_each_replication_equals_fit_and_select_on_its_draw(study, loop):
    both = study.replications().merge(loop, on=["strength", "procedure", "replication"], suffixes=("", "_"))
    assert len(both) == len(loop) == len(study.replications())
    assert (both["status"] == "ok").all()
    for name in ("estimate", "std_error", "coverage", "width"):
        np.testing.assert_allclose(both[name], both[f"{name}_"].astype(float), rtol=1e-9)
    selecting = both[both["procedure"] != "two"]
    assert list(selecting["selected"]) == list(selecting["selected_"])
    assert selecting["selected"].nunique() > 5


def test_the_summary_and_the_frequencies_describe_the_loop(study, loop):
    for (strength, name), rows in loop.groupby(["strength", "procedure"]):
        errors = rows["estimate"] - 0.5
        expected = {
            "mean_bias": errors.mean(),
            "median_bias": errors.median(),
            "rmse": np.sqrt((errors**2).mean()),
            "coverage": rows["coverage"].mean(),
            "median_width": rows["width"].median(),
            "failures": 0,
        }
        for measure, value in expected.items():
            assert figure(study, measure, strength=strength, procedure=name)[0] == pytest.approx(value)
        found = study.frequencies().query("strength == @strength and procedure == @name")
        shares = rows["selected"].value_counts(normalize=True).to_dict()
        assert dict(zip(found["selected"], found["value"], strict=True)) == pytest.approx(shares)


def test_the_table_and_the_plot_show_the_figures(study, tmp_path):
    rmse = figure(study, "rmse", strength=1.5, procedure="bic")[0]
    assert f"{rmse:.4f}" in str(study)
    assert list(study.summary()["procedure"].unique()) == ["two", "rmsc", "bic"]
    assert "<table" in study._repr_html_()
    assert "coverage" not in str(study.table(["rmse", "iqr"]))
    assert "inclusion z6" in str(study.table("inclusion"))
    (axes,) = study.plot("rmse", path=tmp_path / "rmse.png").axes
    assert (tmp_path / "rmse.png").read_bytes().startswith(b"\x89PNG")
    assert list(axes.lines[2].get_xdata()) == STRENGTHS
    assert axes.lines[2].get_ydata()[1] == rmse
    with pytest.raises(gj.InputError, match="Did you mean 'rmse'"):
        study.table("rsme")
    with pytest.raises(gj.InputError, match="Unknown axis of the grid 'n'"):
        study.plot(x="n")


def test_wald_intervals_cover_each_parameter_and_both():
    reps, design = 4000, gj.GaussianIV(20_000, [[1, 0], [0.5, 1], [0, 0.5]], beta=[1, -2], rho=[0.5, -0.3])
    study = gj.simulate(design, gj.Estimate(cov="homoskedastic", level=0.9), reps=reps)
    rates = study.summary().loc[lambda frame: frame["measure"].str.endswith("coverage"), "value"]
    assert len(rates) == 3
    assert (abs(rates - 0.9) < 4 * np.sqrt(0.9 * 0.1 / reps)).all()


@pytest.mark.slow
def test_failures_are_counted_and_left_out():
    def sometimes_collinear(key):
        z, x, y = jax.random.normal(key, (3, 20, 2))
        twins = jnp.where(y[0, 1] > 0.5, z[:, :1], z)
        return gj.LinearIV(y[:, 0], x[:, 0] + z[:, 0], twins)

    homoskedastic = {"cov": "homoskedastic"}
    procedures = {"both": gj.Estimate(**homoskedastic), "first": gj.Estimate(["z1"], **homoskedastic)}
    study = gj.simulate(sometimes_collinear, procedures, truth=0, reps=50)
    with jax.enable_x64(True):
        keys = jax.vmap(lambda r: jax.random.fold_in(jax.random.key(0), r))(np.arange(50))
        singular = np.array(jax.vmap(lambda key: jax.random.normal(key, (3, 20, 2)))(keys))[:, 2, 0, 1] > 0.5
    rows = study.replications().query("procedure == 'both'")
    assert list(rows["status"]) == ["singular" if bad else "ok" for bad in singular]
    assert list(rows["estimate"].isna()) == list(singular)
    assert figure(study, "failures", procedure="both")[0] == singular.sum() > 5
    assert figure(study, "failures", procedure="first") == (0, 0)
    assert figure(study, "mean_bias", procedure="both")[0] == pytest.approx(rows["estimate"].mean())
    assert f"{singular.sum()} fits failed" in str(study)


def with_extras(model):
    mean = model.y.mean()
    return jnp.where(mean < 0.6, mean, jnp.nan), {
        "positive": mean > 0,
        "own_width": mean**2,
        "bandwidth": mean,
    }


def test_a_custom_procedure_reports_its_measures_and_failures():
    study = gj.simulate(tiny, gj.Custom(with_extras), reps=60, seed=1)
    means = np.array([replayed(tiny, 1, r).y.mean() for r in range(60)])
    kept = means[means < 0.6]
    assert figure(study, "failures")[0] == 60 - len(kept) > 0
    assert figure(study, "mean") == pytest.approx((kept.mean(), stats.sem(kept)))
    assert figure(study, "bandwidth")[0] == pytest.approx(kept.mean())
    assert figure(study, "positive")[0] == pytest.approx((kept > 0).mean())
    assert figure(study, "own_median_width")[0] == pytest.approx(np.median(kept**2))


def test_measures_of_ones_own_are_means_over_the_replications_where_all_worked():
    def measures(outcomes):
        error = outcomes["plain"].params[0] - outcomes["plain"].truth[0]
        return {"squared": error**2, "above": error > 0}

    procedures, grid = {"plain": MEAN, "failing": gj.Custom(with_extras)}, {"shift": [0.0, 0.3]}
    compute = gj.Compute(block_size=7)
    study = gj.simulate(
        tiny, procedures, truth=lambda shift: shift, grid=grid, reps=60, measures=measures, compute=compute
    )
    errors = np.array([replayed(tiny, 0, r).y.mean() for r in range(60)])
    for shift in grid["shift"]:
        kept = errors[errors + shift < 0.6]
        assert figure(study, "squared", shift=shift) == pytest.approx(((kept**2).mean(), stats.sem(kept**2)))
        assert figure(study, "above", shift=shift)[0] == pytest.approx((kept > 0).mean())
        assert figure(study, "failures", shift=shift)[0] == 60 - len(kept)
    with pytest.raises(gj.InputError, match="no per-replication results"):
        study.replications()


def test_a_nonlinear_draw_takes_a_truth_shaped_like_its_start():
    def draw(key):
        data = {"y": jax.random.normal(key, (9,))}
        return gj.MomentModel(lambda theta, data: data["y"][:, None] - theta["b"], data, {"b": np.zeros(2)})

    study = gj.simulate(draw, gj.Custom(lambda model: jnp.zeros(2)), truth={"b": [1, 2]}, reps=2)
    assert [figure(study, "mean_bias", parameter=name)[0] for name in ("b[0]", "b[1]")] == [-1, -2]


SHIFT = 0.0


def test_a_new_seed_compiles_nothing_and_an_edited_global_compiles_anew(monkeypatch):
    compiled, compile_ = [], devices._compile
    monkeypatch.setattr(devices, "_compile", lambda *arguments: compiled.append(1) or compile_(*arguments))
    shifted = gj.Custom(lambda model: model.y.mean() + SHIFT)

    def mean(seed):
        return figure(gj.simulate(lambda key: tiny(key, 2 * SHIFT), shifted, reps=4, seed=seed), "mean")[0]

    assert mean(0) != (before := mean(1))
    assert len(compiled) == 1
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    assert mean(1) == pytest.approx(before + 3)
    assert not jax.config.jax_enable_x64
