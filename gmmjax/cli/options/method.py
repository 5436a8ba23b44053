"""The estimator and the covariance."""

from dataclasses import dataclass
from typing import Annotated, Any

from gmmjax.choices.covariances import as_covariance
from gmmjax.choices.estimators import as_estimator
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.flags import SWITCH, configured, names_in, panel, refuse
from gmmjax.errors import InputError

_flag = panel("Estimation")


@dataclass(frozen=True)
class Estimation:
    estimator: Annotated[
        list[str] | None,
        _flag("2sls, liml, fuller, one_step, two_step (default), iterated, cue or ols.", "NAME"),
    ] = None
    small_sample: Annotated[
        bool,
        _flag(
            "OLS, 2SLS, LIML: correct for degrees of freedom, and use Student's t.", SWITCH, "--small-sample"
        ),
    ] = False
    fuller: Annotated[float | None, _flag("LIML: Fuller's constant.", "A")] = None
    first_weight: Annotated[str | None, _flag("GMM's first step: 2sls (default) or identity.", "NAME")] = None
    cov_form: Annotated[
        str | None, _flag("GMM's variance: weight (default), final, sandwich or windmeijer.", "NAME")
    ] = None
    max_steps: Annotated[int | None, _flag("Iterated GMM: the most updates of the weight.", "N")] = None

    def estimators(self) -> list[Any]:
        return configured(
            [as_estimator(name) for name in names_in(self.estimator) or ["two_step"]],
            small_sample=self.small_sample or None,
            fuller=self.fuller,
            first_weight=self.first_weight,
            cov_form=self.cov_form,
            max_steps=self.max_steps,
        )

    def one(self) -> Any:
        return _only(self.estimators(), "--estimator")


@dataclass(frozen=True)
class Errors:
    cov: Annotated[list[str] | None, _flag("homoskedastic, robust (default), cluster or hac.", "NAME")] = None
    no_center: Annotated[
        bool, _flag("Do not centre the moments in their covariance.", SWITCH, "--no-center")
    ] = False
    center: Annotated[bool, _flag("Centre them in a dynamic panel too.", SWITCH, "--center")] = False
    finite_sample: Annotated[
        bool | None,
        _flag(
            "Laws that allow for few clusters or many moments; the default with clusters.",
            SWITCH,
            "--finite-sample/--asymptotic",
        ),
    ] = None
    kernel: Annotated[str | None, _flag("HAC: bartlett (default), parzen or quadratic_spectral.", "NAME")] = (
        None
    )
    bandwidth: Annotated[float | None, _flag("HAC: the bandwidth; automatic by default.", "B")] = None

    def covariances(self, data: Data) -> list[Any]:
        # A panel's time may be there for its lags alone.
        time = None if data.unit else data.time
        is_serial = any(value is not None for value in (time, self.kernel, self.bandwidth))
        if self.cov is None and is_serial and data.clusters:
            raise InputError("The flags point to both clusters and time. Give --cov cluster or --cov hac.")
        default = "cluster" if data.clusters else "hac" if is_serial else "robust"
        if self.center:
            refuse("cannot go with --center", no_center=self.no_center)
        return configured(
            [as_covariance(name) for name in names_in(self.cov) or [default]],
            no_center=("center", False if self.no_center else None),
            center=self.center or None,
            finite_sample=self.finite_sample,
            kernel=self.kernel and self.kernel.lower().replace("-", "_"),
            bandwidth=self.bandwidth,
        )

    def covariance(self, data: Data) -> Any:
        return _only(self.covariances(data), "--cov")


def _only(choices: list[Any], flag: str) -> Any:
    if len(choices) > 1:
        raise InputError(f"Give one {flag}. Only 'gmmjax fit' compares several.")
    return choices[0]
