"""Cheng, Liao and Shi's weights on two estimates: one from the valid moments, and one from all."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gmmjax.choices.covariances import Covariance
from gmmjax.choices.estimators import Estimator, TwoStep
from gmmjax.choices.method import Method
from gmmjax.choices.sets import Sets, Subsets
from gmmjax.choices.validation import name_tuple, positive, probability, symmetric_matrix
from gmmjax.criteria.averaging.weights import Weights
from gmmjax.engine.arrays import Array, chi2_quantile, namespace
from gmmjax.engine.averaging.valid_and_full import Contrast
from gmmjax.engine.subsets.space import Positions
from gmmjax.errors import InputError, Option, counted, unknown_name
from gmmjax.models.base import Names


@dataclass(frozen=True)
class ValidFullWeights(Weights):
    """Base of the weights w in ``(1 - w) theta_1 + w theta_2``."""

    valid: Any
    _: KW_ONLY
    loss: Any = None
    first_weight: Any = "identity"

    def __post_init__(self) -> None:
        if self.valid is None or not name_tuple(self.valid):
            raise InputError("valid is empty. Name the moments that are known to be valid.")
        object.__setattr__(self, "valid", name_tuple(self.valid))
        object.__setattr__(self, "loss", _checked_loss(self.loss))
        object.__setattr__(self, "first_weight", TwoStep(self.first_weight).first_weight)

    def _weight(self, contrast: Contrast, restrictions: int) -> Array:
        """The weight on all the moments; ``restrictions`` is J's degrees of freedom."""
        raise NotImplementedError

    def _method(self, sets: Sets, estimator: Estimator, cov: Covariance) -> Method:
        if sets != Subsets():
            raise InputError(
                f"{type(self).__name__} averages two sets, the valid moments and all of them. Leave sets "
                "out, or use Exponential to average other sets."
            )
        if estimator != TwoStep():
            raise InputError(
                f"{type(self).__name__} is defined for two-step GMM, so leave estimator out. Its own "
                "first_weight sets the first step, and ",
                Option("cov", "homoskedastic"),
                " makes both estimates 2SLS.",
            )
        return Method(TwoStep(self.first_weight), cov, keep_controls=True)

    def _positions(self, names: Names) -> Positions:
        valid = names.positions(self.valid)
        if len(valid) < len(names.params):
            raise InputError(
                f"valid names {counted(len(valid), 'moment')}, too few to identify "
                f"{counted(len(names.params), 'parameter')}. Name more valid moments."
            )
        if len(valid) == len(names.moments):
            raise InputError("valid names every moment, so none is in doubt and nothing is left to average.")
        return valid

    def _loss_root(self, names: Names) -> np.ndarray:
        """R with Y = R R', a row for each of ``param_names``, and as many columns as Y's rank."""
        everything = names.controls + names.params
        if self.loss is None:
            given = np.eye(len(names.params))
        elif isinstance(self.loss[0][0], str):
            weights = dict(self.loss)
            for name in weights.keys() - set(everything):
                raise unknown_name("parameter", name, everything)
            given = np.diag([weights.get(name, 0.0) for name in everything])
        else:
            given = np.array(self.loss)
        if len(given) not in (len(names.params), len(everything)):
            both = f", or {len(everything)} x {len(everything)} with the controls first" * bool(
                names.controls
            )
            raise InputError(
                f"loss is {len(given)} x {len(given)}, but must be {len(names.params)} x {len(names.params)}"
                f"{both}. A dict gives weights by name."
            )
        loss = np.pad(given, (len(everything) - len(given), 0))
        # The rank is judged on a unit diagonal, so that the parameters' units do not matter.
        scale = np.sqrt(np.diag(loss))
        unit = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(loss / np.outer(unit, unit))
        return (scale[:, None] * vectors * np.sqrt(np.abs(values)))[:, values > 1e-13]


