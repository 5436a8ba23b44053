"""Cheng, Liao and Shi's study of the risk of averaging: Table 1, and Figures 1-4 and C.1-C.6."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import gmmjax as gj
from gmmjax.papers.base import Figure, Paper, Run

REPS, THETA = 10_000, 2.5
STRENGTHS = np.arange(51) / 50
_ENDOGENEITY = 0.25
_MAIN_SIZES = (100, 500)
_LEGEND = {"averaging": "empirical optimal", "james_stein": "James-Stein", "pretest": "pretest at 1%"}
_SIGN_NOTE = "The printed bound matches the directions with c >= 0 alone: see nonnegative_c."
_SMALL_SAMPLE_NOTE = "A known difference at n <= 100, whose cause is not known."
_SMALL_SAMPLE = {
    ("S1", 50): {"averaging upper", "pretest lower"},
    ("S2", 50): {"averaging lower", "averaging upper", "pretest lower", "pretest upper"},
    ("S2", 100): {"averaging upper", "pretest lower", "pretest upper"},
    ("S3", 50): {"averaging lower", "pretest upper"},
    ("S3", 100): {"pretest upper"},
}


@dataclass(frozen=True)
class Design:
    """S1, S2 or S3: six regressors, and doubtful instruments ``sqrt(1 - c_j^2) Z_j + c_j (e_j + u)``."""

    name: str
    n: int

    @property
    def n_doubtful(self) -> int:
        return 5 if self.name == "S3" else 6

    @property
    def valid(self) -> list[str]:
        return [f"z{j + 1}" for j in range(8 if self.name == "S3" else 12)]

    @property
    def directions(self) -> np.ndarray:
        """Every pattern of 0 and 1 but all 0, then every pattern of signs on the paper's polar angles."""
        q = self.n_doubtful
        lengths = np.sqrt(0.5) ** np.r_[q - 1, q - 1 : 0 : -1]
        return np.vstack([list(product([0, 1], repeat=q))[1:], lengths * list(product([1, -1], repeat=q))])

    def rows(self, key: Any) -> tuple[Any, Any, Any]:
        """y, the regressors, and the valid instruments followed by each Z_j and then each e_j + u."""
        q, (normal_key, skew_key) = self.n_doubtful, jax.random.split(key)
        k = 13 if self.name == "S3" else 18
        z, e, own = jnp.split(jax.random.normal(normal_key, (self.n, k + q + 1)), [k, k + q], axis=1)
        u = _ENDOGENEITY * e.sum(1) + np.sqrt(1 - q * _ENDOGENEITY**2) * own[:, 0]
        if self.name == "S1":
            u = (u + jax.random.exponential(skew_key, (self.n,)) - 1) / 2
        clean = z[:, -q:]
        if self.name == "S3":
            # The exogenous regressors count in the loss, so they are regressors that instrument themselves.
            exogenous = (z[:, :5] + jnp.roll(z[:, :5], -1, axis=1) + clean) / np.sqrt(3)
            x = jnp.column_stack([exogenous, z[:, 5:8].sum(1) / 2 + (clean + e).sum(1) / np.sqrt(10)])
            valid = jnp.hstack([exogenous, z[:, 5:8]])
        else:
            x, valid = (z[:, :6] + z[:, 6:12]) / 2 + clean + e, z[:, :12]
        return THETA * x.sum(1) + u, x, jnp.hstack([valid, clean, e + u[:, None]])

    def __call__(self, key: Any, direction: Any, c0: Any) -> "gj.CombinedIV":
        c, q = c0 * jnp.asarray(self.directions)[jnp.asarray(direction, int)], self.n_doubtful
        first = len(self.valid) + 1
        doubtful = {
            f"doubtful{j + 1}": {f"z{first + j}": jnp.sqrt(1 - c[j] ** 2), f"z{first + q + j}": c[j]}
            for j in range(q)
        }
        return gj.CombinedIV(gj.LinearIV(*self.rows(key)), doubtful, keep=self.valid)


