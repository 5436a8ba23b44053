"""Weights that fall exponentially with a criterion's score."""

from dataclasses import dataclass
from typing import Any

from gmmjax.choices.validation import positive
from gmmjax.criteria.averaging.weights import Weights
from gmmjax.criteria.combined import StrengthPretest, ValidThenRelevant
from gmmjax.criteria.lookup import as_criterion
from gmmjax.criteria.validity import Downward, Upward
from gmmjax.errors import InputError


@dataclass(frozen=True)
class Exponential(Weights):
    r"""Average every candidate set's estimate, with weights that fall exponentially with its score.

    .. math:: w(c) \propto \exp(-\kappa \, \text{score}(c) / 2)

    A set that fails takes no weight.

    Parameters
    ----------
    criterion
        As for :func:`select`, but for downward and upward testing, which give no score. With
        :class:`ValidThenRelevant`, the subsets of the first stage's winner are averaged.
    kappa
        0 weights all sets equally, and a large value comes close to selection. 1 suits the criteria on the
        scale of J: GMM-BIC, -AIC, -HQIC and CCIC. RMSC and FMSC have other scales, and FMSC's depends on the
        units of its target.
    """

    criterion: Any
    kappa: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "criterion", as_criterion(self.criterion))
        object.__setattr__(self, "kappa", positive("kappa", self.kappa, or_zero=True))
        last = self.criterion
        while isinstance(last, StrengthPretest | ValidThenRelevant):
            last = last.criterion if isinstance(last, StrengthPretest) else last.relevance
        if isinstance(last, Downward | Upward):
            raise InputError(
                f"Exponential weights need a score for each set, and {last.label} gives none. "
                "Use 'gmm_bic', 'gmm_aic' or 'gmm_hqic'."
            )

    @property
    def label(self) -> str:
        return f"exponential weights on {self.criterion.label} (kappa {self.kappa:g})"