def _checked_loss(loss: Any) -> Any:
    """``None``, pairs of a name and a weight, or the rows of a matrix."""
    if loss is None:
        return None
    named = isinstance(loss, tuple) and all(
        isinstance(row, tuple) and isinstance(row[0], str) for row in loss
    )
    if named or isinstance(loss, Mapping) or (hasattr(loss, "to_dict") and np.ndim(loss) == 1):
        loss = tuple((str(k), positive(f"loss[{k!r}]", v, or_zero=True)) for k, v in dict(loss).items())
        counts = any(weight for _, weight in loss)
    elif isinstance(loss, str):
        raise InputError(f"loss must be a matrix, or a dict of weights by name such as {{{loss!r}: 1}}.")
    else:
        loss = symmetric_matrix("loss", loss, definite=False)
        counts = bool(np.any(loss))
    if not counts:
        raise InputError("loss is zero, so no error counts. Give some parameter a positive weight.")
    return loss


@dataclass(frozen=True)
class EmpiricalOptimal(ValidFullWeights):
    r"""Average the estimates on the valid moments and on all, with the weight that minimises estimated risk.

    .. math:: \theta = (1 - w) \theta_1 + w \theta_2, \quad w = \text{tr} A / (D + \text{tr} A)

    Here ``A = Y (V_1 - V_2)`` is the variance that the doubtful moments save, and
    ``D = n (theta_2 - theta_1)' Y (theta_2 - theta_1)`` measures the bias that they may bring. If
    ``tr A > 0`` and ``tr A >= 4 max eig A``, the average's asymptotic risk is never above that of
    ``theta_1``, however wrong the doubtful moments are. Follows Cheng, Liao and Shi (2019).

    Parameters
    ----------
    valid
        The moments that are known to be valid. They must identify the parameters.
    loss
        Y in the loss ``(theta - truth)' Y (theta - truth)``: a positive semi-definite matrix over the
        parameters, without the controls or with them first; or a dict of diagonal weights by name. The
        default is the identity without the controls, which depends on the parameters' units.
    first_weight
        The weight of the first step on the valid moments, as for :class:`TwoStep`. The identity is the
        paper's, and depends on the moments' units; ``"2sls"`` does not.
    """

    @property
    def label(self) -> str:
        return "the empirical optimal weight"

    def _weight(self, contrast: Contrast, restrictions: int) -> Array:
        return _share(contrast.trace, contrast.distance + contrast.trace)


@dataclass(frozen=True)
class JamesStein(ValidFullWeights):
    """As :class:`EmpiricalOptimal`, with ``w = (tr A - 2 max eig A) / D`` held between 0 and 1.

    The weight is always 0 unless the loss counts three parameters or more, and as many moments are in doubt.

    Parameters
    ----------
    valid, loss, first_weight
        As for :class:`EmpiricalOptimal`.
    """

    @property
    def label(self) -> str:
        return "the James-Stein weight"

    def _weight(self, contrast: Contrast, restrictions: int) -> Array:
        return _share(contrast.trace - 2 * contrast.largest, contrast.distance)


@dataclass(frozen=True)
class Pretest(ValidFullWeights):
    """Use all the moments unless their J test rejects, and otherwise the valid ones.

    Its risk can be well above that of the valid moments alone.

    Parameters
    ----------
    valid, first_weight
        As for :class:`EmpiricalOptimal`.
    loss
        Likewise. It changes the reported risk, and not the estimate.
    level
        The test's level.
    """

    _: KW_ONLY
    level: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        probability("level", self.level)

    @property
    def label(self) -> str:
        return f"a J pretest at {100 * self.level:g}%"

    def _weight(self, contrast: Contrast, restrictions: int) -> Array:
        return (contrast.j_chi2 <= chi2_quantile(1 - self.level, restrictions)) * 1.0


def _share(part: Array, whole: Array) -> Array:
    """``part / whole`` held between 0 and 1, and 0 if both are."""
    xp = namespace(part, whole)
    return xp.where(part > 0, part / xp.where(part > 0, xp.maximum(whole, part), 1), 0)