def _losses(outcomes: dict[str, "gj.Outcome"]) -> dict[str, Any]:
    """The differences give each loss's covariance with the valid estimate's, for the error of their ratio."""
    extra = outcomes["averaging"].measures
    measures = {"valid": extra["valid_mse"].sum(), "weight": extra["weight"]}
    for name, outcome in outcomes.items():
        measures[name] = ((outcome.params - jnp.asarray(outcome.truth)) ** 2).sum()
        measures[f"{name}_difference"] = measures[name] - measures["valid"]
    return measures


def _losses_and_errors(outcomes: dict[str, "gj.Outcome"]) -> dict[str, Any]:
    errors = {name: outcome.params - THETA for name, outcome in outcomes.items()}
    each = {f"{name} error {j}": value for name in errors for j, value in enumerate(errors[name])}
    return _losses(outcomes) | each


def grid_study(design: Design, run: Run, detailed: bool = False) -> "gj.Study":
    """The three estimators' losses at every direction and strength of the violation.

    ``detailed`` adds the pretest at 5% and each coefficient's error, which only some figures need.
    """
    kinds = {"averaging": gj.EmpiricalOptimal, "james_stein": gj.JamesStein, "pretest": gj.Pretest}
    procedures = {name: gj.Average(kind(design.valid)) for name, kind in kinds.items()}
    if detailed:
        procedures["pretest_5"] = gj.Average(gj.Pretest(design.valid, level=0.05))
    grid = {"direction": range(len(design.directions)), "c0": STRENGTHS}
    name = f"cheng-liao-shi-{design.name}-{design.n}" + "-detailed" * detailed
    measures = _losses_and_errors if detailed else _losses
    return run.simulate(name, design, procedures, paper_reps=REPS, truth=THETA, grid=grid, measures=measures)


def _wide(study: "gj.Study") -> pd.DataFrame:
    return study.summary().pivot(index=["direction", "c0"], columns="measure")


def _relative_mse(study: "gj.Study", estimators: Iterable[str] = _LEGEND) -> pd.DataFrame:
    """A row for each grid point and estimator, with the empirical optimal weight beside it."""
    wide = _wide(study)
    mean, variance = wide["value"], wide["mc_se"] ** 2
    parts = {}
    for name in estimators:
        ratio = mean[name] / mean["valid"]
        spread = ratio * variance[f"{name}_difference"] + (1 - ratio) * (
            variance[name] - ratio * variance["valid"]
        )
        columns = {"value": ratio, "mc_se": np.sqrt(spread.clip(lower=0)) / mean["valid"]}
        parts[name] = pd.DataFrame(columns | {"weight": mean["weight"], "weight_se": wide["mc_se", "weight"]})
    return pd.concat(parts, names=["estimator"]).reset_index()


def _extreme(rows: pd.DataFrame, bound: str) -> pd.Series:
    return rows.loc[rows["value"].idxmin() if bound == "lower" else rows["value"].idxmax()]


def _cells(keys: pd.DataFrame, run: Run) -> pd.DataFrame:
    cells = {}
    for (name, n), wanted in keys.groupby(["design", "n"]):
        design = Design(name, int(n))
        risks = _relative_mse(grid_study(design, run))
        nonnegative = design.directions[risks["direction"].to_numpy(int)].min(1) >= 0
        for index, estimator, bound in wanted[["estimator", "bound"]].itertuples():
            own = risks["estimator"] == estimator
            note = _SMALL_SAMPLE_NOTE if f"{estimator} {bound}" in _SMALL_SAMPLE.get((name, n), ()) else ""
            cells[index] = {
                **_extreme(risks[own], bound)[["value", "mc_se"]],
                "nonnegative_c": _extreme(risks[own & nonnegative], bound)["value"],
                "note": _SIGN_NOTE if (name, estimator, bound) == ("S3", "averaging", "upper") else note,
            }
    return pd.DataFrame.from_dict(cells, orient="index").assign(paper_reps=REPS, unit=0.0001, share_of=0)


