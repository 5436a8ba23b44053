"""The regression of ``[X y]`` on one set of instruments, which every linear diagnostic starts from. NumPy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmmjax.choices.method import Method
from gmmjax.engine.algebra.linalg import pivot_tolerance
from gmmjax.engine.algebra.streamed import Streamed, Tall
from gmmjax.engine.arrays import in_float64
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.covariance.law import Law
from gmmjax.engine.covariance.moment_rows import moment_rows
from gmmjax.inference.hypothesis import UndefinedError
from gmmjax.models.linear.fit import one_set
from gmmjax.models.linear.model import LinearIV, on_host
from gmmjax.models.linear.one_set import SingularCovarianceError, cholesky

#: A column of mean square 1 that has less than this left is rounding error.
NOTHING_LEFT = 1e-20
TOLERANCE = pivot_tolerance(np.dtype(float))


@dataclass(frozen=True)
class ReducedForm:
    """Weighted rows with the controls and absorbed effects taken out, in the scale of ``Standardized``."""

    model: LinearIV
    method: Method
    instruments: tuple[str, ...]
    #: Shape (n, k), with ``z'z / n`` the identity.
    z: Tall
    #: ``[X y]``.
    w: np.ndarray
    long_run: LongRun
    #: Maps coefficients on ``z`` to those on the user's instruments.
    to_instruments: np.ndarray
    x_scale: np.ndarray
    #: The user's coefficients are ``origin + unit * theta``.
    origin: np.ndarray
    unit: np.ndarray
    perfect_fit: bool

    @classmethod
    @in_float64
    def of(
        cls, model: LinearIV, mask: np.ndarray, method: Method, by_regressors: bool = False
    ) -> "ReducedForm":
        model = on_host(model)
        sample = model._fit_inputs(method, by_regressors)
        (data, triangle), rows = one_set(sample, mask), sample.rows
        z_scale = np.diag(rows.to_instruments[: len(mask), data.n_controls :])[mask]
        z = data.z[:, : data.k]
        return cls(
            model=model,
            method=method,
            instruments=model._names.of_mask(mask),
            z=z if isinstance(z, Streamed) else np.ascontiguousarray(z),
            w=np.asarray(rows.w),
            long_run=sample.long_run,
            to_instruments=np.linalg.inv(triangle) / z_scale[:, None],
            x_scale=np.asarray(rows.x_scale),
            origin=np.asarray(rows.to_coefficients[-data.p :, -1]),
            unit=np.asarray(rows.y_scale / rows.x_scale),
            perfect_fit=sample.perfect_fit,
        )

    @cached_property
    def for_exogeneity(self) -> "ReducedForm":
        """On rows in which X may serve as an instrument, as it may not in condensed ones."""
        if len(self.z) >= self.nobs or self.method.homoskedastic:
            return self
        mask = np.isin(self.model.moment_names, self.instruments)
        return self.of(self.model, mask, self.method, by_regressors=True)

    @property
    def regressors(self) -> tuple[str, ...]:
        return self.model._names.params

    @property
    def k(self) -> int:
        return self.z.shape[1]

    @property
    def p(self) -> int:
        return self.w.shape[1] - 1

    @cached_property
    def nobs(self) -> int:
        return int(self.model.nobs)

    @cached_property
    def zw(self) -> np.ndarray:
        """The coefficients, which are also the mean moments."""
        return np.asarray(self.z.T @ self.w) / self.nobs

    @cached_property
    def ww(self) -> np.ndarray:
        return self.w.T @ self.w / self.nobs

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.w - np.asarray(self.z @ self.zw)

    @cached_property
    def omega(self) -> np.ndarray:
        """The residuals' mean cross-products."""
        return self.residuals.T @ self.residuals / self.nobs

    def classical_df(self, n_columns: int) -> int:
        """The residual degrees of freedom of a regression on ``n_columns`` and the controls."""
        return self.nobs - n_columns - len(self.model._names.controls) - self.long_run.n_absorbed

    def df(self, n_columns: int) -> int:
        """The denominator's degrees of freedom of an F test in that regression."""
        return self.long_run.residual_df(n_columns + len(self.model._names.controls))

    def corrected_nobs(self, n_columns: int) -> float:
        return float(self.long_run.corrected_nobs(n_columns + len(self.model._names.controls)))

    @property
    def score_nobs(self) -> float:
        """What stands for n in a statistic that makes no small-sample correction."""
        return float(self.long_run.divisor)

    @property
    def score_law(self) -> Law:
        """The law of such a statistic, with an uncentred S taken under the null."""
        return self.long_run.law.with_centring(False)

    def corrected_law(self, n_columns: int) -> Law:
        return self.long_run.corrected_law(n_columns + len(self.model._names.controls))

    def covariance(self, errors: np.ndarray, z: Tall | None = None, center: bool = False) -> np.ndarray:
        """S of the moments ``z * errors[:, a]``, with divisor n: (r, k, r, k) for ``errors`` (n, r)."""
        z = self.z if z is None else z
        r, k = errors.shape[1], z.shape[1]
        if self.method.homoskedastic:
            s = np.kron(errors.T @ errors, z.T @ z) / self.nobs**2
        else:
            s = np.asarray(self.long_run.centred(center)(moment_rows(z, errors)) / self.long_run.scale)
        return s.reshape(r, k, r, k)

    def whitener(self, errors: np.ndarray, z: Tall | None = None, center: bool = False) -> np.ndarray:
        """A with A'A the inverse of S, for the moments ``z * errors``. ``z`` is orthonormal."""
        self.require_units(self.k if z is None else z.shape[1])
        size = errors @ errors / self.nobs
        if size <= NOTHING_LEFT:
            raise UndefinedError("the instruments leave no residual")
        return inverse_root(self.covariance(errors[:, None], z, center)[0, :, 0], size)

    def distance(
        self, g: np.ndarray, errors: np.ndarray, z: Tall | None = None, center: bool = False
    ) -> float:
        """g' S^-1 g."""
        return float(np.sum((self.whitener(errors, z, center) @ g) ** 2))

    def span(self, columns: np.ndarray) -> np.ndarray:
        """An orthonormal basis of what is left of columns whose mean square was 1. It may have fewer."""
        basis, lengths, _ = np.linalg.svd(columns, full_matrices=False)
        return basis[:, lengths**2 > TOLERANCE * self.nobs] * np.sqrt(self.nobs)

    def require_units(self, n_moments: int) -> None:
        if reason := self.long_run.why_singular(n_moments):
            raise UndefinedError(reason)

    def require_errors(self) -> None:
        if self.perfect_fit:
            raise UndefinedError("the model fits perfectly")


def inverse_root(s: np.ndarray, size: float) -> np.ndarray:
    """A with A'A the inverse of ``s``. Pivots are judged against ``size``, the errors' mean square."""
    try:
        return np.linalg.inv(cholesky(s, TOLERANCE * size))
    except SingularCovarianceError as error:
        raise UndefinedError(error.reason) from None


def least_distance(table: np.ndarray) -> float:
    """The least squared length of ``table @ (-theta, 1)``."""
    basis = np.linalg.qr(table[:, :-1])[0]
    return float(np.sum((table[:, -1] - basis @ (basis.T @ table[:, -1])) ** 2))


def two_sls_weights(table: np.ndarray) -> np.ndarray:
    """The ``(-theta, 1)`` that attains :func:`least_distance`."""
    basis, triangle = np.linalg.qr(table[:, :-1])
    return np.append(-np.linalg.solve(triangle, basis.T @ table[:, -1]), 1)
