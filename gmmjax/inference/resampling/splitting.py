"""Two independent parts of a sample: one to select on, and one held out for the test."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gmmjax.choices.covariances import Homoskedastic
from gmmjax.choices.estimators import TwoSLS
from gmmjax.choices.method import Method
from gmmjax.choices.validation import one_of, probability, seed_number, whole_number
from gmmjax.engine.arrays import Array, Flag, is_traced, namespace
from gmmjax.engine.covariance.layout import Layout
from gmmjax.errors import InputError, Option, counted, quoted
from gmmjax.inference.resampling.bootstrap import UNITS, dependence_of, units_of
from gmmjax.models.base import Model
from gmmjax.models.inputs.collinearity import triangle_of
from gmmjax.models.linear.checks import LEAST_LEFT
from gmmjax.models.linear.model import LinearIV
from gmmjax.models.linear.redundant import independent_columns

PARTS = ("selection part", "held-out part")


class Split(NamedTuple):
    by: str
    #: Each part's row numbers among the rows in use, and its model; in the order of ``PARTS``.
    rows: tuple[np.ndarray, ...]
    models: tuple[Model, ...]


@dataclass(frozen=True)
class Splitter:
    """The split depends on these and on the layout, never on the values of the data."""

    share: float
    by: str | None
    gap: int | None
    seed: int

    def __post_init__(self) -> None:
        probability("share", self.share)
        seed_number(self.seed)
        if self.by is not None:
            one_of("value of by", self.by, UNITS)
        if self.gap is not None:
            whole_number("gap", self.gap, least=0)
            if self.by not in (None, "time"):
                raise InputError(
                    "gap applies to ",
                    Option("by", "time"),
                    ", not ",
                    Option("by", self.by),
                    ". Leave one of them out.",
                )

    def __call__(self, model: Model, cov: Any) -> Split:
        layout, n = model._layout, model.nobs
        if is_traced(layout, n):
            raise InputError(
                "A sample split needs its rows and clusters in advance. Build clusters with NumPy, not "
                "jax.numpy, and do not split a resample."
            )
        by = units_of(model, cov, "time" if self.gap is not None else self.by)
        periods = np.arange(n) if layout.periods is None else np.asarray(layout.periods)
        if by == "time":
            first, second = self._in_time(periods, cov)
        else:
            first = self._at_random(np.arange(n) if by == "rows" else np.asarray(layout.clusters))
            second = ~first
        timed = layout.periods is not None or (dependence_of(cov) == "time" and layout.units is None)
        rows = (np.flatnonzero(first), np.flatnonzero(second))
        models = (
            part_of(model, *named, periods if timed else None) for named in zip(PARTS, rows, strict=True)
        )
        return Split(by, rows, tuple(models))

    def _at_random(self, units: np.ndarray) -> np.ndarray:
        count = int(units.max()) + 1
        # NumPy promises that a generator's raw bits stay the same from release to release.
        ranks = np.random.PCG64(self.seed).random_raw(count).argsort(kind="stable")
        return ranks[units] < round(self.share * count)

    def _in_time(self, periods: np.ndarray, cov: Any) -> tuple[np.ndarray, np.ndarray]:
        """The earlier rows select. The gap comes out of both parts."""
        gap = self.gap
        if gap is None:
            gap = math.ceil(getattr(cov, "bandwidth", None) or (periods.max() + 1) ** (1 / 3))
        start = np.sort(periods)[min(round(self.share * len(periods)), len(periods) - 1)] - gap // 2
        return periods < start, periods >= start + gap


def held_out_method(cov: Any) -> Method:
    """Half a sample is small, so the test takes the form that best holds its level there.

    That is the F test, which is exact for normal, homoskedastic errors; and otherwise the uncentred S
    statistic. A covariance that is centred, or taken at the reduced form's residuals, rejects too often.
    """
    if isinstance(cov, Homoskedastic):
        return Method(TwoSLS(small_sample=True), cov)
    return Method(TwoSLS(), replace(cov, center=False))


def has_independent_controls(model: Model) -> Flag:
    """For a traced part, which cannot drop the controls that it lacks."""
    if not isinstance(model, LinearIV) or not model._names.controls:
        return True
    left = jnp.abs(jnp.diag(jnp.linalg.qr(model.exog, mode="r")))
    return (left > LEAST_LEFT * jnp.linalg.norm(model.exog, axis=0)).all()


def part_of(model: Model, name: str, rows: np.ndarray, periods: Array | None) -> Model:
    _require_rows(model, name, len(rows), 0)
    layout = Layout()
    if model._layout.clusters is not None:
        labels, codes = np.unique(model._layout.clusters[rows], return_inverse=True)
        layout = Layout(clusters=codes.astype(np.int32), n_clusters=len(labels))
    if periods is not None:
        own = (periods[rows] - periods[rows].min()).astype(np.int32)
        layout = replace(layout, periods=own, n_periods=int(own.max()) + 1)
    if model._layout.units is not None:
        layout = replace(layout, units=model._layout.units[rows])
    part = model._resampled(rows, layout)._replaced(notes=())
    if isinstance(part, LinearIV):
        if namespace(part) is np:
            part = _without_absent_controls(part, name)
        _require_rows(part, name, len(rows), len(part._names.controls) + part._n_absorbed)
    return part


def _require_rows(model: Model, name: str, count: int, exogenous: int) -> None:
    # On real data each set's own size is checked later, so the candidates may outnumber the rows.
    by_set = isinstance(model, LinearIV) and namespace(model) is np and model._left_out == "dropped"
    k = len(model._names.params if by_set else model.moment_names)
    if count <= k + exogenous:
        others = f" and {exogenous:,} controls or absorbed effects" if exogenous else ""
        raise InputError(
            f"The {name} has {counted(count, 'row')} for {counted(k, 'moment')}{others}. Each part needs "
            "more rows than these: change share" + ", or use fewer moments" * (not by_set) + "."
        )


def _without_absent_controls(part: LinearIV, name: str) -> LinearIV:
    """A rare category, or a cluster's dummy, may have all its rows in the other part."""
    controls, labels = part.exog, np.array(part._names.controls)
    if not len(labels):
        return part
    kept = independent_columns(triangle_of(controls), LEAST_LEFT)[0]
    if kept.all():
        return part
    return part._replaced(
        _columns=part._columns._replace(controls=controls[:, kept]),
        _names=replace(part._names, controls=tuple(labels[kept].tolist())),
        notes=(
            f"The {name} leaves out {quoted(labels[~kept])}: zero there, or collinear with other controls.",
        ),
    )
