"""Criteria that take every candidate as valid, and ask which ones carry information."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmmjax.choices.validation import name_tuple, one_of, positive
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.criteria.penalties import PENALTIES, kappa
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, Flag, namespace
from gmmjax.engine.records import SetFit
from gmmjax.engine.subsets.shortlist import Scorer
from gmmjax.engine.subsets.space import Positions
from gmmjax.errors import InputError, quoted, unknown_name
from gmmjax.models.base import Names


@dataclass(frozen=True)
class _Relevance(Criterion):
    @property
    def _question(self) -> str:
        return "relevance"


def _of_linear(field: Array | None) -> Array:
    assert field is not None, "every linear model's record has it"
    return field


def _entropy_plus(penalty: Callable[[Array], Array], places: Positions | None) -> Rule:
    """ln det V, or of its block for the parameters in these ``places``, plus a penalty on the size."""
    if places is None:
        return Rule(
            Scorer(lambda fits: fits._det, penalty, log_weight=1.0, offset=lambda fits: fits._log_det_unit)
        )

    def log_det(fits: SetFit) -> Array:
        xp, block = namespace(fits), fits.variance[np.ix_(places, places)]
        # The correlations' determinant stays in range whatever the parameters' units.
        errors = xp.sqrt(xp.stack([block[i, i] for i in range(len(places))]))
        return 2 * xp.log(errors).sum(0) + xp.log(linalg.determinant(block / errors / errors[:, None]))

    return Rule(Scorer(log_det, penalty))


def _target_names(target: Any) -> tuple[str, ...] | None:
    if target is None:
        return None
    if callable(target) or isinstance(target, Mapping) or not (names := name_tuple(target)):
        raise InputError(f"target takes the names of at least one parameter, not {target!r}.")
    return names


def _places(target: tuple[str, ...] | None, names: Names) -> Positions | None:
    """Where the target's parameters stand; ``None`` if it has them all."""
    known = {**getattr(names.structure, "groups", {}), **{name: [name] for name in names.params}}
    for name in (name for name in target or () if name not in known):
        if name in names.controls:
            raise InputError(
                f"The target {name!r} is a control, which no set of instruments is needed for. Name some of "
                f"{quoted(names.params)}."
            )
        raise unknown_name("parameter", name, known)
    places = sorted({names.params.index(entry) for name in target or () for entry in known[name]})
    return tuple(places) if 0 < len(places) < len(names.params) else None


def _for_target(label: str, target: tuple[str, ...] | None) -> str:
    return label if target is None else f"{label} for {', '.join(target)}"


@dataclass(frozen=True)
class RMSC(_Relevance):
    r"""The relevant moment selection criterion (``"rmsc"``), as studied by Shin.

    .. math:: \ln \det V(c) + (|c| - p) \, \kappa(t) / t, \qquad t = \sqrt{n / \text{bandwidth}}

    Parameters
    ----------
    penalty
        kappa(t): ``"bic"`` for ln t, ``"aic"`` for 2, ``"hqic"`` for 2.01 ln ln t.
    target
        The parameters of interest, by name; V is then their block. By default all but the controls.
    """

    penalty: str = "bic"
    target: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "target", _target_names(self.target))
        one_of("penalty", self.penalty, PENALTIES)

    @property
    def label(self) -> str:
        return _for_target("RMSC" if self.penalty == "bic" else f"RMSC ({self.penalty.upper()})", self.target)

    def _bind(self, context: Context) -> Rule:
        problem, places = context.problem, _places(self.target, context.names)
        rate = (problem.law.sample_size / problem.bandwidth) ** 0.5
        return _entropy_plus(
            lambda size: (size - problem.n_params) * kappa(self.penalty, rate) / rate, places
        )


@dataclass(frozen=True)
class MRMSC(_Relevance):
    r"""The modified RMSC of Dovonon, Doko Tchatoka and Aguessy (``"mrmsc"``), for mixed strengths.

    .. math:: \ln \det V(c) + h(|c|) / (\ln n)^\alpha

    Parameters
    ----------
    penalty
        h: ``"ratio"`` for 1 - p / |c|, or ``"count"`` for |c| - p.
    alpha
        The power of ln n.
    target
        As for :class:`RMSC`. Each other parameter then takes one from both p and |c|, as a control does.
    """

    penalty: str = "ratio"
    alpha: float = 0.1
    target: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "target", _target_names(self.target))
        one_of("penalty", self.penalty, ("ratio", "count"))
        positive("alpha", self.alpha)

    @property
    def label(self) -> str:
        is_default = self == MRMSC(target=self.target)
        return _for_target(
            "mRMSC" if is_default else f"mRMSC ({self.penalty}, alpha {self.alpha:g})", self.target
        )

    def _bind(self, context: Context) -> Rule:
        p, n = context.problem.n_params, context.problem.law.sample_size
        rate = namespace(n).log(n) ** self.alpha
        places = _places(self.target, context.names)
        others = 0 if places is None else p - len(places)

        def penalty(size: Array) -> Array:
            return (1 - (p - others) / (size - others) if self.penalty == "ratio" else size - p) / rate

        return _entropy_plus(penalty, places)


