"""A linear model whose instruments are weighted sums of another model's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gmmjax.choices.estimators import first_weight_of
from gmmjax.choices.method import Method
from gmmjax.choices.validation import name_tuple
from gmmjax.engine.arrays import Array, is_traced, namespace
from gmmjax.engine.averaging.valid_and_full import Doubtful
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.linear.standardize import Columns
from gmmjax.engine.subsets.space import Positions, mask_of
from gmmjax.errors import InputError, Option, quoted, unknown_name
from gmmjax.models.linear.checks import check_counts, check_rank
from gmmjax.models.linear.model import LinearIV
from gmmjax.models.source import Source


class CombinedIV(LinearIV):
    """A :class:`LinearIV` whose instruments are weighted sums of another one's.

    It serves a study whose grid varies only the weights. If the valid instruments are among those kept,
    :class:`EmpiricalOptimal`, :class:`JamesStein` and :class:`Pretest` then read each draw's rows once for
    the whole grid. Every other procedure treats it as the plain model with the same columns.

    Parameters
    ----------
    model
        The :class:`LinearIV` whose instruments are the ingredients. All else is taken from it.
    combinations
        For each new instrument's name, a dict from ingredient to weight. The weights may be traced.
    keep
        The ingredients that are instruments as they stand. They come first.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=(100, 3))
    >>> x = z.sum(axis=1) + rng.normal(size=100)
    >>> CombinedIV(LinearIV(x + rng.normal(size=100), x, z), {"mix": {"z2": 0.8, "z3": 0.6}}, keep="z1")
    LinearIV(y ~ 0 + [x1 ~ z1 + mix], 100 rows)
    """

    _arrays = ("_base", "_loadings", "_layout", "_effects")  # type: ignore[assignment]

    def __init__(
        self, model: LinearIV, combinations: Mapping[str, Mapping[str, Any]], *, keep: Any = ()
    ) -> None:
        if not isinstance(model, LinearIV):
            raise InputError(f"CombinedIV takes a LinearIV, not {type(model).__name__}.")
        if model._left_out == "controls":
            raise InputError(
                "CombinedIV does not take a model with ",
                Option("left_out", "controls"),
                ". Give the sums to LinearIV as its instruments.",
            )
        sums = list(combinations.values()) if isinstance(combinations, Mapping) else []
        if not sums or not all(isinstance(terms, Mapping) and terms for terms in sums):
            raise InputError("combinations must be a dict of dicts, such as {'mix': {'z2': 0.8, 'z3': 0.6}}.")
        known, self._kept = model.moment_names, model._names.positions(name_tuple(keep))
        for name in {name for terms in sums for name in terms} - set(known):
            raise unknown_name("instrument", name, known)
        moments = (*(known[i] for i in self._kept), *map(str, combinations))
        if taken := set(moments[len(self._kept) :]) & {*moments[: len(self._kept)], *model._names.controls}:
            raise InputError(
                f"The model already has {quoted(sorted(taken))}. Give the combination a new name."
            )
        # Shorter sums are padded with their first ingredient, at a weight of 0.
        width = max(map(len, sums))
        rows = [[*terms.items(), *[(next(iter(terms)), 0.0)] * (width - len(terms))] for terms in sums]
        self._terms = tuple(tuple(known.index(name) for name, _ in row) for row in rows)
        self._loadings = _numbers([[weight for _, weight in row] for row in rows])
        self._base, self._names = model, replace(model._names, moments=moments, groups=())
        for name in ("_layout", "_effects", "_n_absorbed", "_n_nested", "_facts", "_closed_gaps", "notes"):
            setattr(self, name, getattr(model, name))
        if not is_traced(self.nobs):
            check_counts(self._names, int(self.nobs), self._n_absorbed)
        if namespace(self) is np:
            check_rank(self._columns, self._names)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._base.nobs

    @property
    def _columns(self) -> Columns:  # type: ignore[override]
        columns = self._base._columns
        sums = (columns.z[:, np.array(self._terms)] * self._loadings).sum(-1)
        return columns._replace(z=namespace(sums).hstack([columns.z[:, np.array(self._kept, int)], sums]))

    def _user_rows(self) -> Source | None:
        return self._base._user_rows()

    def _for_ols(self) -> LinearIV:
        return self._base._for_ols()

    def _resampled(self, rows: Array, layout: Layout) -> "CombinedIV":
        base = self._base._resampled(rows, layout)
        taken = {name: getattr(base, name) for name in ("_layout", "_effects", "_n_absorbed", "_n_nested")}
        return self._replaced(_base=base, **taken)

    def _in_ingredients(
        self, valid: Positions, method: Method
    ) -> tuple[LinearIV, np.ndarray, Doubtful] | None:
        own_statistics = self._covariance(method.cov).needs_pilot
        if (
            max(valid) >= len(self._kept)
            or own_statistics
            or not isinstance(first_weight_of(method.estimator), str)
        ):
            return None
        xp, width = namespace(self), len(self._terms[0])
        plain = [position for i, position in enumerate(self._kept) if i not in valid]
        positions = np.array([*([position] * width for position in plain), *self._terms])
        loadings = xp.vstack([np.eye(width)[[0] * len(plain)], self._loadings])
        # The problem's instruments have a mean square of 1, once the controls are taken out.
        scale = xp.diagonal(self._base._to_instruments(method), len(self._names.controls))
        mask = mask_of([self._kept[i] for i in valid], len(self._base.moment_names))
        return self._base, mask, Doubtful(positions, loadings * scale[positions])


def _numbers(weights: list[list[Any]]) -> Array:
    try:
        values = namespace(weights).array(weights, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 2 or not (is_traced(values) or np.isfinite(values).all()):
        raise InputError("Each weight of a combination must be one finite number.")
    return values
