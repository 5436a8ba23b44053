"""A screen that keeps irrelevant instruments out of a search for the valid ones."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmmjax.choices.validation import positive
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.criteria.combined import Preceded
from gmmjax.criteria.lookup import as_criterion
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.linear.dual.statistics import DualStatistics
from gmmjax.engine.subsets.space import mask_of
from gmmjax.errors import EstimationError, InputError, Option, quoted


@dataclass(frozen=True)
class FirstStageScreen(Preceded):
    """Select among the instruments with a clear first stage, and keep the others as controls.

    An instrument that moves no regressor agrees with every estimate, so it would swell any group of
    instruments, valid or not. It needs a model with ``left_out="controls"``.

    Parameters
    ----------
    criterion
        The criterion that then chooses.
    threshold
        The least ``|t|`` in the first stage on all the instruments, under the selection's covariance. By
        default it is sqrt(2.01 ln k) for k instruments. One regressor's first stage is enough, and one
        instrument for its whole block. Those in ``Subsets(keep=...)`` always pass.
    """

    criterion: Any = "gmm_bic"
    threshold: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "criterion", as_criterion(self.criterion))
        if self.threshold is not None:
            positive("threshold", self.threshold, or_zero=True)

    @property
    def label(self) -> str:
        return f"{self.criterion.label} after a first-stage screen"

    @property
    def _homoskedastic_parts(self) -> tuple[str, ...]:
        return self.criterion._homoskedastic_parts

    @property
    def _after(self) -> Criterion | None:
        return self.criterion._after and replace(self, criterion=self.criterion._after)

    def _ranking(self, context: Context) -> Criterion:
        return self.criterion._ranking(context)

    def _screened(self, context: Context) -> Array:
        space = context.space
        passed = _dual(context).first_stage_clears(self._threshold(space.n_moments))
        if space.listed is None:
            xp = namespace(passed)
            members = np.array([mask_of(unit, space.n_moments) for unit in space.units], bool)
            taken = xp.any(members.reshape(-1, space.n_moments) & passed, axis=1)
            passed = space.unit_masks(taken[:, None])[:, 0]
        if isinstance(passed, np.ndarray):
            self._require_a_set(context, passed)
        return passed

    def _threshold(self, k: int) -> float:
        return math.sqrt(2.01 * math.log(k)) if self.threshold is None else self.threshold

    def _require_a_set(self, context: Context, passed: np.ndarray) -> None:
        space = context.space
        if (
            any(passed[list(own)].all() for own in space.listed)
            if space.listed
            else space.within(passed).counts
        ):
            return
        raise EstimationError(
            f"No candidate set is left: {quoted(context.names.of_mask(passed)) or 'no instrument'} passed "
            f"the first-stage screen, at |t| = {self._threshold(space.n_moments):.3g}. The instruments may "
            "be weak. Lower the threshold, or select without the screen."
        )

    def _bind(self, context: Context) -> Rule:
        _dual(context)
        rule = self.criterion._bind(context)
        if self._after is not None:
            return rule
        # Numbers, since a study would take truth values for measures.
        screened_out = 1.0 * (context.space.union & ~context.full_mask)
        facts = {"screened_out": screened_out, "least_t": np.array(self._threshold(len(screened_out)))}
        return rule._replace(facts=(rule.facts or {}) | facts)


def _dual(context: Context) -> DualStatistics:
    if not isinstance(context.problem, DualStatistics):
        raise InputError(
            "The first-stage screen keeps what it screens out as controls, so it needs a linear model with ",
            Option("left_out", "controls"),
            ".",
        )
    return context.problem
