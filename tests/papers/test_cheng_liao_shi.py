import jax
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.papers.base import Run
from gmmjax.papers.catalogue import printed_cells
from gmmjax.papers.cheng_liao_shi import PAPER, Design, _curves
from gmmjax.papers.reproduction import agrees


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "trace", "largest"), [("S1", 4, 2 / 3), ("S2", 8, 4 / 3), ("S3", 0.4916, 0.4916)]
)
def test_the_designs_have_the_papers_variance_savings(name, trace, largest):
    design = Design(name, 40_000)
    with jax.enable_x64(True):
        y, x, z = jax.device_get(design.rows(jax.random.key(0)))
    error, used = y - 2.5 * x.sum(1), z[:, : -design.n_doubtful]

    def variance(z):
        return error.var() * len(y) * np.linalg.inv(x.T @ z @ np.linalg.solve(z.T @ z, z.T @ x))

    saved = np.linalg.eigvalsh(variance(used[:, : len(design.valid)]) - variance(used))
    assert (saved.sum(), saved[-1]) == pytest.approx((trace, largest), rel=0.08)
    assert len(np.unique(design.directions, axis=0)) == 2 ** (design.n_doubtful + 1) - 1


@pytest.mark.slow
def test_one_block_of_the_table_agrees_and_bounds_its_curves():
    cells, run = printed_cells("cheng_liao_shi")[0].query("design == 'S1' and n == 250"), Run(200)
    ours = PAPER.cells(cells.drop(columns="value"), run).loc[cells.index]
    assert agrees(cells["value"], ours, run.reps).all()
    assert (ours["mc_se"] < 0.07).all()

    curves = _curves("S1", (250,), run)
    worst = curves.query("curve == 'largest relative MSE'").groupby("estimator", sort=False)["value"].max()
    np.testing.assert_array_equal(worst, ours["value"][cells["bound"] == "upper"])
    assert len(gj.papers.plot(curves.assign(paper="cheng_liao_shi", figure="2")).axes) == 3


def test_the_printed_cells_are_the_references(shared_file):
    cells = printed_cells("cheng_liao_shi")[0]
    pd.testing.assert_frame_equal(
        cells, pd.read_csv(shared_file("reference/cheng_liao_shi.csv"))[cells.columns]
    )