@dataclass(frozen=True)
class CCIC(_Relevance):
    r"""The canonical correlations information criterion (``"ccic"``), for linear models.

    .. math:: n \sum_i \ln(1 - r_i^2) + (|c| - p) \, \kappa(n)

    Parameters
    ----------
    penalty
        kappa(n), as for :class:`RMSC`.
    """

    penalty: str = "bic"

    def __post_init__(self) -> None:
        one_of("penalty", self.penalty, PENALTIES)

    @property
    def label(self) -> str:
        return "CCIC" if self.penalty == "bic" else f"CCIC ({self.penalty.upper()})"

    @property
    def _homoskedastic_parts(self) -> tuple[str, ...]:
        return ("CCIC",)

    def _bind(self, context: Context) -> Rule:
        problem = context.linear("CCIC")
        n = problem.law.sample_size
        price = kappa(self.penalty, n)
        return Rule(
            Scorer(
                lambda fits: _of_linear(fits._unexplained), lambda size: (size - problem.n_params) * price, n
            )
        )


def _unless_exact(unexplained: Array, p: int, fills_rows: Flag) -> Array:
    """Candidates that fill the rows leave no first-stage errors. In a study that gives NaN, and a failure."""
    xp = namespace(unexplained, fills_rows)
    is_exact = fills_rows & (xp.trace(unexplained[:p, :p]) <= linalg.pivot_tolerance(unexplained.dtype))
    if xp is np and is_exact:
        raise InputError(
            "Donald-Newey starts from all the candidates, and they are so many that they fit the regressors "
            "exactly. Leave some out, or use 'rmsc'."
        )
    return xp.where(is_exact, np.nan, unexplained)


@dataclass(frozen=True)
class DonaldNewey(_Relevance):
    """Donald and Newey's approximate mean squared error (``"donald_newey"``), for linear models.

    It is the Mallows form, with all the candidates as the preliminary set. It takes the LIML formula when the
    estimator is LIML, and the 2SLS formula otherwise; both assume homoskedastic errors.

    Parameters
    ----------
    target
        The coefficient whose error counts: a name, or a dict of weights by name for a linear combination.
        ``None`` takes the first endogenous regressor.
    """

    target: Any = None

    def __post_init__(self) -> None:
        weights = {self.target: 1.0} if isinstance(self.target, str) else self.target
        if weights is not None:
            if not isinstance(weights, Mapping | tuple) or not any(dict(weights).values()):
                raise InputError(f"target must be a regressor's name or a dict of weights, not {weights!r}.")
            object.__setattr__(self, "target", tuple((str(k), float(v)) for k, v in dict(weights).items()))

    @property
    def label(self) -> str:
        return "Donald-Newey"

    @property
    def _homoskedastic_parts(self) -> tuple[str, ...]:
        return (self.label,)

    def _bind(self, context: Context) -> Rule:
        problem = context.linear("Donald-Newey")
        context.require_same_controls()
        p, n = problem.n_params, problem.law.sample_size
        mask = namespace(context.full_mask).pad(
            context.full_mask, (0, problem.n_retained), constant_values=True
        )
        # Elimination passes over a redundant instrument, which leaves the projection as it is.
        projected = problem.zw.T @ linalg.solve(problem.zz, problem.zw, mask).x
        preliminary = linalg.regress(projected)
        e = linalg.residual_weights(preliminary.coef) * problem.y_scale
        x = preliminary.inverse[:p, :p] @ (self._weights(context).astype(e.dtype) / problem.x_scale)
        unexplained = problem.ww - projected
        fills_rows = context.full_mask.sum() + problem.n_exogenous >= problem.nobs
        unexplained = _unless_exact(unexplained, p, fills_rows)
        s_ee, s_vv, s_ve = e @ problem.ww @ e, x @ unexplained[:p, :p] @ x, x @ unexplained[:p] @ e
        loadings = x / problem.x_scale

        def first_stage_error(fits: SetFit) -> Array:
            explained = sum(
                loadings[i] * loadings[j] * _of_linear(fits.explained)[i, j] for i, j in np.ndindex(p, p)
            )
            return s_ee * (x @ problem.ww[:p, :p] @ x - explained)

        def many_instruments(size: Array) -> Array:
            if problem.method.is_liml:
                return (2 * s_ee * s_vv - s_ve**2) * size / n
            return (s_ve**2 * size + s_ee * s_vv) * size / n

        return Rule(Scorer(first_stage_error, many_instruments))

    def _weights(self, context: Context) -> np.ndarray:
        names = context.names.params
        weights = dict(self.target or {names[0]: 1.0})
        for name in weights.keys() - set(names):
            raise unknown_name("endogenous regressor", name, names)
        return np.array([weights.get(name, 0.0) for name in names])
