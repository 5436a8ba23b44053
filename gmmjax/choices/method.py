"""An estimator together with its covariance."""

from dataclasses import dataclass

from gmmjax.choices.covariances import Covariance, Homoskedastic, as_covariance
from gmmjax.choices.estimators import (
    CUE,
    LIML,
    OLS,
    Estimator,
    Iterated,
    TwoStep,
    as_estimator,
    first_weight_of,
)
from gmmjax.errors import InputError, Option


@dataclass(frozen=True)
class Method:
    """How each set is fitted."""

    estimator: Estimator
    cov: Covariance
    #: Keep a linear model's controls as parameters even where partialling them out would be exact.
    keep_controls: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.estimator, OLS):
            raise InputError(
                "OLS uses no instruments, so it has no sets to choose among. ",
                Option("estimator", "ols"),
                " is for a single fit.",
            )

    @classmethod
    def of(cls, estimator: Estimator | str, cov: Covariance | str, keep_controls: bool = False) -> "Method":
        return cls(as_estimator(estimator), as_covariance(cov), keep_controls)

    @property
    def homoskedastic(self) -> bool:
        return isinstance(self.cov, Homoskedastic)

    @property
    def center(self) -> bool:
        return getattr(self.cov, "center", False)

    @property
    def efficient(self) -> bool:
        """Whether the estimate's weight is the inverse of S."""
        return isinstance(self.estimator, TwoStep | Iterated | CUE)

    @property
    def is_liml(self) -> bool:
        """LIML, with or without Fuller's constant."""
        return isinstance(self.estimator, LIML)

    @property
    def fuller(self) -> float:
        return getattr(self.estimator, "fuller", 0)

    @property
    def small_sample(self) -> bool:
        return getattr(self.estimator, "small_sample", False)

    @property
    def updates_continuously(self) -> bool:
        return isinstance(self.estimator, CUE)

    @property
    def cov_form(self) -> str:
        return getattr(self.estimator, "cov_form", "weight")

    @property
    def starts_from_2sls(self) -> bool:
        return first_weight_of(self.estimator) == "2sls"

    @property
    def is_k_class(self) -> bool:
        """Whether a linear fit depends on the data through W'PW and W'W alone, W = [X y]."""
        return self.homoskedastic and self.starts_from_2sls

    @property
    def iterates(self) -> bool:
        """Whether even a linear fit has no closed form."""
        return isinstance(self.estimator, CUE | Iterated) and not self.is_k_class

    @property
    def uses_liml_root(self) -> bool:
        return self.is_liml or (self.updates_continuously and self.homoskedastic)

    @property
    def partials_controls(self) -> bool:
        """Whether to partial out the controls: exact unless S is taken again after an efficient step."""
        updates_s = isinstance(self.estimator, Iterated | CUE) or self.cov_form != "weight"
        exact = self.is_k_class or (self.starts_from_2sls and not updates_s)
        return exact and not self.keep_controls
