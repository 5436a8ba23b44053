"""What every model offers the rest of the package."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from gmmjax.choices.covariances import Covariance
from gmmjax.choices.method import Method
from gmmjax.choices.sets import Sets
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.averaging.valid_and_full import Doubtful
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.covariance.law import Law
from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.covariance.lookup import kind_of
from gmmjax.engine.problem import Problem
from gmmjax.engine.subsets.space import Positions
from gmmjax.errors import InputError, Message, Option, unknown_name
from gmmjax.models.source import Source
from gmmjax.models.units import wald_law, without_negative_variances


@dataclass(frozen=True)
class Names:
    """A model's labels. Controls are in neither ``moments`` nor ``params``."""

    moments: tuple[str, ...]
    params: tuple[str, ...]
    controls: tuple[str, ...] = ()
    dependent: str = ""
    #: Names that stand for several moments, as ``(kind, name, positions)``. The kinds are what
    #: ``Subsets(blocks=...)`` takes as a string: ``"term"``, ``"instrument"`` and ``"equation"``.
    groups: tuple[tuple[str, str, Positions], ...] = ()
    #: The ``Structure`` of a nonlinear model's theta.
    structure: Any = None

    @property
    def n_spare(self) -> int:
        """How many of the last moments are not the model's own, and belong to some candidate sets alone."""
        return 0

    def in_brief(self, moments: Sequence[str]) -> str | None:
        """A set in the model's own terms, if it has any that say more than the moments' names."""
        return None

    def apply(self, function: Callable[[Any], Any], vector: Array) -> Any:
        """Call a user's function of all the parameters, which ``vector`` holds with the controls first."""
        if self.structure is None:
            return function(dict(zip(self.controls + self.params, vector, strict=True)))
        return self.structure.apply(function, vector)

    def positions(self, names: Iterable[str]) -> Positions:
        """Where the named moments, or groups of moments, stand; in the model's order."""
        known = {name: positions for _, name, positions in self.groups}
        known |= {name: (i,) for i, name in enumerate(self.moments)}
        found: set[int] = set()
        for name in names:
            if name in self.controls and name not in known:
                raise InputError(f"{name!r} is a control, so every set has it. Name instruments only.")
            if name not in known:
                raise unknown_name("moment", name, known)
            found.update(known[name])
        return tuple(sorted(found))

    def of_mask(self, mask: Array) -> tuple[str, ...]:
        return tuple(self.moments[i] for i in np.flatnonzero(mask))


class Estimates(NamedTuple):
    """One set's reported fit, as NumPy arrays in the order of ``param_names``."""

    params: np.ndarray
    #: The covariance of ``params``, small-sample scaling included.
    cov: np.ndarray
    j_stat: float
    #: Which J this is, such as ``"Sargan"`` or ``"Hansen J (centred)"``.
    j_name: str
    #: Degrees of freedom for Student's t; ``None`` for the normal law.
    df_resid: int | None = None
    #: The HAC bandwidth used.
    bandwidth: float | None = None
    #: The k-class constant.
    kappa: float | None = None
    notes: tuple[str, ...] = ()
    #: The laws of J and of a Wald statistic, which ``Model._estimates`` fills in.
    j_law: Law = Law(math.inf)
    wald_law: Law = Law(math.inf)
    #: Whether only rounding error is left of the outcome, so that ``cov`` is 0 and no test is defined.
    perfect_fit: bool = False


