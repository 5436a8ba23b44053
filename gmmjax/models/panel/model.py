"""The dynamic panel model: difference and system GMM."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self, cast

import jax
import numpy as np
import pandas as pd

from gmmjax.choices.covariances import Cluster, Covariance, Robust
from gmmjax.choices.estimators import TwoStep
from gmmjax.choices.method import Method
from gmmjax.choices.sets import Sets, Specifications, Subsets
from gmmjax.choices.validation import name_tuple
from gmmjax.engine.arrays import Array, is_traced
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.panel.problem import PanelProblem
from gmmjax.engine.panel.sample import PanelSample
from gmmjax.engine.subsets.space import Positions, mask_of
from gmmjax.errors import counted
from gmmjax.models.base import Estimates, Model
from gmmjax.models.formula.factors import caller_names
from gmmjax.models.panel.assembly import assembled, blueprint
from gmmjax.models.panel.candidates import candidates
from gmmjax.models.panel.fit import SetOfPanel, check_method
from gmmjax.models.panel.formula import PanelFormula, Reading
from gmmjax.models.panel.names import PanelNames
from gmmjax.models.panel.specification import LagRange, Options, Specification


class DynamicPanel(Model):
    """``y_it = x_it @ theta + effect_i + error_it``, by difference or system GMM, as Stata's ``xtabond2``.

    Rows may be in any order, and periods may be missing: lags go by the calendar. A row is used if it has y,
    the regressors and the IV-style instruments. A missing GMM-style instrument counts as 0.

    Parameters
    ----------
    formula
        Such as ``"n ~ lag(n, 1) + w + k"``, with the terms of :meth:`LinearIV.from_formula`. System GMM has
        an ``Intercept`` unless the formula says ``0 +``.
    data
        A pandas or Polars frame, or a dict of columns, with a row for each unit and period.
    unit, time
        The columns that identify the rows. ``time`` holds whole numbers or dates.
    gmm
        Each GMM-style variable's first and last lag, as in ``{"n": (2, None), "w": (1, 3)}``; ``None`` takes
        all. ``"endogenous"``, ``"predetermined"`` and ``"exogenous"`` take all lags from 2, 1 and 0. By
        default, the dependent variable from lag 2.
    iv
        The IV-style instruments, as formula terms. A dict gives each one's equations: ``"differences"``,
        ``"levels"``, ``"shared"`` for one column in both, ``"separate"`` for one in each, or ``None`` for
        neither, which lets a regressor go without an instrument of its own.
    system
        Add the equation in levels (Blundell and Bond) to the transformed one (Arellano and Bond).
    levels
        The GMM-style variables whose differences instrument the levels; by default all.
    collapse
        One column for each lag, instead of one for each lag and period; or the variables to do that for.
    transform
        ``"differences"``, or ``"deviations"`` for forward orthogonal deviations.
    time_effects
        Add a dummy for each period, as a regressor and as an instrument.
    layout
        ``"xtabond2"``, or ``"plm"`` for the instruments of R's ``pgmm``. They differ in system GMM alone.
    h
        The errors' covariance that the first step assumes, as xtabond2's ``h()``.
    clusters
        A column that groups whole units, for ``cov="cluster"``. By default each unit is a cluster.

    Examples
    --------
    >>> import gmmjax as gj
    >>> model = gj.DynamicPanel(
    ...     "lwage ~ lag(lwage, 1) + union", gj.load_data("wagepan"), unit="nr", time="year",
    ...     gmm={"lwage": (2, 4), "union": "predetermined"}, time_effects=True)
    >>> print(f"{gj.fit(model).params['lag(lwage, 1)']:.3f}")
    0.166
    """

    _arrays = ("_sample", "_layout")
    _names: PanelNames
    _sample: PanelSample
    #: The column of the user's clusters; ``None`` if each unit is one.
    _clusters: str | None = None
    #: The variables that the model was built from. They stay on the host, and a resample has none.
    _reading: Reading | None = None

    def __init__(
        self,
        formula: str,
        data: object,
        *,
        unit: str,
        time: str,
        gmm: Mapping[str, LagRange] | None = None,
        iv: str | Iterable[str] | Mapping[str, str | None] | None = None,
        system: bool = False,
        levels: str | Iterable[str] | None = None,
        collapse: bool | str | Iterable[str] = False,
        transform: str = "differences",
        time_effects: bool = False,
        layout: str = "xtabond2",
        h: int = 3,
        clusters: str | None = None,
    ) -> None:
        parsed = PanelFormula(formula, data, unit, time, caller_names(sys._getframe(1)))
        specification = Specification.of(
            {parsed.dependent: "endogenous"} if gmm is None else gmm,
            () if iv is None else iv,
            system=system,
            levels=levels,
            collapse=collapse,
            transform=transform,
            time_effects=time_effects,
            layout=layout,
            h=h,
        )
        self._clusters = clusters
        self._hold(parsed.read(specification, clusters), specification)

    def _hold(self, found: Reading, specification: Specification) -> None:
        plan, self._sample = blueprint(found.variables, specification)
        self._names, self._layout, self.notes = plan.names, found.layout, found.notes + plan.notes
        if found.traced is None:
            self._reading = found
        else:
            self._sample = assembled(plan, found.traced)

    @property
    def moment_names(self) -> tuple[str, ...]:
        """The instruments, without those of the intercept and the time effects."""
        return self._names.moments[: self._names.n_own]

    @property
    def nobs(self) -> int:
        """The number of units. They are the independent rows, and so the n of every criterion."""
        present = self._layout.present
        return self._sample.rows.w.shape[-1] if present is None else cast(int, present.sum())

    @property
    def specification(self) -> Options:
        """The keyword arguments that say which instruments the model has."""
        return self._names.specification.options()

    def specification_of(self, moments: str | Iterable[str]) -> Options | None:
        """The keyword arguments that give a set of moments, such as a ranking's; ``None`` if none do."""
        names = self._names
        found = names.specification_of(mask_of(names.positions(name_tuple(moments)), len(names.moments)))
        return None if found is None else found.options()

    def __repr__(self) -> str:
        names = self._names
        parts = [f"{names.dependent} ~ {' + '.join(names.params)}", repr(self.specification)]
        parts += [] if is_traced(self.nobs) else [counted(int(self.nobs), "unit")]
        parts.append(counted(names.n_own + len(names.controls), "instrument"))
        return "\n".join([f"DynamicPanel({', '.join(parts)})", *self.notes])

    @property
    def _cluster_noun(self) -> str:
        return "cluster" if self._clusters else "unit"

    def _meaning(self, method: Method) -> Method:
        """xtabond2's ``twostep robust``: Windmeijer's errors, and S uncentred."""
        estimator = method.estimator
        if estimator._by_name and isinstance(estimator, TwoStep):
            estimator = TwoStep(cov_form="windmeijer")
        return replace(method, estimator=estimator, cov=_as_in_xtabond2(method.cov))

    def _covariance(self, cov: Covariance) -> LongRun:
        return super()._covariance(_as_in_xtabond2(cov))

    def _listed(self, sets: Sets) -> tuple[Positions, ...] | None:
        if not isinstance(sets, Subsets) or sets.blocks is not None:
            return None
        if not isinstance(sets, Specifications):
            sets = Specifications(keep=sets.keep, max_size=sets.max_size)
        return candidates(self._names, sets)

    def _as_specified(self) -> Self:
        names, own = self._names, np.arange(len(self._names.moments)) < self._names.n_own
        names = replace(
            names, moments=self.moment_names, instruments=names.instruments[: names.n_own], redundant=()
        )
        return (
            self._replaced(_names=names, _sample=self._sample.with_moments(own))
            if self._names.n_spare
            else self
        )

    def _problem(self, method: Method) -> PanelProblem:
        check_method(method)
        return PanelProblem.of(self._sample, method, self._covariance(method.cov))

    def _one_set(self, mask: np.ndarray, method: Method) -> SetOfPanel:
        check_method(method)
        plain = jax.device_get(self)
        return SetOfPanel(
            plain._sample.with_moments(mask), self._names, mask, method, plain._covariance(method.cov)
        )

    def _fit_one_set(self, mask: np.ndarray, method: Method) -> Estimates:
        return self._one_set(mask, method).estimates()

    def _resampled(self, rows: Array, layout: Layout) -> Self:
        return self._replaced(
            _sample=self._sample.of_units(rows, layout.present), _layout=layout, _reading=None
        )

    @property
    def _row_labels(self) -> pd.Index | None:
        return None if self._reading is None else self._reading.variables.row_labels()

    def _on_rows(self, labels: pd.Index) -> Self:
        assert self._reading is not None, "only a model with labels is asked"
        specification, model = self._names.specification, self._replaced()
        variables, used = self._reading.variables.on_rows(labels, specification)
        distinct, codes = np.unique(np.asarray(self._layout.clusters)[used], return_inverse=True)
        layout = Layout(clusters=codes.astype(np.int32), n_clusters=len(distinct))
        model._hold(self._reading._replace(variables=variables, layout=layout), specification)
        return model

    def _flatten(self) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
        return Model._flatten(self._replaced(_reading=None))

    def _setting(self, cov: Covariance | None) -> dict[str, object]:
        counts = np.asarray(self._sample.observations)
        spread = f", with {counts.min():.0f} to {counts.max():.0f} observations each" * bool(np.ptp(counts))
        return super()._setting(cov) | {
            "Observations": int(counts.sum()),
            "Units": f"{len(counts):,}{spread}",
        }

    def _notes(self, cov: Covariance) -> tuple[str, ...]:
        return super()._notes(cov) if self._clusters else self.notes


def _as_in_xtabond2(cov: Covariance) -> Covariance:
    by_name = cov._by_name and isinstance(cov, Robust | Cluster)
    return replace(cov, center=False, finite_sample=False) if by_name else cov  # type: ignore[call-arg]
