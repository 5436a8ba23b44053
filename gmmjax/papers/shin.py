"""Shin's study of RMSC with weak instruments: Tables 5.1 to 5.14, and Figures 5.1 to 5.3."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import norm

import gmmjax as gj
from gmmjax.papers.base import Figure, Paper, Run
from gmmjax.papers.densities import densities

_REPS = 10_000
_ROWS = 100
_SHAPES = ("I", "II", "III")
#: The first stage's shape is given as an index, so that one compilation serves the whole grid.
_GRID = {"shape": [0, 1, 2], "concentration": [1, 10, 25, 50], "sigma_ue": [0.1, 0.5, 0.9]}
_MEASURES = {
    "median_bias": "median_bias",
    "coverage": "wald_coverage",
    "median_width": "wald_width",
    "ar_coverage": "ar_coverage",
    "ar_median_width": "ar_width",
    "weak": "select:weak",
}


@dataclass(frozen=True)
class _Design:
    """The first instrument alone matters (I), all matter equally (II), or each less than the last (III)."""

    q: int

    def __call__(self, key: Any, shape: Any, concentration: Any, sigma_ue: Any) -> "gj.LinearIV":
        order = np.arange(1, self.q + 1)
        shapes = np.array([order == 1, np.ones(self.q), (1 - order / (self.q + 1)) ** 4])
        direction = jnp.asarray(shapes / np.linalg.norm(shapes, axis=1, keepdims=True))[jnp.int32(shape)]
        return gj.GaussianIV(_ROWS, direction * jnp.sqrt(concentration * self.q / _ROWS), rho=sigma_ue)(key)


def _procedure(candidates: str, penalty: str, pretest: str) -> Any:
    options: dict[str, Any] = {
        "estimator": "2sls",
        "cov": "homoskedastic",
        "intervals": ("wald", "anderson_rubin"),
    }
    if candidates == "all_instruments":
        return gj.Estimate(**options)
    criterion: Any = gj.RMSC(penalty)
    if pretest != "none":
        test, tolerance = pretest.split("_")
        criterion = gj.StrengthPretest(criterion, test, float(tolerance))
    return gj.Select(criterion, gj.Nested() if candidates == "nested" else gj.Subsets(), **options)


def _headings(selected: tuple[str, ...], q: int) -> list[str]:
    """Every row heading of any table that a selected set falls under."""
    size = len(selected)
    leading = selected == tuple(f"z{i + 1}" for i in range(size))
    relevance = "All" if size == q else "I" if "z1" not in selected else "1R" if size == 1 else "1R/I*"
    ranges = [f"{low}-{q}" for low in range(1, size + 1)]
    return [str(size), f"{size}Z", f"{size}S" if leading else "Others", relevance, *ranges]


def _statistics(study: "gj.Study", q: int) -> pd.DataFrame:
    """``value`` and ``mc_se`` by table, grid point and statistic."""
    where = ["procedure", *_GRID]
    summary = study.summary().assign(statistic=lambda frame: frame["measure"].map(_MEASURES))
    summary = summary.dropna(subset="statistic")
    # A draw that fails the pretest keeps every instrument, and the tables count it only as weak.
    weak = summary[summary["measure"] == "weak"]
    everything = tuple(f"z{i + 1}" for i in range(q))
    chosen = pd.concat(
        [study.frequencies(), weak.assign(selected=[everything] * len(weak), value=-weak["value"])]
    )
    headings = [[f"select:{heading}" for heading in _headings(names, q)] for names in chosen["selected"]]
    shares = (
        chosen.assign(statistic=headings).explode("statistic").groupby([*where, "statistic"])[["value"]].sum()
    )
    shares = (
        shares.round(12).abs().assign(mc_se=lambda f: np.sqrt(f["value"] * (1 - f["value"]) / study.reps))
    )
    return pd.concat([summary.set_index([*where, "statistic"])[["value", "mc_se"]], shares])


def _cells(keys: pd.DataFrame, run: Run) -> pd.DataFrame:
    parts = []
    for (q, _), rows in keys.groupby(["q_max", "candidates"], sort=False):
        settings = rows.drop_duplicates("table").set_index("table")[["candidates", "penalty", "pretest"]]
        procedures = {table: _procedure(*values) for table, values in settings.iterrows()}
        name = f"shin-{'+'.join(procedures)}"
        study = run.simulate(name, _Design(int(q)), procedures, paper_reps=_REPS, truth=0.0, grid=_GRID)
        located = rows.assign(procedure=rows["table"], shape=rows["pi_shape"].map(_SHAPES.index))
        parts.append(located.join(_statistics(study, q), on=["procedure", *_GRID, "statistic"]))
    cells = pd.concat(parts)
    selections = cells["statistic"].str.startswith("select:")
    figures = cells[["value", "mc_se"]].mask(selections & cells["value"].isna(), 0.0, axis=0)
    is_share = selections | cells["statistic"].str.endswith("coverage")
    return figures.assign(paper_reps=_REPS, unit=0.001, share_of=is_share.astype(int))


def _densities(shape: str, q: int, pretest: str, run: Run) -> pd.DataFrame:
    """We lack the figures' design points, so every concentration is shown, at the strongest endogeneity."""
    procedures = {
        "all instruments": _procedure("all_instruments", "", ""),
        "RMSC": _procedure("nested", "bic", pretest),
    }
    grid = _GRID | {"shape": [_SHAPES.index(shape)], "sigma_ue": [0.9]}
    study = run.simulate(
        f"shin-figure-{shape}", _Design(q), procedures, paper_reps=_REPS, truth=0.0, grid=grid
    )
    draws = study.replications().assign(t=lambda frame: frame["estimate"] / frame["std_error"])
    points = np.linspace(-3, 3, 61)
    normal = pd.DataFrame({"point": points, "value": norm.pdf(points), "mc_se": 0.0})
    normal = normal.assign(procedure="standard normal", statistic="t-statistic")
    parts = []
    for concentration, rows in draws.groupby("concentration"):
        ratios = densities(rows, "t").assign(statistic="t-statistic")
        estimates = densities(rows, "estimate").assign(statistic="estimate")
        curves = pd.concat([estimates, ratios, normal])
        parts.append(curves.assign(concentration=concentration))
    return pd.concat(parts)


def _figure(shape: str, q: int, pretest: str) -> Figure:
    after = "" if pretest == "none" else " after a pretest"
    title = f"RMSC{after}: shape {shape}, {q} instruments, Cov(u, v) = 0.9"
    curves, panel = partial(_densities, shape, q, pretest), ("concentration", "statistic")
    return Figure(title, curves, "point", "density", "procedure", panel, xlabel="value of the statistic")


PAPER = Paper(
    "Shin, C. (2005). Entropy Based Moment Selection in Generalized Method of Moments. "
    "PhD dissertation, North Carolina State University.",
    _cells,
    {
        "5.1": _figure("I", 8, "none"),
        "5.2": _figure("III", 16, "bias_0.05"),
        "5.3": _figure("II", 8, "bias_0.05"),
    },
)
