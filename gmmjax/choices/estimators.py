"""Estimators."""

from dataclasses import dataclass, field
from typing import Any

from gmmjax.choices.validation import one_of, positive, resolve, symmetric_matrix, whole_number
from gmmjax.errors import InputError, Option

COV_FORMS = ("weight", "final", "sandwich", "windmeijer")


@dataclass(frozen=True)
class Estimator:
    """Base of the estimators."""

    #: Whether it was given as a string, which leaves its conventions to the model.
    _by_name: bool = field(default=False, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        one_of("cov_form", getattr(self, "cov_form", "weight"), COV_FORMS)
        if getattr(self, "cov_form", None) == "windmeijer" and not isinstance(self, TwoStep):
            raise InputError(
                Option("cov_form", "windmeijer"),
                f" corrects two-step GMM for its first step, and {self.label} does not depend on one. Use ",
                Option("estimator", "two_step"),
                ", or another form.",
            )
        weight = first_weight_of(self)
        if isinstance(weight, str):
            one_of("first_weight", weight, ("2sls", "identity"))
        else:
            object.__setattr__(self, "first_weight", symmetric_matrix("first_weight", weight))

    @property
    def label(self) -> str:
        """The name used in summaries."""
        return type(self).__name__


@dataclass(frozen=True)
class TwoSLS(Estimator):
    """Two-stage least squares (``"2sls"``); for a nonlinear model, one-step GMM.

    Parameters
    ----------
    small_sample
        Scale the covariance by n / (n - K), or by (n - 1) / (n - K) * G / (G - 1) with G clusters,
        and use Student's t. K counts regressors and absorbed effects. Scores do not change.
    """

    small_sample: bool = False

    @property
    def label(self) -> str:
        return "2SLS"


@dataclass(frozen=True)
class OLS(Estimator):
    """Ordinary least squares (``"ols"``), for a table's first column. It is for ``fit`` and ``Estimate``.

    It takes a linear model's endogenous regressors as exogenous, and uses the same rows as the other fits.

    Parameters
    ----------
    small_sample
        As for :class:`TwoSLS`.
    """

    small_sample: bool = False


@dataclass(frozen=True)
class OwnInstruments(TwoSLS):
    """How OLS is computed: as 2SLS on a model whose regressors are their own instruments."""

    @property
    def label(self) -> str:
        return "OLS"


@dataclass(frozen=True)
class LIML(Estimator):
    """Limited-information maximum likelihood (``"liml"``), for linear models.

    Parameters
    ----------
    fuller
        Fuller's constant a: kappa is LIML's less a / (n - K), K counting instruments and controls.
        The string ``"fuller"`` stands for ``LIML(fuller=1)``.
    small_sample
        As for :class:`TwoSLS`.
    """

    fuller: float = 0
    small_sample: bool = False

    def __post_init__(self) -> None:
        positive("fuller", self.fuller, or_zero=True)

    @property
    def label(self) -> str:
        return f"Fuller({self.fuller:g})" if self.fuller else "LIML"


@dataclass(frozen=True)
class OneStep(Estimator):
    """GMM with a fixed weight and a sandwich covariance (``"one_step"``).

    Parameters
    ----------
    first_weight
        As for :class:`TwoStep`.
    """

    first_weight: Any = "2sls"

    @property
    def label(self) -> str:
        return "one-step GMM"


@dataclass(frozen=True)
class TwoStep(Estimator):
    """Efficient two-step GMM (``"two_step"``). Each set has its own first step and weight.

    Parameters
    ----------
    first_weight
        ``"2sls"`` for (Z'Z)^-1 (the identity for a ``MomentModel``), ``"identity"``, or a matrix W over
        all the moments, controls first. A set uses the inverse of its block of W^-1.
    cov_form
        ``"weight"``: (G'S^-1 G)^-1 with the S used in estimation, as ivreg2. ``"final"``: the same with S
        at the estimate, as R's gmm. ``"sandwich"``: the estimation weight around the final S, as
        linearmodels. ``"windmeijer"``: ``"weight"`` with Windmeijer's (2005) correction for the weight's
        dependence on the first step, as xtabond2.
    """

    first_weight: Any = "2sls"
    cov_form: str = "weight"

    @property
    def label(self) -> str:
        return "two-step GMM"


@dataclass(frozen=True)
class Iterated(Estimator):
    """GMM iterated until the estimate stops moving (``"iterated"``).

    Parameters
    ----------
    first_weight, cov_form
        As for :class:`TwoStep`. At the fixed point the forms agree; Windmeijer's does not apply.
    max_steps
        The most weight updates to make.
    """

    first_weight: Any = "2sls"
    cov_form: str = "weight"
    max_steps: int = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("max_steps", self.max_steps)

    @property
    def label(self) -> str:
        return "iterated GMM"


@dataclass(frozen=True)
class CUE(Estimator):
    """The continuously updated estimator (``"cue"``).

    Parameters
    ----------
    cov_form
        As for :class:`Iterated`.
    """

    cov_form: str = "weight"


ESTIMATORS: dict[str, Any] = {
    "2sls": TwoSLS,
    "liml": LIML,
    "fuller": lambda: LIML(fuller=1),
    "one_step": OneStep,
    "two_step": TwoStep,
    "iterated": Iterated,
    "cue": CUE,
    "ols": OLS,
}


def as_estimator(value: Estimator | str) -> Estimator:
    return resolve("estimator", value, Estimator, ESTIMATORS)


def first_weight_of(estimator: Estimator) -> Any:
    return getattr(estimator, "first_weight", "2sls")
