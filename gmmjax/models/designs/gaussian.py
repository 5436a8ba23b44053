"""A ready Monte Carlo design: linear IV with jointly normal data."""

from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.choices.method import Method
from gmmjax.choices.validation import one_of
from gmmjax.engine.arrays import Array, is_traced, namespace
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.linear.standardize import Columns, Standardized, standardize
from gmmjax.engine.runtime.settings import usual_settings
from gmmjax.engine.sampling.wishart import bartlett_factor, orthonormal_frame
from gmmjax.errors import InputError, unknown_name
from gmmjax.models.base import Names
from gmmjax.models.linear.long_regression import LEFT_OUT
from gmmjax.models.linear.model import LinearIV


@dataclass(frozen=True, eq=False)
class GaussianIV:
    """``y = x @ beta + z @ alpha + u`` and ``x = z @ pi + v``, with normal (z, v, u) and Var(u) = 1.

    Pass it to :func:`simulate` as ``draw``, where a grid may vary any of its parameters; or call it with a
    key inside a ``draw`` of your own. Homoskedastic procedures need only the data's cross-products, which
    are drawn from their exact Wishart law at a cost that does not depend on n. Other procedures get rows
    with those same cross-products. The instruments are named z1, z2, ... and the regressors x1, x2, ...

    Parameters
    ----------
    n
        The number of rows.
    pi
        The first stage, shape (k,) or (k, p).
    beta
        The coefficients, a number or shape (p,). It is a study's ``truth`` unless another is given.
    rho
        Cov(v, u), a number or shape (p,).
    z_cov, v_cov
        Var(z) and Var(v); the identity by default.
    z_u_cov
        Cov(z, u), shape (k,); zero by default. An instrument with a non-zero entry is invalid.
    alpha
        The instruments' direct effects on y, shape (k,); zero by default.
    left_out
        As for :class:`LinearIV`.
    """

    n: Any
    pi: Any
    _: KW_ONLY
    beta: Any = 0.0
    rho: Any = 0.5
    z_cov: Any = None
    v_cov: Any = None
    z_u_cov: Any = None
    alpha: Any = None
    left_out: str = "dropped"

    def __post_init__(self) -> None:
        one_of("value of left_out", self.left_out, LEFT_OUT)
        covariance = self._covariance()
        if not is_traced(self.n) and not _is_whole_above(self.n, len(covariance)):
            raise InputError(f"n must be a whole number above k + p + 1 = {len(covariance)}, not {self.n!r}.")
        if not is_traced(covariance):
            matrix = np.asarray(covariance)
            if not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
                raise InputError(
                    "The covariance of (z, v, u) is not symmetric and positive definite. Check z_cov and "
                    "v_cov, and make rho or z_u_cov smaller."
                )

    @usual_settings()
    def __call__(self, key: Array, **changes: Any) -> LinearIV:
        """Draw one data set, with any of the parameters changed."""
        design = self._with(changes)
        pi, covariance = design._pi(), design._covariance()
        (k, p), (factor_key, frame_key) = pi.shape, jax.random.split(key)
        root = jnp.asarray(namespace(covariance).linalg.cholesky(covariance), float)
        z, v, u = jnp.split(bartlett_factor(factor_key, design.n, k + p + 1) @ root.T, [k, k + p], axis=1)
        x = z @ jnp.asarray(pi, float) + v
        y = x @ jnp.asarray(design._shaped("beta", (p,)), float) + u[:, 0]
        if design.alpha is not None:
            y += z @ jnp.asarray(design._shaped("alpha", (k,)), float)
        return _GaussianDraw(Columns(y, x, z, z[:, :0]), design.n, frame_key, design.left_out)

    def _with(self, changes: dict[str, Any]) -> "GaussianIV":
        known = [field.name for field in fields(self)]
        for name in changes.keys() - set(known):
            raise unknown_name("parameter of GaussianIV", name, known)
        return replace(self, **changes)

    def _checked(self, point: dict[str, Any]) -> dict[str, Any]:
        """A grid point with its lists as arrays, which can be traced."""
        self._with(point)
        return {name: np.array(v, float) if isinstance(v, list | tuple) else v for name, v in point.items()}

    def _pi(self) -> Array:
        pi = _numbers("pi", self.pi)
        if pi.ndim not in (1, 2) or not pi.size:
            raise InputError(f"pi must have shape (k,) or (k, p), not {pi.shape}.")
        return pi.reshape(len(pi), -1)

    def _shaped(self, name: str, shape: tuple[int, ...]) -> Array:
        if getattr(self, name) is None:
            return np.eye(shape[0]) if len(shape) == 2 else np.zeros(shape)
        value = _numbers(name, getattr(self, name))
        if value.shape not in ((), shape):
            raise InputError(
                f"pi has shape {self._pi().shape}, so {name} needs shape {shape}, not {value.shape}."
            )
        return value * (np.eye(shape[0]) if len(shape) == 2 and not value.ndim else np.ones(shape))

    def _covariance(self) -> Array:
        k, p = self._pi().shape
        self._shaped("beta", (p,))
        self._shaped("alpha", (k,))
        zz, vv = self._shaped("z_cov", (k, k)), self._shaped("v_cov", (p, p))
        zu, vu = self._shaped("z_u_cov", (k,))[:, None], self._shaped("rho", (p,))[:, None]
        blocks = [[zz, np.zeros((k, p)), zu], [np.zeros((p, k)), vv, vu], [zu.T, vu.T, np.ones((1, 1))]]
        return namespace(blocks).block(blocks)


def _is_whole_above(value: Any, least: int) -> bool:
    number = np.asarray(value)
    return number.shape == () and number.dtype.kind in "iuf" and value > least and float(value).is_integer()


def _numbers(name: str, value: Any) -> Array:
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers, not {value!r}.")
    return array


class _GaussianDraw(LinearIV):
    """A square root of the cross-products, which is turned into rows only if something reads them."""

    _arrays = ("_factor", "_n", "_frame_key", "_layout")  # type: ignore[assignment]

    def __init__(self, factor: Columns, n: Array, frame_key: Array, left_out: str) -> None:
        self._factor, self._n, self._frame_key, self._layout = factor, n, frame_key, Layout()
        k, p = factor.z.shape[1], factor.x.shape[1]
        moments, params = (tuple(f"{s}{i + 1}" for i in range(m)) for s, m in (("z", k), ("x", p)))
        self._names = Names(moments, params, dependent="y")
        self._leave_out(left_out)

    @property
    def nobs(self) -> int:
        return cast(int, self._n) if is_traced(self._n) else int(self._n)

    @property
    def _columns(self) -> Columns:  # type: ignore[override]
        frame = orthonormal_frame(self._frame_key, int(self._n), len(self._factor.y))
        return Columns(*(frame @ part for part in self._factor))

    def _standardized(self, method: Method) -> Standardized:
        return standardize(self._factor if method.homoskedastic else self._columns, self.nobs)

    def _with_own_instruments(self) -> LinearIV:
        return self._replaced(_factor=self._factor._replace(z=self._factor.x))

    def _resampled(self, rows: Array, layout: Layout) -> LinearIV:  # type: ignore[override]
        return LinearIV(*self._columns[:3], left_out=self._left_out)._resampled(rows, layout)
