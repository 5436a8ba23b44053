"""Models whose moments are a function that the user writes in ``jax.numpy``."""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from gmmjax.engine.arrays import in_float64
from gmmjax.errors import InputError
from gmmjax.models.nonlinear.base import NonlinearModel


class NonlinearIV(NonlinearModel):
    r"""Residuals that are uncorrelated with instruments.

    .. math:: E[z_i \, u_i(\theta)] = 0

    Each instrument is a candidate moment. With several equations, each product of a residual and an
    instrument is one, named ``"equation:instrument"``. An equation's or an instrument's name then stands for
    all its moments, and ``Subsets(blocks="equation")`` or ``"instrument"`` moves them together.

    Parameters
    ----------
    residuals
        ``residuals(theta, data)``, written in ``jax.numpy``. It returns shape (n,), or for m equations
        (n, m) or a dict of columns by name.
    data
        A pandas or Polars frame, or a dict of arrays with a row for each observation. The function gets its
        columns as ``data["x"]`` or ``data.x``, and ``data[["x", "w"]]`` as a matrix. An array or a tuple of
        arrays is passed on as it is. Rows with a missing value in anything that the model reads are dropped.
    instruments
        Names of columns of ``data``, a frame, a dict of columns or an array (n, q). No constant is added.
        A name may be a formula's term, such as ``"lag(z, 2)"``, which goes by ``unit`` and ``time``.
    start
        Starting values: an array, or a dict whose keys name numbers or arrays. ``theta`` has this structure.
        A pandas Series gives a vector whose entries can also be read by name.
    bounds
        ``(lower, upper)`` by parameter name, with ``None`` for no bound; or a list of a pair for each
        parameter. A set whose minimum is on a bound gets the status ``AT_BOUND``.
    starts
        A list of further starting values. Every set is tried from each of them, and keeps its lowest minimum.
    names
        The equations' names; by default the keys of the returned dict, or ``eq1``, ``eq2`` and so on.
    clusters, unit, time
        As for :class:`LinearIV`, or the names of columns in ``data``.

    Examples
    --------
    >>> import gmmjax as gj
    >>> import jax.numpy as jnp
    >>> def residuals(theta, data):
    ...     return data["bwght"] * jnp.exp(-theta["level"] - theta["cigs"] * data["cigs"]) - 1
    >>> data = gj.load_data("bwght").assign(const=1)
    >>> model = gj.NonlinearIV(residuals, data, ["const", "motheduc", "faminc"], {"level": 4, "cigs": 0})
    >>> model.nobs, model.param_names
    (1387, ('level', 'cigs'))
    """

    @in_float64
    def __init__(
        self,
        residuals: Callable[[Any, Any], Any],
        data: Any,
        instruments: Any,
        start: Any,
        *,
        bounds: Any = None,
        starts: Any = None,
        names: Iterable[str] | None = None,
        clusters: Any = None,
        unit: Any = None,
        time: Any = None,
    ) -> None:
        if instruments is None:
            raise InputError("NonlinearIV needs instruments. For moments that have none, use MomentModel.")
        self._read(
            residuals,
            data,
            start,
            starts,
            bounds,
            names,
            instruments=instruments,
            clusters=clusters,
            unit=unit,
            time=time,
        )

    @in_float64
    def _residuals(self, theta: np.ndarray) -> np.ndarray:
        """Shape (n, equations)."""
        return np.array(self._function(jnp.asarray(theta), self._data))


class MomentModel(NonlinearModel):
    r"""Any moment conditions.

    .. math:: E[g_i(\theta)] = 0

    There are no instruments, so the first-step weight is the identity unless the estimator gives one. The
    first step then depends on the moments' units.

    Parameters
    ----------
    moments
        ``moments(theta, data)``, written in ``jax.numpy``. It returns shape (n, k), or a dict of k columns
        by name. Each is a candidate moment.
    data, start, bounds, starts, clusters, unit, time
        As for :class:`NonlinearIV`.
    names
        The moments' names; by default the keys of the returned dict, or ``g1``, ``g2`` and so on.

    Examples
    --------
    >>> import gmmjax as gj
    >>> def poisson(theta, data):
    ...     gap = data["parity"] - theta["rate"]
    ...     return {"mean": gap, "variance": gap**2 - theta["rate"]}
    >>> gj.MomentModel(poisson, gj.load_data("bwght"), {"rate": 1}).moment_names
    ('mean', 'variance')
    """

    @in_float64
    def __init__(
        self,
        moments: Callable[[Any, Any], Any],
        data: Any,
        start: Any,
        *,
        bounds: Any = None,
        starts: Any = None,
        names: Iterable[str] | None = None,
        clusters: Any = None,
        unit: Any = None,
        time: Any = None,
    ) -> None:
        self._read(moments, data, start, starts, bounds, names, clusters=clusters, unit=unit, time=time)
