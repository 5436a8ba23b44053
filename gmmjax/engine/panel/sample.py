"""A panel's sample in well-scaled coordinates. NumPy or JAX arrays."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np

from gmmjax.choices.estimators import first_weight_of
from gmmjax.choices.method import Method
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.panel.rows import UnitRows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PanelSample:
    """The controls, which are the intercept and the time effects, are the last instruments and regressors."""

    rows: UnitRows
    #: 1 for the rows that each unit has, shape (rows, units).
    present: Array
    #: The first differences of ``rows.w``, (P + 1, T, units), if its own transformed rows are not those.
    other_differences: Array | None
    #: ``rows.zhz()``, where it is known already.
    known_zhz: Array | None
    #: Maps ``(theta, 1)`` to the user's coefficients, controls first. Its block of the slopes is diagonal.
    to_coefficients: Array
    #: What each instrument and the residual were divided by.
    z_scale: Array
    y_scale: Array
    n_controls: int = field(metadata={"static": True})

    @property
    def _n_transformed(self) -> int:
        return int(np.searchsorted(self.rows.pattern.rows, self.rows.pattern.n_periods))

    @property
    def observations(self) -> Array:
        """Each unit's rows in levels if the model has that equation, and otherwise its transformed rows."""
        levels = self.present[self._n_transformed :]
        return (levels if len(levels) else self.present).sum(0)

    def zhz(self) -> Array:
        return self.rows.zhz() if self.known_zhz is None else self.known_zhz

    def first_covariance(self, method: Method, zz: Array) -> Array:
        """The inverse of the method's first weight; ``zz`` is Z'HZ / n."""
        if first_weight_of(method.estimator) == "identity":
            return namespace(self).diag((self.z_scale.min() / self.z_scale) ** 2)
        return zz

    def ww(self) -> Array:
        """The form in v = (-theta, 1) of the errors' variance, from the transformed rows."""
        pattern, count = self.rows.pattern, self._n_transformed
        flat = self.rows.w[:, :count].reshape(len(self.rows.w), -1)
        # The difference of two errors has twice their variance, as H has on its diagonal.
        doubled = pattern.transform == "differences" and pattern.h > 1
        return flat @ flat.T / (self.present[:count].sum() * (1 + doubled))

    def differences(self) -> np.ndarray:
        """The first differences of ``[X controls y]`` in every period, (P + 1, T, units), on the host."""
        if self.other_differences is not None:
            return np.asarray(self.other_differences)
        w, pattern, count = self.rows.w, self.rows.pattern, self._n_transformed
        differences = np.zeros((len(w), pattern.n_periods, w.shape[-1]))
        differences[:, pattern.rows[:count]] = w[:, :count]
        return differences

    def with_moments(self, mask: np.ndarray) -> Self:
        """With these moments and the controls' alone."""
        columns = np.flatnonzero(np.append(mask, np.ones(self.n_controls, bool)))
        return replace(
            self,
            rows=self.rows.with_columns(columns),
            known_zhz=None if self.known_zhz is None else self.known_zhz[np.ix_(columns, columns)],
            z_scale=self.z_scale[columns],
        )

    def of_units(self, units: Array, real: Array | None) -> Self:
        """These units, which may repeat. Those with ``real`` at 0 are padding, and are left without rows."""
        xp = namespace(self, units)

        def taken(values: Array) -> Array:
            return xp.asarray(values)[..., units] * (1 if real is None else real)

        rows, present, differences = jax.tree.map(taken, (self.rows, self.present, self.other_differences))
        return replace(self, rows=rows, present=present, other_differences=differences, known_zhz=None)
