"""Selection when no moment can be trusted, but each one's violation has a bound."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gmmjax.choices.estimators import LIML, OneStep, TwoSLS
from gmmjax.choices.method import Method
from gmmjax.choices.validation import positive
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.criteria.focus.limit import influence_of
from gmmjax.criteria.focus.target import Target
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.records import SetFit, Status
from gmmjax.engine.subsets.shortlist import Scorer
from gmmjax.errors import InputError, quoted
from gmmjax.models.base import Names

#: Each score solves a system in all the moments, so this many sets take some tens of seconds.
MOST_ENUMERATED = 2**18


@dataclass(frozen=True)
class WorstCase(Criterion):
    """The worst-case mean squared error of one target, when every instrument may be slightly invalid.

    The score is ``worst_bias**2 + variance``, and the ranking shows both. The bias is the largest that the
    bounds allow. It counts the instruments outside the set too, since they are correlated with those in it.
    The choice does not depend on the sets' estimates, so :meth:`Selection.bias_aware_interval` holds after
    it. Follows DiTraglia (2014), Section 3.2.

    Parameters
    ----------
    target
        As for :class:`FMSC`.
    bounds
        A dict from names to the largest absolute direct effect on y, for a unit of that instrument. For a
        nonlinear model, the largest absolute mean of that moment. The others get 0, and a group's name gives
        its bound to each member. One number bounds them all.

    Examples
    --------
    >>> import gmmjax as gj
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> model = gj.LinearIV.from_formula(formula, gj.load_data("mroz"))
    >>> gj.select(model, gj.WorstCase("educ", {"huseduc": 0.02})).selected
    ('motheduc', 'fatheduc')
    """

    target: str | Callable[[Any], Any]
    bounds: Any
    _user_functions = ("target",)
    _scores_cheaply = False

    def __post_init__(self) -> None:
        Target(self.target)
        object.__setattr__(self, "bounds", _checked(self.bounds))

    @property
    def label(self) -> str:
        return f"worst-case MSE({Target(self.target).label})"

    @property
    def _question(self) -> str:
        return "sensitivity"

    @property
    def _most_enumerated(self) -> float:
        return MOST_ENUMERATED

    def _method(self, method: Method, names: Names) -> Method:
        self._each_bound(names)
        return replace(method, keep_controls=True) if Target(self.target).reads_controls(names) else method

    def _each_bound(self, names: Names) -> np.ndarray:
        """Shape (k,)."""
        if isinstance(self.bounds, float):
            return np.full(len(names.moments), self.bounds)
        given: dict[int, float] = {}
        for name, bound in self.bounds:
            positions = names.positions([name])
            if twice := [names.moments[i] for i in positions if i in given]:
                raise InputError(f"Two bounds apply to {quoted(twice)}. Give each moment one.")
            given |= dict.fromkeys(positions, bound)
        return np.array([given.get(i, 0.0) for i in range(len(names.moments))])

    def _risks(self, context: Context, targets: Sequence[Target]) -> "Risks":
        problem, names, xp = context.problem, context.names, namespace(context.problem)
        every = np.ones(problem.n_moments + problem.n_retained, bool)
        weighting: Array = xp.asarray(problem.first_covariance())
        theta, status = problem.minimize(weighting, every)
        omega = problem.covariance(theta)
        if not isinstance(problem.method.estimator, TwoSLS | OneStep | LIML):
            # S may be singular on all the moments, as with few clusters, and yet serve the smaller sets.
            efficient, outcome = problem.minimize(omega, every, theta)
            theta, weighting = xp.where(outcome == Status.OK, efficient, theta), omega
        return Risks(
            weighting=weighting,
            jacobian=problem.linearize(theta)[1],
            noise=omega / problem.nobs,
            shifts=problem.violation_effects() * self._each_bound(names).astype(omega.dtype),
            gradients=xp.stack([target.gradient(names, problem, theta) for target in targets], axis=1),
            # Collinear moments spoil only the sets that hold them all.
            status=xp.where(status == Status.SINGULAR, Status.OK, status),
        )

    def _bind(self, context: Context) -> Rule:
        risks = self._risks(context, [Target(self.target)])

        def parts(fits: SetFit) -> dict[str, Array]:
            bias, variance = risks.of(fits.included)
            return {"worst_bias": bias[0], "variance": variance[0]}

        def score(fits: SetFit) -> Array:
            bias, variance = parts(fits).values()
            # A flat target would score every set 0.
            return namespace(variance).where(variance > 0, bias**2 + variance, np.nan)

        facts = {"full_status": risks.status, "target_slope": namespace(risks).abs(risks.gradients).max()}
        return Rule(Scorer(score, irregular=True), facts=facts, columns=parts)


class Risks(NamedTuple):
    """What every set's bias and variance follow from, taken at the fit on all K moments."""

    #: The inverse of the estimator's weight (K, K), and the Jacobian G (K, P).
    weighting: Array
    jacobian: Array
    #: The covariance of the mean moments (K, K), and their shift by each violation at its bound (K, k).
    noise: Array
    shifts: Array
    #: Of T targets, (P, T).
    gradients: Array
    status: Array

    def of(self, masks: Array) -> tuple[Array, Array]:
        """The worst-case bias and the variance (T, N) of the sets in ``masks`` (k, N); NaN if singular."""
        xp = namespace(self, masks)
        masks = xp.pad(masks, ((0, len(self.noise) - len(masks)), (0, 0)), constant_values=True)
        influence = influence_of(self.weighting, self.jacobian, masks)
        loadings = linalg.inner(influence.swapaxes(0, 1), self.gradients[..., None])
        loadings = xp.where(self.status == Status.OK, loadings, np.nan)
        bias = xp.abs(xp.tensordot(self.shifts, loadings, (0, 0))).sum(0)
        return bias, (loadings * xp.tensordot(self.noise, loadings, 1)).sum(0)


def _checked(bounds: Any) -> float | tuple[tuple[str, float], ...]:
    """One number, or pairs of a name and a number, which can be hashed."""
    if isinstance(bounds, Real | str):
        return float(positive("The bound", bounds, or_zero=True))
    try:
        pairs = [(name, bound) for name, bound in (bounds.items() if hasattr(bounds, "items") else bounds)]
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be a dict such as {{'z1': 0.01}}, or one number for all, not {bounds!r}."
        ) from None
    return tuple(
        (str(name), float(positive(f"The bound for {name!r}", bound, or_zero=True))) for name, bound in pairs
    )
