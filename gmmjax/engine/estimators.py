"""Each GMM estimator and variance form, written once over the steps that every back end supplies.

The back ends are the host's fit of one linear set, and the batched linear and nonlinear engines.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import Generic, NamedTuple, Protocol, TypeVar

from gmmjax.choices.estimators import CUE, LIML, Estimator, Iterated, OneStep, TwoSLS, TwoStep
from gmmjax.engine.algebra import linalg
from gmmjax.engine.arrays import Array

#: A back end's own record of an estimate, with the weight that gave it.
Step = TypeVar("Step")


class Backend(Protocol[Step]):
    """The steps of GMM, on one set or on a block of sets. A variance V gives the covariance V / n."""

    def two_steps(self) -> tuple[Step, Step]:
        """The method's first step, and the efficient step whose weight is the inverse of S at the first."""

    def iterated(self, max_steps: int) -> Step:
        """Efficient steps until the estimate stops moving."""

    def continuously_updated(self) -> Step:
        """The minimum of g'S^-1 g with S taken at the estimate itself."""

    def reweighted(self, step: Step) -> Step:
        """The same estimate, with the inverse of S at it as the weight."""

    def efficient_variance(self, step: Step) -> Array:
        """(G'WG)^-1 for the step's weight W."""

    def sandwich(self, step: Step, center: bool | None = None) -> Array:
        """The variance under the step's weight, with S at its estimate. ``center`` overrides S's centring."""

    def feedback(self, first: Step, second: Step) -> Array:
        """D, the derivative of the second step's estimate by the first's, which enters through the weight."""


class Fitted(NamedTuple, Generic[Step]):
    estimate: Step
    variance: Array
    #: The step whose least distance is J. Only under an efficient weight is that chi-square.
    efficient: Step


@singledispatch
def run_estimator(estimator: Estimator, steps: Backend[Step]) -> Fitted[Step]:
    raise NotImplementedError(f"gmmjax.engine.estimators has no steps for {estimator!r}.")


@run_estimator.register(TwoSLS)
@run_estimator.register(OneStep)
def _one_step(estimator: Estimator, steps: Backend[Step]) -> Fitted[Step]:
    first, second = steps.two_steps()
    return Fitted(first, steps.sandwich(first), second)


@run_estimator.register(LIML)
def _k_class(estimator: LIML, steps: Backend[Step]) -> Fitted[Step]:
    first, second = steps.two_steps()
    # LIML does not minimise g'Wg, so centring S would change its variance from the usual one.
    return Fitted(first, steps.sandwich(first, center=False), second)


@run_estimator.register(TwoStep)
def _two_step(estimator: TwoStep, steps: Backend[Step]) -> Fitted[Step]:
    first, second = steps.two_steps()
    estimate, variance = _VARIANCE_FORMS[estimator.cov_form](steps, first, second)
    return Fitted(estimate, variance, second)


@run_estimator.register(Iterated)
def _iterated(estimator: Iterated, steps: Backend[Step]) -> Fitted[Step]:
    return _at_own_weight(steps, steps.iterated(estimator.max_steps))


@run_estimator.register(CUE)
def _continuously_updated(estimator: CUE, steps: Backend[Step]) -> Fitted[Step]:
    return _at_own_weight(steps, steps.continuously_updated())


def _at_own_weight(steps: Backend[Step], last: Step) -> Fitted[Step]:
    """Where the weight is taken at the estimate, the variance forms agree."""
    return Fitted(last, steps.efficient_variance(last), last)


def _by_weight(steps: Backend[Step], first: Step, second: Step) -> tuple[Step, Array]:
    return second, steps.efficient_variance(second)


def _by_final_weight(steps: Backend[Step], first: Step, second: Step) -> tuple[Step, Array]:
    return _by_weight(steps, first, steps.reweighted(second))


def _by_sandwich(steps: Backend[Step], first: Step, second: Step) -> tuple[Step, Array]:
    return second, steps.sandwich(second)


def _by_windmeijer(steps: Backend[Step], first: Step, second: Step) -> tuple[Step, Array]:
    """V2 + D V2 + V2 D' + D V1 D' (Windmeijer 2005). Any axis beyond the first two runs over sets."""
    feedback, plain = steps.feedback(first, second), steps.efficient_variance(second)
    transposed = feedback.swapaxes(0, 1)
    crossed = linalg.inner(transposed, plain)
    from_first = linalg.inner(transposed, linalg.inner(steps.sandwich(first), transposed))
    return second, plain + crossed + crossed.swapaxes(0, 1) + from_first


#: For each ``cov_form``, the two-step estimate and its variance from the two steps.
_VARIANCE_FORMS: dict[str, Callable[..., tuple]] = {
    "weight": _by_weight,
    "final": _by_final_weight,
    "sandwich": _by_sandwich,
    "windmeijer": _by_windmeijer,
}
