"""DiTraglia's study of one suspect instrument beside three valid ones: Tables 1-11 and Figure 1."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import chdtri

import gmmjax as gj
from gmmjax.papers.base import Figure, Paper, Run
from gmmjax.papers.densities import densities

_REPS, _DRAWS, _BETA = 10_000, 1_000, 0.5
_VALID = ("z1", "z2", "z3")
_GRID = {"gamma": [i / 10 for i in range(14)], "rho": [i / 20 for i in range(9)]}
_TWO_STEP_GRID = {axis: values[::2] for axis, values in _GRID.items()}
_PENALTIES = {"bic": "bic", "hq": "hqic", "aic": "aic"}
_HEAVY_TAILS = "The valid estimator has heavy tails, so mc_se can understate the noise of an RMSE."
_NOTES = {
    "coverage_two_step": "The algorithm as written can cover more often than the paper prints.",
    "correct_percent": "The two RMSEs are within noise of each other, so either decision may be correct.",
    **dict.fromkeys(["rmse", "rmse_difference", "average_rmse", "worst_rmse"], _HEAVY_TAILS),
}


def _draw(key: Any, n: int, gamma: Any, rho: Any) -> "gj.LinearIV":
    """The suspect instrument is z4, with Cov(z4, x) = gamma and Cov(z4, u) = rho. Cov(x, u) stays at 0.5."""
    normals = jax.random.normal(key, (n, 6))
    z, (suspect, first_stage, own) = normals[:, :4], normals[:, 3:].T
    shared = 0.5 - gamma * rho
    u = rho * suspect + shared * first_stage + jnp.sqrt(1 - rho**2 - shared**2) * own
    x = 0.1 * z[:, :3].sum(1) + gamma * suspect + first_stage
    return gj.LinearIV(_BETA * x + u, x, z)


def _j_stat(fit: "gj.SetFit") -> Any:
    """The paper's J: at the 2SLS estimate, and uncentred for the valid set."""
    return jnp.where(fit.size > len(_VALID), fit.objective, fit.objective / (1 + fit.objective / fit.nobs))


def _andrews(penalty: str, fit: "gj.SetFit") -> Any:
    log_n = jnp.log(fit.nobs)
    kappa = {"bic": log_n, "hq": 2.01 * jnp.log(log_n), "aic": jnp.full_like(log_n, 2)}[penalty]
    return _j_stat(fit) - kappa * (fit.size - 1)


def _downward(critical: float, fit: "gj.SetFit") -> Any:
    """The full set unless its J test rejects."""
    return jnp.where(fit.size > len(_VALID), _j_stat(fit) - critical, 0.0)


def _procedures() -> dict[str, Any]:
    fmsc = gj.FMSC("x1", _VALID)
    options: dict[str, Any] = {"sets": gj.Subsets(keep=_VALID), "estimator": "2sls"}
    select: Any = partial(gj.Select, **options)
    procedures = {
        "valid": gj.Estimate(_VALID, estimator="2sls"),
        "full": gj.Estimate(estimator="2sls"),
        "fmsc": select(fmsc),
        "avg_fmsc": gj.Average(gj.Exponential(fmsc, 0.01), **options),
        "one_step": select(fmsc, intervals=gj.SimulatedInterval("one_step", draws=_DRAWS)),
        "two_step": select(fmsc, intervals=gj.SimulatedInterval("two_step", draws=_DRAWS), level=0.90),
    }
    for level in (90, 95):
        procedures[f"downward_j_{level}"] = select(partial(_downward, chdtri(len(_VALID), 1 - level / 100)))
    for name, penalty in _PENALTIES.items():
        criterion = partial(_andrews, name)
        procedures[f"gmm_{name}"] = select(criterion)
        procedures[f"avg_gmm_{name}"] = gj.Average(gj.Exponential(criterion, 1.0), **options)
        procedures[f"ccic_{name}"] = select(gj.CCIC(penalty))
    return procedures


def _needs(procedure: str, statistic: str) -> list[str]:
    """The procedures behind one cell."""
    if statistic in ("coverage_one_step", "coverage_two_step"):
        return [statistic.removeprefix("coverage_")]
    if statistic == "correct_percent":
        return ["fmsc", "valid", "full"]
    if (penalty := procedure.removeprefix("cc_msc_")) != procedure:
        return [f"gmm_{penalty}", f"ccic_{penalty}", "valid"]
    return procedure.split("_minus_")


def _measures(outcomes: dict[str, "gj.Outcome"]) -> dict[str, Any]:
    squares = {name: (outcome.params[0] - _BETA) ** 2 for name, outcome in outcomes.items()}
    for name in _PENALTIES:
        if f"ccic_{name}" in outcomes:
            relevant = jnp.asarray(outcomes[f"ccic_{name}"].included)[-1]
            squares[f"cc_msc_{name}"] = jnp.where(relevant, squares[f"gmm_{name}"], squares["valid"])
    for first, second in (("full", "valid"), ("fmsc", "valid"), ("fmsc", "full")):
        if first in squares and second in squares:
            squares[f"{first}_minus_{second}"] = squares[first] - squares[second]
    measures = {f"mse {name}": value for name, value in squares.items()}
    for name, outcome in outcomes.items():
        for key in outcome.measures.keys() & {"coverage", "one_step_coverage", "two_step_coverage"}:
            measures[f"coverage {name}"] = outcome.measures[key][0]
    if "fmsc" in outcomes:
        measures["fmsc takes full"] = jnp.asarray(outcomes["fmsc"].included)[-1]
    return measures


