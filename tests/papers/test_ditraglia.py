"""DiTraglia's simulations and his malaria tables."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gmmjax.papers.base import Run
from gmmjax.papers.catalogue import printed_cells
from gmmjax.papers.ditraglia import PAPER
from gmmjax.papers.reproduction import agrees

ROUNDING = 0.005 + 1e-9


def test_the_simulations_at_500_rows():
    """One rule of each kind. Table 10 is the benchmark's, and the other sample sizes only repeat the code."""
    cells, reps = printed_cells("ditraglia")[0], 600
    cells = cells[(cells["n"] == 500) & (cells["table"] != "10")]
    cells = cells[~cells["procedure"].str.contains("hq|aic|_90|avg_gmm")]
    ours = PAPER.cells(cells.drop(columns="value"), Run(reps, seed=0)).loc[cells.index]
    shares = pd.Series(agrees(cells["value"], ours, reps), cells.index).groupby(cells["table"]).mean()
    assert len(shares) == 10
    assert shares.min() > 0.85, shares
    assert shares.mean() > 0.95, shares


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