class Model:
    """Base of the models.

    A model is a pytree. Built from concrete arrays it checks its data and holds NumPy arrays; built
    inside a study it holds traced arrays, and checks their shapes alone.
    """

    # In a slot, so that it is no part of the pytree.
    __slots__ = ("__dict__", "__weakref__", "_source")
    _source: Source | None
    #: The attributes that hold arrays. Every other attribute must be hashable.
    _arrays: ClassVar[tuple[str, ...]] = ("_layout",)
    _names: Names
    _layout: Layout
    #: What the user should know about how the data were read, such as rows dropped.
    notes: tuple[str, ...] = ()
    #: Further lines for a fit's summary, as ``(name, text)``.
    _facts: tuple[tuple[str, str], ...] = ()
    #: The degrees of freedom that absorbed effects cost, and how many of them are nested in the clusters.
    _n_absorbed: int = 0
    _n_nested: int = 0
    #: Whether rows were dropped between others, with no time column to show it.
    _closed_gaps: bool = False
    #: What becomes of a candidate outside the set; and, in one set's model, those that became controls.
    _left_out: str = "dropped"
    _direct: tuple[str, ...] | None = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    @property
    def moment_names(self) -> tuple[str, ...]:
        """The candidate moments, without controls."""
        return self._names.moments

    @property
    def param_names(self) -> tuple[str, ...]:
        """All the parameters, controls first."""
        return self._names.controls + self._names.params

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        raise NotImplementedError

    @property
    def _cluster_noun(self) -> str:
        return "cluster"

    def _meaning(self, method: Method) -> Method:
        """The method, with this model's conventions for an estimator or a covariance given by name."""
        return method

    def _listed(self, sets: Sets) -> tuple[Positions, ...] | None:
        """The candidate sets, if this model lists them itself."""
        return None

    def _as_specified(self) -> Self:
        """Without spare moments, for a method that fits all the moments together."""
        return self

    def _problem(self, method: Method) -> Problem:
        """The statistics that the engines need. Raises ``InputError`` for a method that does not apply."""
        raise NotImplementedError

    def _with_controls(self, problem: Problem, means: np.ndarray) -> np.ndarray:
        """All the coefficients of an average over sets, from the ``means`` of what their fits gave."""
        return means

    def _to_instruments(self, method: Method) -> Array | None:
        """The user's moments as combinations of the problem's, if the two differ by more than a scale."""
        return None

    def _in_ingredients(
        self, valid: Positions, method: Method
    ) -> "tuple[Model, np.ndarray, Doubtful] | None":
        """A model whose problem gives this one's fits, with the valid mask and the doubtful moments in it."""
        return None

    def _fit_one_set(self, mask: np.ndarray, method: Method) -> Estimates:
        """``_estimates``, without what every model adds to it."""
        raise NotImplementedError

    def _on_set(self, mask: np.ndarray, method: Method) -> tuple["Model", np.ndarray, Method]:
        """The model, mask and method whose plain fit is that of this set."""
        return self, mask, method

    def _n_direct(self, size: Any) -> Any:
        """How many controls a set of this size has beyond the model's own."""
        return len(self.moment_names) - size if self._left_out == "controls" else 0

    def _estimates(self, mask: np.ndarray, method: Method) -> Estimates:
        """The stable fit of one set, on the host. Raises an error that names the cause if it fails."""
        model, mask, method = self._on_set(np.asarray(mask, bool), method)
        found = model._fit_one_set(mask, method)
        factor, df_resid = model._small_sample(method)
        long_run = model._covariance(method.cov).at_bandwidth(found.bandwidth)
        size, n_params = int(np.sum(mask)), len(model.param_names)
        restrictions = size - len(model._names.params)
        cov, negative = without_negative_variances(found.cov * factor, model.param_names)
        notes = (
            *long_run.notes(size, self._closed_gaps),
            long_run.doubt_of_asymptotics(restrictions),
            negative,
        )
        return found._replace(
            cov=cov,
            df_resid=df_resid,
            notes=found.notes + tuple(filter(None, notes)),
            j_law=long_run.law,
            wald_law=wald_law(long_run, method, n_params, np.nan_to_num(found.j_stat), restrictions),
        )

    def _covariance(self, cov: Covariance) -> LongRun:
        """The option on this model's rows. It must be ``tuned`` before it gives an S."""
        long_run = kind_of(cov)(self._layout, self.nobs, cov, self._n_absorbed, self._n_nested)
        long_run.check_layout()
        return long_run

    def _resampled(self, rows: Array, layout: Layout) -> Self:
        """The model on these rows, which may repeat and may be traced.

        ``layout`` describes the new rows; those with ``layout.present`` at 0 are padding.
        """
        raise NotImplementedError

    def _for_ols(self) -> "Model":
        """The model whose 2SLS is this one's OLS: the regressors are their own instruments."""
        raise InputError(
            Option("estimator", "ols"),
            f" is for a LinearIV, not a {type(self).__name__}. Write the regression as one, or use another "
            "estimator.",
        )

    def _user_rows(self) -> Source | None:
        """``None`` for a model that was not read from real data."""
        return getattr(self, "_source", None)

    def _source_on(self, rows: Array, layout: Layout) -> Source | None:
        """The source of ``_resampled``."""
        source = getattr(self, "_source", None)
        return source.on_rows(rows) if source and namespace(rows) is np and layout.present is None else None

    def _function_calls(self) -> list[tuple[Callable[..., Any], tuple[Any, ...]]]:
        """Each function of the user's that the model holds, with arguments on which it can be traced."""
        return []

    def _small_sample(self, method: Method) -> tuple[float, int | None]:
        """The factor on an estimate's covariance, and Student's degrees of freedom if they apply."""
        return (
            self._covariance(method.cov).small_sample(len(self.param_names))
            if method.small_sample
            else (1.0, None)
        )

    def _setting(self, cov: Covariance | None) -> dict[str, object]:
        """The lines with which a summary says what was fitted."""
        return {
            "Dependent variable": self._names.dependent or None,
            "Covariance": None if cov is None else self._covariance(cov).label,
            "Observations": int(self.nobs),
            **dict(self._facts),
        }

    def _notes(self, cov: Covariance) -> tuple[str, ...]:
        """``notes``, and a warning if the covariance passes over the model's clusters."""
        if self._layout.clusters is None or kind_of(cov).dependence == "clusters":
            return self.notes
        return (
            *self.notes,
            Message("The model has clusters, but only ", Option("cov", "cluster"), " allows for them."),
        )

    def _replaced(self, **attributes: Any) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **attributes)
        copy._source = getattr(self, "_source", None)
        return copy

    def _flatten(self) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
        static = tuple(sorted(item for item in vars(self).items() if item[0] not in self._arrays))
        return [getattr(self, name) for name in self._arrays], static

    @classmethod
    def _unflatten(cls, static: tuple[tuple[str, Any], ...], arrays: Iterable[Any]) -> Self:
        model = object.__new__(cls)
        vars(model).update(static, **dict(zip(cls._arrays, arrays, strict=True)))
        return model


def as_model(value: Any) -> Model:
    if not isinstance(value, Model):
        raise InputError(
            f"Expected a model, not {type(value).__name__}. Build one with LinearIV, LinearIV.from_formula, "
            "DynamicPanel, NonlinearIV or MomentModel."
        )
    return value