def _study(run: Run, n: int, wanted: Iterable[str]) -> "gj.Study":
    names, procedures = sorted(set(wanted)), _procedures()
    return run.simulate(
        f"ditraglia-{n}-{'-'.join(names)}",
        _draw,
        {name: procedures[name] for name in names},
        paper_reps=_REPS,
        truth=_BETA,
        grid={"n": [n], **(_TWO_STEP_GRID if "two_step" in names else _GRID)},
        measures=_measures,
    )


@dataclass(frozen=True)
class _Means:
    """A study's measures: a column each, and a row for each (gamma, rho)."""

    value: pd.DataFrame
    error: pd.DataFrame

    @classmethod
    def of(cls, study: "gj.Study") -> "_Means":
        wide = study.summary().pivot(index=["gamma", "rho"], columns="measure", values=["value", "mc_se"])
        return cls(wide["value"], wide["mc_se"])

    def plain(self, measure: str) -> pd.DataFrame:
        return pd.DataFrame({"value": self.value[measure], "mc_se": self.error[measure]})

    def rmse(self, name: str) -> pd.DataFrame:
        root = np.sqrt(self.value[f"mse {name}"])
        return pd.DataFrame({"value": root, "mc_se": self.error[f"mse {name}"] / (2 * root)})

    def rmse_difference(self, pair: str) -> pd.DataFrame:
        names = pair.split("_minus_")
        first, second = map(self.rmse, names)
        twice_covariance = (
            sum(self.error[f"mse {name}"] ** 2 for name in names) - self.error[f"mse {pair}"] ** 2
        )
        shared = twice_covariance / (4 * first["value"] * second["value"])
        variance = (first["mc_se"] ** 2 + second["mc_se"] ** 2 - shared).clip(lower=0)
        return pd.DataFrame({"value": first["value"] - second["value"], "mc_se": np.sqrt(variance)})

    def correct_percent(self) -> pd.DataFrame:
        gap, full = self.rmse_difference("full_minus_valid"), 100 * self.plain("fmsc takes full")
        note = np.where(gap["value"].abs() < 4 * gap["mc_se"], _NOTES["correct_percent"], "")
        return full.assign(value=full["value"].where(gap["value"] < 0, 100 - full["value"]), note=note)

    def cells(self, procedure: str, statistic: str, points: pd.DataFrame) -> pd.DataFrame:
        if statistic in ("average_rmse", "worst_rmse"):
            rmse = self.rmse(procedure)
            # The points share their draws, so the mean of their errors bounds the error of their mean.
            figure = rmse.mean() if statistic == "average_rmse" else rmse.iloc[rmse["value"].argmax()]
            return pd.DataFrame(figure.to_dict(), points.index)
        if statistic == "correct_percent":
            figures = self.correct_percent()
        elif statistic.startswith("coverage"):
            figures = self.plain(f"coverage {_needs(procedure, statistic)[0]}")
        else:
            figures = self.rmse(procedure) if statistic == "rmse" else self.rmse_difference(procedure)
        return points.join(figures, on=["gamma", "rho"])[figures.columns]


def _cells(keys: pd.DataFrame, run: Run) -> pd.DataFrame:
    parts = []
    for (n, _), rows in keys.groupby(["n", keys["statistic"] == "coverage_two_step"]):
        kinds = rows.groupby(["procedure", "statistic"])
        means = _Means.of(_study(run, int(n), (name for kind, _ in kinds for name in _needs(*kind))))
        for (procedure, statistic), points in kinds:
            cells = means.cells(procedure, statistic, points)
            share_of = 100 if statistic == "correct_percent" else int(statistic.startswith("coverage"))
            note = cells.get("note", _NOTES.get(statistic, ""))
            parts.append(cells.assign(note=note, share_of=share_of, unit=1 if share_of == 100 else 0.01))
    return pd.concat(parts).assign(paper_reps=_REPS)


def _densities(run: Run) -> pd.DataFrame:
    every, rules = _procedures(), {"gmm_bic": "GMM-BIC", "gmm_hq": "GMM-HQ"}
    procedures = {name: every[name] for name in (*rules, "valid", "full")}
    point = {"n": [500], "gamma": [0.4], "rho": [0.2]}
    study = run.simulate("ditraglia-figure", _draw, procedures, paper_reps=_REPS, truth=_BETA, grid=point)
    curves = densities(study.replications(), "estimate")
    parts = []
    for name, label in rules.items():
        lines = {name: "after selection", "valid": "valid set", "full": "full set"}
        parts.append(curves.assign(criterion=label, procedure=curves["procedure"].map(lines)).dropna())
    return pd.concat(parts)


_FIGURE_TITLE = "After a consistent selection: n = 500, gamma = 0.4, rho = 0.2"

PAPER = Paper(
    "DiTraglia, F. J. (2014). Using Invalid Instruments on Purpose: Focused Moment Selection and Averaging "
    "for GMM. Working paper, version of 5 June 2014.",
    _cells,
    {
        "1": Figure(
            _FIGURE_TITLE, _densities, "point", "density", "procedure", ("criterion",), xlabel="estimate"
        )
    },
)
