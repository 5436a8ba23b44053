"""DiTraglia's simulations and his malaria tables."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

from gmmjax.papers.base import Run
from gmmjax.papers.catalogue import printed_cells
from gmmjax.papers.ditraglia import PAPER, _draw
from gmmjax.papers.reproduction import agrees
from tests.plain_focus import Focus

ROUNDING = 0.005 + 1e-9
REPS, GAMMA, RHO = 150, 0.4, 0.2


@pytest.fixture(scope="module")
def simulated():
    """One rule of each kind at 500 rows, in one study. Table 10 is the benchmark's."""
    cells, run = printed_cells("ditraglia")[0], Run(REPS)
    cells = cells[(cells["n"] == 500) & (cells["table"] != "10")]
    cells = cells[~cells["procedure"].str.contains("hq|aic|_90|avg_gmm")]
    ours = PAPER.cells(cells.drop(columns="value"), run).loc[cells.index]
    (study,) = run._studies.values()
    return cells, ours, study.summary().query("gamma == @GAMMA and rho == @RHO").set_index("measure")["value"]


@pytest.mark.slow
def test_coverage_agrees_with_the_paper(simulated):
    cells, ours, _ = simulated
    wanted = cells["table"].isin(["8", "9", "11"])
    assert agrees(cells["value"], ours, REPS)[wanted].mean() > 0.97


def plain_errors(y, x, z):
    """Each rule's error on one data set, and whether FMSC took the suspect instrument."""
    plain, n = Focus(y, x, z, 3), len(y)
    thetas = [plain.two_sls(members) for members in plain.sets]
    valid, full = np.ravel(thetas) - 0.5
    j, ccic, omegas = [], [], (plain.covariance(thetas[0], center=False), plain.omega)
    for size, theta, omega in zip((3, 4), thetas, omegas, strict=True):
        mean = z[:, :size].T @ (y - x * theta) / n
        j.append(n * mean @ np.linalg.solve(omega[:size, :size], mean))
        ccic.append(n * np.log(np.linalg.lstsq(z[:, :size], x)[1][0]) + size * np.log(n))
    fmsc_gap, bic = np.diff(plain.parts(np.ones(1)).sum(1))[0], j[1] - np.log(n) < j[0]
    weights = {
        "valid": 0,
        "full": 1,
        "fmsc": fmsc_gap < 0,
        "avg_fmsc": special.expit(-0.01 * fmsc_gap / 2),
        "gmm_bic": bic,
        "cc_msc_bic": bic and ccic[1] < ccic[0],
        "downward_j_95": j[1] < 7.814728,
    }
    return {name: valid + weight * (full - valid) for name, weight in weights.items()} | {
        "took": fmsc_gap < 0
    }


@pytest.mark.slow
def test_the_errors_are_those_of_plain_rules_on_the_same_draws(simulated):
    """A few heavy-tailed draws say little about a printed RMSE, so these are replayed instead."""
    cells, ours, means = simulated
    with jax.enable_x64(True):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(REPS))
        drawn = jax.device_get(jax.jit(jax.vmap(lambda key: _draw(key, 500, GAMMA, RHO)._columns))(keys))
    errors = pd.DataFrame(map(plain_errors, drawn.y, drawn.x[..., 0], drawn.z))
    took = errors.pop("took").mean()
    rmse = np.sqrt((errors**2).mean())
    np.testing.assert_allclose(means["mse " + rmse.index], rmse**2)

    here = ours[(cells["gamma"] == GAMMA) & (cells["rho"] == RHO)].set_axis(
        ["1", "2", "3", "4", "5", "8", "9", "11"]
    )
    correct = 100 * (took if rmse["full"] < rmse["valid"] else 1 - took)
    valid, full, fmsc = rmse[["valid", "full", "fmsc"]]
    np.testing.assert_allclose(here["value"][:5], [full - valid, correct, fmsc, fmsc - valid, fmsc - full])
    influence = errors["fmsc"] ** 2 / (2 * fmsc) - errors["valid"] ** 2 / (2 * valid)
    assert here["mc_se"]["4"] == pytest.approx(influence.sem())


@pytest.fixture(scope="module")
def malaria(shared_file):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "malaria.py"))
    data = example["read"](shared_file("data/malaria.csv"))
    printed = pd.read_csv(shared_file("reference/ditraglia_malaria.csv"))
    return example, data, example["two_stage_table"](data), printed


def test_malaria_table_13(malaria):
    *_, table, printed = malaria
    cells = printed[printed["table"] == 13]
    assert len(cells) == 96
    for cell in cells.itertuples():
        row = table.loc[(cell.instrument_set, cell.target)]
        assert row["n"] == cell.n
        assert row[{"se": "std_error"}.get(cell.statistic, cell.statistic)] == pytest.approx(
            cell.value, abs=ROUNDING
        )


@pytest.mark.slow
@pytest.mark.parametrize("target", ["malfal", "rule"])
@pytest.mark.parametrize("table", [14, 15, 16])
def test_malaria_choices_and_intervals(malaria, table, target):
    example, data, traditional, printed = malaria
    ranking, intervals = example["focused_tables"](data, table, target, traditional, ("one_step", "no_bias"))
    cells = printed[(printed["table"] == table) & (printed["target"] == target)]
    for statistic in ("fmsc", "estimate"):
        values = cells[cells["statistic"] == statistic].set_index("instrument_set")["value"]
        assert sorted(values.index) == sorted(ranking.index)
        np.testing.assert_allclose(ranking.loc[values.index, statistic], values, atol=ROUNDING, rtol=0)
    limits = cells.set_index("statistic")
    for row, name in {"traditional": "traditional", "tau_hat": "one_step", "tau_zero": "no_bias"}.items():
        for side in ("lower", "upper"):
            cell = limits.loc[f"{row}_{side}"]
            noise = 4 * np.sqrt(2) * cell["check_se"]
            assert intervals.loc[name, side] == pytest.approx(cell["value"], abs=ROUNDING + noise)
