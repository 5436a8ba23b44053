"""A study's tables and plots."""

import io

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.release.test_stored import STORED


@pytest.fixture(scope="module")
def study():
    design = gj.GaussianIV(100, [[1, 0], [0.5, 1], [0, 0.5]], beta=[1, -200], rho=[0.5, -0.3])
    procedures = {
        "2SLS": gj.Estimate(cov="homoskedastic", level=0.9),
        "n": gj.Estimate(["z1", "z2"], cov="homoskedastic"),
    }
    grid = {"n": [50, 5000], "rho": [[0.5, -0.3], [0.0, 0.1]]}
    return gj.simulate(design, procedures, grid=grid, reps=200)


def figure(study, measure, parameter, procedure, n, rho=(0.5, -0.3)):
    rows = study.summary().set_index(["measure", "parameter", "procedure", "n"])
    return (
        rows[rows["rho"] == rho].loc[measure, parameter, procedure, n][["value", "mc_se"]].to_numpy().ravel()
    )


def words(table):
    return [line.split() for line in table.splitlines()]


def test_procedures_run_across_with_their_errors_below(study):
    table = study.table(["coverage", "rmse"], columns="procedure", mc_se=True, decimals=3)
    lines = words(table)
    top = lines.index(["measure", "n", "rho", "2SLS", "n"]) + 2
    values, errors = np.transpose([figure(study, "coverage", "x1", name, 50) for name in ("2SLS", "n")])
    assert lines[top] == ["coverage", "x1", "50", "0.5,", "-0.3", *(f"{value:.3f}" for value in values)]
    assert lines[top + 1] == [f"({error:.3f})" for error in errors]
    assert lines[top + 2][:2] == ["0,", "0.1"]  # the labels to its left are not repeated
    blocks = [" ".join(line[:2]) for line in lines[top : top + 32 : 8]]
    assert blocks == ["coverage x1", "coverage x2", "rmse x1", "rmse x2"]
    assert rf"& ${values[0]:.3f}$ & ${values[1]:.3f}$ \\" in table.to_latex()
    assert "errors in parentheses" in table


def test_csv_keeps_every_label_and_digit(study):
    table = study.table("rmse", columns="n", mc_se=True, decimals=1)
    frame = pd.read_csv(io.StringIO(table.to_csv().split("\n\n")[0]))
    assert list(frame) == [
        "measure",
        "rho",
        "procedure",
        "n = 50",
        "n = 5,000",
        "n = 50 mc_se",
        "n = 5,000 mc_se",
    ]
    assert frame.notna().all(axis=None)
    row = frame.query("measure == 'rmse x2' and procedure == 'n'").iloc[0]
    assert list(row[["n = 5,000", "n = 5,000 mc_se"]]) == pytest.approx(
        figure(study, "rmse", "x2", "n", 5000)
    )


def test_the_errors_set_each_measures_digits(study):
    lines = words(study.table(["coverage", "failures"], mc_se=True))
    value, error = figure(study, "coverage", "x1", "2SLS", 50)
    top = next(number for number, line in enumerate(lines) if "2SLS" in line)
    assert (lines[top][-3], lines[top][-1], lines[top + 1][0]) == (f"{value:.3f}", "0", f"({error:.3f})")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": "procedures"}, "Did you mean 'procedure'"),
        ({"decimals": -1}, "at least 0"),
        ({"measures": []}, "empty"),
    ],
)
def test_a_faulty_table_is_named(study, options, message):
    with pytest.raises(gj.InputError, match=message):
        study.table(**options)


def dotted(axes):
    return [line.get_ydata()[0] for line in axes.lines if line.get_linestyle() == ":"]


def test_panels_share_a_scale_where_their_units_agree(study):
    def scales(measure, **options):
        return len({axes.get_ylim() for axes in study.plot(measure, x="n", **options).axes})

    assert (scales("coverage"), scales("rmse"), scales("rmse", same_scale=False)) == (1, 2, 4)


def test_the_nominal_levels_are_drawn_and_saved(study, tmp_path):
    study.save(tmp_path / "study.npz")
    plot = gj.Study.load(tmp_path / "study.npz").plot("coverage")
    assert [dotted(axes) for axes in plot.axes] == [[0.9, 0.95]] * 4
    assert [text.get_text() for text in plot.legends[0].texts][-2:] == ["nominal 90%", "nominal 95%"]
    assert [dotted(study.plot(name).axes[0]) for name in ("median_bias", "rmse")] == [[0], []]


def test_no_level_is_guessed_for_a_study_of_an_earlier_release():
    study = gj.Study.load(STORED / "function.npz")
    assert dotted(study.plot("coverage").axes[0]) == []
    assert dotted(study.plot("coverage", reference=0.95).axes[0]) == [0.95]
