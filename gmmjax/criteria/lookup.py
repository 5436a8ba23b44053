"""From what a user may pass as a criterion to its object."""

from collections.abc import Callable
from typing import Any

from gmmjax.choices.validation import resolve
from gmmjax.criteria.base import Criterion
from gmmjax.criteria.cc_msc import CCMSC
from gmmjax.criteria.function import FunctionCriterion
from gmmjax.criteria.relevance import CCIC, MRMSC, RMSC, DonaldNewey
from gmmjax.criteria.validity import GMMAIC, GMMBIC, GMMHQIC, Downward, Upward
from gmmjax.errors import InputError

CRITERIA: dict[str, Callable[[], Criterion]] = {
    "rmsc": RMSC,
    "mrmsc": MRMSC,
    "ccic": CCIC,
    "donald_newey": DonaldNewey,
    "gmm_bic": GMMBIC,
    "gmm_aic": GMMAIC,
    "gmm_hqic": GMMHQIC,
    "downward": Downward,
    "upward": Upward,
    "cc_msc": CCMSC,
}


def as_criterion(value: Any) -> Criterion:
    if callable(value) and not isinstance(value, type):
        return FunctionCriterion(value)
    if isinstance(value, str) and value.lower() == "fmsc":
        raise InputError("FMSC needs a target and the valid moments. Pass FMSC(target, valid).")
    if isinstance(value, str) and value.lower() == "worst_case":
        raise InputError("WorstCase needs a target and bounds. Pass WorstCase(target, bounds).")
    return resolve("criterion", value, Criterion, CRITERIA)