def _curves(name: str, sizes: tuple[int, ...], run: Run) -> pd.DataFrame:
    parts = []
    for n in sizes:
        risks = _relative_mse(grid_study(Design(name, n), run)).assign(n=n)
        groups = risks.groupby(["estimator", "c0"])["value"]
        worst = risks.loc[groups.idxmax()]
        at_worst = worst[worst["estimator"] == "averaging"]
        parts += [
            worst.assign(curve="largest relative MSE"),
            risks.loc[groups.idxmin()].assign(curve="smallest relative MSE"),
            at_worst.assign(
                curve="weight at the largest", value=at_worst["weight"], mc_se=at_worst["weight_se"]
            ),
        ]
    rows = pd.concat(parts, ignore_index=True).sort_values(["curve", "n"], kind="stable")
    return rows.assign(estimator=rows["estimator"].map(_LEGEND))[
        ["curve", "n", "estimator", "c0", "value", "mc_se"]
    ]


def _largest(rows: pd.DataFrame, panel: list[str]) -> pd.DataFrame:
    """The largest value over the directions."""
    keys, rows = [*panel, "estimator", "c0"], rows.reset_index(drop=True)
    return rows.loc[rows.groupby(keys, sort=False)["value"].idxmax(), [*keys, "value", "mc_se"]]


def _pretest_curves(run: Run) -> pd.DataFrame:
    """The paper does not say whether its first figure is of S1 or S2."""
    legend = {"averaging": _LEGEND["averaging"], "pretest": _LEGEND["pretest"], "pretest_5": "pretest at 5%"}
    rows = pd.concat(
        _relative_mse(grid_study(Design(name, 500), run, detailed=True), legend).assign(design=name)
        for name in ("S1", "S2")
    )
    return _largest(rows.assign(estimator=rows["estimator"].map(legend)), ["design"])


def _bias_and_variance(name: str, run: Run) -> pd.DataFrame:
    """The bias is a vector's length and the variance a trace, so that bias^2 + variance is the MSE."""
    parts = []
    for n in _MAIN_SIZES:
        wide = _wide(grid_study(Design(name, n), run, detailed=True))
        for estimator, label in _LEGEND.items():
            errors = wide["value"].columns[wide["value"].columns.str.startswith(f"{estimator} error")]
            bias, noise = (np.sqrt((wide[part][errors] ** 2).sum(axis=1)) for part in ("value", "mc_se"))
            variance = wide["value", estimator] - bias**2
            curves = {"largest bias": (bias, noise), "largest variance": (variance, wide["mc_se", estimator])}
            for curve, (value, error) in curves.items():
                rows = pd.DataFrame({"value": value, "mc_se": error}).reset_index()
                parts.append(rows.assign(curve=curve, n=n, estimator=label))
    return _largest(pd.concat(parts).sort_values(["curve", "n"], kind="stable"), ["curve", "n"])


def _bias_figure(name: str) -> Figure:
    title = f"Design {name}: bias and variance, over the directions of the violation"
    return Figure(title, partial(_bias_and_variance, name), "c0", "", "estimator", ("curve", "n"))


def _figure(name: str, sizes: tuple[int, ...]) -> Figure:
    title = (
        f"Design {name}: MSE relative to the valid instruments alone, over the directions of the violation"
    )
    curves = partial(_curves, name, sizes)
    return Figure(title, curves, x="c0", ylabel="", hue="estimator", panel=("curve", "n"), reference=1.0)


PAPER = Paper(
    citation="Cheng, Liao and Shi (2019), On uniform asymptotic risk of averaging GMM estimators",
    cells=_cells,
    figures={
        "1": Figure(
            "Largest MSE relative to the valid instruments alone, at n = 500",
            _pretest_curves,
            x="c0",
            ylabel="relative MSE",
            hue="estimator",
            panel=("design",),
            reference=1.0,
        ),
        **{str(j + 1): _figure(f"S{j}", _MAIN_SIZES) for j in (1, 2, 3)},
        **{f"C.{j}": _figure(f"S{j}", (50, 250, 1000)) for j in (1, 2, 3)},
        **{f"C.{j + 3}": _bias_figure(f"S{j}") for j in (1, 2, 3)},
    },
    only_table="1",
)
