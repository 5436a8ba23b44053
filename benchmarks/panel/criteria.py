"""Which selection finds a panel's valid moments: the figures of the manual's page on panels."""

from dataclasses import replace

import pandas as pd

import gmmjax as gj

SETS = gj.Specifications(last_lags=[2, 4, None])
FINITE = gj.Robust(finite_sample=True)
PROCEDURES = {
    "BIC": gj.Select("gmm_bic", SETS),
    "BIC, at most 30 instruments": gj.Select("gmm_bic", replace(SETS, max_size=30)),
    "BIC, finite-sample J": gj.Select("gmm_bic", SETS, cov=FINITE),
    "BIC, then RMSC": gj.Select(gj.ValidThenRelevant(), SETS),
    "HQIC": gj.Select("gmm_hqic", SETS),
    "HQIC, finite-sample J": gj.Select("gmm_hqic", SETS, cov=FINITE),
    "downward, finite-sample J": gj.Select("downward", SETS, cov=FINITE),
}


def outcomes(n, reps):
    """x is predetermined, and the model offers it as exogenous. The start is stationary or it is not."""
    design = gj.GaussianPanel(n, 7, beta=0.5, feedback=0.5)
    rows = gj.simulate(
        design, PROCEDURES, grid={"start": [1.0, 0.5]}, reps=reps, progress=False
    ).replications()
    figures = {
        "keeps levels of y": rows["selected"].map(lambda names: any("D.y" in name for name in names)),
        "x as exogenous": rows["selected"].map(lambda names: any("L0.x" in name for name in names)),
        "rmse": (rows["estimate"] - 0.5) ** 2,
    }
    of_lag = rows["parameter"] == "lag(y, 1)"
    table = pd.DataFrame(figures)[of_lag].groupby([rows["procedure"], rows["start"]], sort=False).mean()
    return table.assign(rmse=table["rmse"] ** 0.5).unstack()


def run(quick):
    sizes, reps = ([140], 10) if quick else ([140, 2000], 200)
    return [
        {
            "case": f"panel, criteria: {n:,} units, 7 periods, {reps} replications",
            "check": outcomes(n, reps).round(3).to_string(),
        }
        for n in sizes
    ]
