"""The reported fit of one set of a panel's instruments, on the host, where nothing needs compiling."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmmjax.choices.estimators import first_weight_of
from gmmjax.choices.method import Method
from gmmjax.engine.arrays import Array
from gmmjax.engine.covariance.base import LongRun
from gmmjax.engine.covariance.lookup import kind_of
from gmmjax.engine.estimators import Fitted, run_estimator
from gmmjax.engine.panel.sample import PanelSample
from gmmjax.engine.panel.steps import PanelSteps, Step, residual_weights
from gmmjax.engine.panel.unit_covariance import Spherical, Streamed, rank_limit
from gmmjax.engine.records import Status
from gmmjax.errors import EstimationError, InputError, Message, Option, counted
from gmmjax.models.base import Estimates
from gmmjax.models.linear.cue import descend
from gmmjax.models.panel.names import PanelNames

#: With more instruments than this share of the units, Hansen's test is known to be weak.
_MANY = 1 / 3
_FEWER = Message(
    "Use ",
    Option("collapse", True),
    ", or give each variable in ",
    Option("gmm", bare=True),
    " an earlier last lag",
)


def check_method(method: Method) -> None:
    if method.uses_liml_root:
        raise InputError(
            "LIML, Fuller's estimator and homoskedastic CUE are not defined for a dynamic panel. Their "
            "counterpart is ",
            Option("estimator", "cue"),
            " with the robust covariance.",
        )
    if kind_of(method.cov).dependence == "time":
        raise InputError(
            "A panel's robust covariance allows for any serial correlation within a unit already. Use ",
            Option("cov", "robust"),
            ".",
        )
    if not isinstance(first_weight_of(method.estimator), str):
        raise InputError(
            "A panel's first weight cannot be a matrix. Choose it with the model's ", Option("h"), "."
        )


@dataclass(frozen=True, eq=False)
class SetOfPanel:
    """One set under one method. ``sample`` has its instruments alone."""

    sample: PanelSample
    names: PanelNames
    mask: np.ndarray
    method: Method
    long_run: LongRun

    @property
    def nobs(self) -> int:
        return int(self.long_run.nobs)

    @cached_property
    def zz(self) -> Array:
        return self.sample.zhz() / self.nobs

    @cached_property
    def steps(self) -> PanelSteps:
        sample, ww, index = self.sample, self.sample.ww(), np.arange(len(self.zz))
        return PanelSteps(
            first=sample.first_covariance(self.method, self.zz),
            zw=sample.rows.zw() / self.nobs,
            ww=ww,
            s=Spherical(self.zz, ww) if self.method.homoskedastic else Streamed(sample.rows, self.long_run),
            nobs=self.nobs,
            rank_limit=rank_limit(self.long_run),
            index=index,
            active=index >= 0,
            optimize=self._continuously_updated,
        )

    @cached_property
    def fitted(self) -> Fitted[Step]:
        """Raises an error that names the cause if there is no estimate."""
        self._require_identified()
        if self.method.efficient:
            self._require_weight(self.steps.second_step)
        fitted = run_estimator(self.method.estimator, self.steps)
        if fitted.estimate.status in (Status.MAX_STEPS, Status.NONFINITE):
            raise EstimationError(
                f"The {self.method.estimator.label} estimate did not converge, as can happen with weak, many "
                "or invalid instruments. Use ",
                Option("estimator", "two_step"),
                ".",
            )
        self._require_weight(fitted.estimate)
        return fitted

    def estimates(self) -> Estimates:
        estimate, variance, efficient = self.fitted
        to_user = np.asarray(self.sample.to_coefficients)
        cov = to_user[:, :-1] @ np.asarray(variance) @ to_user[:, :-1].T / self.nobs
        j_stat = self.nobs * float(efficient.distance) if efficient.status == Status.OK else np.nan
        many = Message(
            f"There are {self._counts}. So many weaken Hansen's test, and pull the estimates towards least "
            "squares. ",
            _FEWER,
            ".",
        )
        return Estimates(
            params=to_user @ np.append(estimate.theta, 1),
            cov=(cov + cov.T) / 2,
            j_stat=j_stat if len(self.zz) > len(estimate.theta) else 0.0,
            j_name=self.long_run.j_name,
            notes=(many,) * (len(self.zz) > _MANY * self._n_independent),
        )

    @property
    def _n_independent(self) -> int:
        return int(min(self.steps.rank_limit, self.nobs))

    @property
    def _counts(self) -> str:
        unit = "unit" if self._n_independent == self.nobs else "cluster"
        return f"{counted(len(self.zz), 'instrument')} for {counted(self._n_independent, unit)}"

    def _require_identified(self) -> None:
        size, p, status = int(self.mask.sum()), len(self.names.params), self.steps.first_step.status
        if size < p:
            raise InputError(
                f"The model is under-identified: {counted(size, 'instrument')} for "
                f"{counted(p, 'regressor')}. Add instruments."
            )
        if self.steps.weighted(self.zz, 0.0).status == Status.SINGULAR:
            raise InputError(
                "These instruments are collinear, as when a period has fewer units than instruments. ",
                _FEWER,
                ".",
            )
        if status != Status.OK:
            raise EstimationError(
                "The model is under-identified: the instruments say nothing of some combination of the "
                "regressors. Give each regressor instruments of its own."
            )

    def _require_weight(self, step: Step) -> None:
        if step.status == Status.OK:
            return
        remedy = Message(_FEWER, "; or use ", Option("estimator", "one_step"), ".")
        if len(self.zz) >= self._n_independent:
            raise InputError(
                f"There are {self._counts}: too many for {self.method.estimator.label}. ", remedy
            )
        raise EstimationError(
            "The covariance of the moments is singular, so there is no efficient weight. ", remedy
        )

    def _continuously_updated(self, theta: Array, variance: Array) -> tuple[Array, Array]:
        if len(self.zz) == len(theta):
            return theta, np.array(Status.OK)
        # A failed two-step fit has no variance to measure the steps by.
        if self.steps.second_step.status != Status.OK:
            return theta, self.steps.second_step.status
        errors = np.pad(np.linalg.cholesky(variance / self.nobs), ((0, 1), (0, 0)))
        value, v = descend(self._objective, np.eye(len(errors)), np.asarray(residual_weights(theta)), errors)
        if not np.isfinite(value):
            return theta, np.array(Status.MAX_STEPS)
        return -v[:-1] / v[-1], np.array(Status.OK)

    def _objective(self, v: np.ndarray) -> tuple[float, np.ndarray]:
        """n g'S^-1 g / 2 and its gradient in v."""
        steps = self.steps
        try:
            multipliers = np.linalg.solve(steps.s(v, steps.index), steps.zw @ v)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros_like(v)
        gradient = multipliers @ steps.zw - steps.s.slope(v, multipliers) @ multipliers / 2
        return self.nobs * float(multipliers @ steps.zw @ v) / 2, self.nobs * np.asarray(gradient)
