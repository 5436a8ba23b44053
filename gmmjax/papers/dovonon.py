"""Dovonon, Doko Tchatoka and Aguessy's study of instruments of mixed strength: Tables 1-2 and Figures 1-5."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import gmmjax as gj
from gmmjax.papers.base import Figure, Paper, Run

_REPS, _FIRST_FIGURE_REPS = 5_000, 10_000
_CANDIDATES, _FIRST_FIGURE_CANDIDATES = 12, 6
_THETA, _STRENGTH = 0.1, 1.48
#: Cov(u, v) by the number of regressors. The paper does not state it: these are fitted to its tables.
_ENDOGENEITY = {1: 0.866, 2: 0.5}
_SIZES = (100, 200, 500, 1_000, 5_000, 10_000, 20_000, 50_000, 100_000)
_TABLE_SIZES = (100, 1_000, 5_000, 50_000)
_DELTAS = ((0, 0.2), (0.1, 0.2), (0, 0.3), (0.1, 0.3), (0, 0.4), (0.3, 0.4), (0, 0), (0.3, 0.3), (0.5, 0.5))
_FIRST_FIGURE_DELTAS = (
    (0, 0),
    (0.2, 0.2),
    (0.3, 0.3),
    (0.4, 0.4),
    (0, 0.4),
    (0.1, 0.4),
    (0.2, 0.4),
    (0.3, 0.4),
)
_POINT = ["T", "delta1", "delta2"]
_LEGEND = {
    "rmsc": "RMSC",
    "mrmsc": "mRMSC",
    "dn": "the paper's DN",
    "textbook": "Donald-Newey",
    "all": "all instruments",
}


@dataclass(frozen=True)
class _Design:
    """z1 and z2 weaken at the rates T^-delta; the other instruments are irrelevant."""

    p: int
    k: int

    def __call__(self, key: Any, T: Any, delta1: Any, delta2: Any) -> "gj.LinearIV":
        slopes = _STRENGTH / T ** jnp.array([delta1, delta2], float)
        pi = jnp.pad(slopes[:, None] if self.p == 1 else jnp.diag(slopes), ((0, self.k - 2), (0, 0)))
        return gj.GaussianIV(T, pi, beta=_THETA, rho=_ENDOGENEITY[self.p])(key)


def _variance_of_sum(fit: "gj.SetFit") -> Any:
    """The unpenalised rule that gives the rows that the paper labels DN."""
    return fit.variance.sum()


def _study(
    run: Run, name: str, design: _Design, sizes: Any, deltas: Any, reps: int, wanted: Any
) -> "gj.Study":
    options: dict[str, Any] = {"estimator": "2sls", "cov": "homoskedastic"}
    procedures = {
        "rmsc": gj.Select("rmsc", **options),
        "mrmsc": gj.Select("mrmsc", **options),
        "dn": gj.Select(_variance_of_sum, **options),
        "textbook": gj.Select(gj.DonaldNewey({f"x{j + 1}": 1.0 for j in range(design.p)}), **options),
        "all": gj.Estimate(**options),
    }
    grid = [{"T": T, "delta1": float(a), "delta2": float(b)} for a, b in deltas for T in sizes]
    used = {label: procedures[label] for label in wanted}
    return run.simulate(f"dovonon-{name}-p{design.p}", design, used, paper_reps=reps, truth=_THETA, grid=grid)


def _category(selected: tuple[str, ...]) -> str:
    """The column of the tables that a set falls under; I is an irrelevant instrument."""
    relevant = [name for name in selected if name in ("z1", "z2")]
    irrelevant = len(selected) - len(relevant)
    if len(selected) == _CANDIDATES:
        return "all"
    if not relevant:
        return "all_I"
    if irrelevant > len(relevant):
        return "zj+more_I"
    return "+".join(relevant) + ("", "+I", "+2I")[irrelevant]


def _binomial_error(shares: pd.Series, study: "gj.Study") -> pd.Series:
    return np.sqrt((shares * (1 - shares)).clip(lower=0) / study.reps)


def _cells(keys: pd.DataFrame, run: Run) -> pd.DataFrame:
    parts = []
    for p, rows in keys.groupby("p"):
        selecting = ("rmsc", "mrmsc", "dn", "textbook")
        study = _study(run, "table", _Design(int(p), _CANDIDATES), _TABLE_SIZES, _DELTAS, _REPS, selecting)
        chosen = study.frequencies()
        where = [*_POINT, "criterion", "category"]
        chosen = chosen.assign(criterion=chosen["procedure"], category=chosen["selected"].map(_category))
        shares = chosen.groupby(where)["value"].sum()
        value, textbook = (
            frame.join(shares, on=where)["value"].fillna(0.0)
            for frame in (rows, rows.assign(criterion="textbook"))
        )
        beside = textbook.where(rows["criterion"] == "dn")
        parts.append(
            pd.DataFrame({"value": value, "mc_se": _binomial_error(value, study), "textbook": beside})
        )
    return pd.concat(parts).assign(paper_reps=_REPS, unit=0.01, share_of=1)


def _hit_rates(study: "gj.Study", p: int) -> pd.DataFrame:
    """With one regressor, a z2 that weakens faster than z1 is redundant."""
    chosen = study.frequencies()
    only_first = (chosen["delta1"] < chosen["delta2"]) & (p == 1)
    hit = chosen["selected"].map(_category) == np.where(only_first, "z1", "z1+z2")
    rates = (
        chosen.assign(value=chosen["value"] * hit).groupby([*_POINT, "procedure"], sort=False)["value"].sum()
    )
    return rates.reset_index().assign(mc_se=lambda frame: _binomial_error(frame["value"], study))


def _labelled(rows: pd.DataFrame, p: int) -> pd.DataFrame:
    deltas = [f"δ = ({a:g}, {b:g})" for a, b in zip(rows["delta1"], rows["delta2"], strict=True)]
    rows = rows.assign(p=p, deltas=deltas, procedure=rows["procedure"].map(_LEGEND))
    return rows[["p", *_POINT, "deltas", "procedure", "value", "mc_se"]]


def _first_figure(run: Run) -> pd.DataFrame:
    parts = []
    for p in _ENDOGENEITY:
        design = _Design(p, _FIRST_FIGURE_CANDIDATES)
        study = _study(run, "figure-1", design, _SIZES, _FIRST_FIGURE_DELTAS, _FIRST_FIGURE_REPS, ["rmsc"])
        parts.append(_labelled(_hit_rates(study, p), p))
    return pd.concat(parts)


def _curves(measure: str, p: int, parameter: str, run: Run) -> pd.DataFrame:
    study = _study(run, "figures", _Design(p, _CANDIDATES), _SIZES, _DELTAS, _REPS, _LEGEND)
    if measure == "hit_rate":
        return _labelled(_hit_rates(study, p), p)
    summary = study.summary()
    rows = summary[(summary["measure"] == measure) & (summary["parameter"] == parameter)]
    if measure == "rmse":
        rows = rows.assign(value=rows["value"] ** 2, mc_se=2 * rows["value"] * rows["mc_se"])
    return _labelled(rows, p)


def _figure(ylabel: str, measure: str, p: int, parameter: str = "", reference: float | None = None) -> Figure:
    subject = (
        "one regressor" if p == 1 else f"{parameter} of two regressors" if parameter else "two regressors"
    )
    title = f"{ylabel[0].upper()}{ylabel[1:]} after selection: {subject}"
    return Figure(
        title, partial(_curves, measure, p, parameter), "T", ylabel, "procedure", ("deltas",), reference
    )


_COEFFICIENTS = {"a": (1, "x1"), "b": (2, "x1"), "c": (2, "x2")}

PAPER = Paper(
    "Dovonon, P., F. Doko Tchatoka and M. Aguessy (2023). Relevant Moment Selection under Mixed "
    "Identification Strength. Econometric Theory.",
    _cells,
    {
        "1": Figure(
            "Hit rate of RMSC among six instruments", _first_figure, "T", "hit rate", "deltas", ("p",)
        ),
        "2a": _figure("hit rate", "hit_rate", 1),
        "2b": _figure("hit rate", "hit_rate", 2),
        **{f"3{part}": _figure("bias", "mean_bias", *which, 0.0) for part, which in _COEFFICIENTS.items()},
        **{f"4{part}": _figure("MSE", "rmse", *which) for part, which in _COEFFICIENTS.items()},
        "5a": _figure("coverage", "coverage", 1, "x1", 0.95),
        "5b": _figure("joint coverage", "joint_coverage", 2, "", 0.95),
    },
)
