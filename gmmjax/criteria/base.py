"""What a criterion is: a rule that is bound to one data set and then scores any block of fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gmmjax.choices.method import Method
from gmmjax.choices.sets import Sets
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.linear.dual.statistics import DualStatistics, refuse_shared_residual
from gmmjax.engine.linear.statistics import LinearStatistics
from gmmjax.engine.problem import Problem
from gmmjax.engine.records import SetFit, take_sets
from gmmjax.engine.subsets.shortlist import Scorer
from gmmjax.engine.subsets.space import Space
from gmmjax.errors import InputError
from gmmjax.models.base import Names


@dataclass(frozen=True)
class Context:
    """One data set as a criterion sees it. Its arrays are traced, or else NumPy's."""

    problem: Problem
    names: Names
    space: Space
    #: The moments that an earlier stage let through (k,); ``None`` for all.
    allowed: Array | None = None
    #: On the host, fits masks (k, N) in whatever way is fastest.
    fit_on_host: Callable[[Array], SetFit] | None = None

    @cached_property
    def full_mask(self) -> Array:
        """Every moment that some candidate set holds."""
        union = namespace(self.problem, self.allowed).asarray(self.space.union)
        return union if self.allowed is None else union & self.allowed

    @cached_property
    def full(self) -> SetFit:
        """The fit on ``full_mask``."""
        fit = self.fit_on_host or partial(self.problem.fit, width=self.problem.n_moments)
        return take_sets(fit(self.full_mask[:, None]), 0)

    @cached_property
    def narrowed(self) -> "Context":
        """On the host: the same subsets, with ``allowed`` made part of the space."""
        if self.allowed is None or self.space.listed is not None:
            return self
        return replace(self, space=self.space.within(np.asarray(self.allowed)), allowed=None)

    def require_same_controls(self) -> None:
        """Raise if the sets differ in their controls, for what takes the residual as common to them."""
        if isinstance(self.problem, DualStatistics):
            refuse_shared_residual()

    def linear(self, label: str) -> LinearStatistics:
        """The problem, for a criterion that needs it to be linear."""
        if not isinstance(self.problem, LinearStatistics):
            raise InputError(f"{label} is for linear models only. For other models use 'rmsc' or 'mrmsc'.")
        return self.problem


class Rule(NamedTuple):
    """A criterion bound to one data set. The eligible set with the lowest score wins."""

    scorer: Scorer
    #: ``(fits, usable) -> mask`` over the finalists, which then include the best set of every size.
    #: ``None`` makes every usable set eligible.
    eligible: Callable[[SetFit, Array], Array] | None = None
    #: True where the search is to be set aside in favour of ``Context.full``.
    use_full: Array | None = None
    #: Figures for the summary, and for a study to average: scalars by name.
    facts: dict[str, Array] | None = None
    #: The score to report, where the scorer's only puts the sets in order.
    reported: Callable[[SetFit], Array] | None = None
    #: Further columns of the ranking: ``fits -> {name: (N,)}``.
    columns: Callable[[SetFit], dict[str, Array]] | None = None


@dataclass(frozen=True)
class Criterion:
    """Base of the criteria."""

    @property
    def label(self) -> str:
        """The name used in summaries."""
        return type(self).__name__

    @property
    def _question(self) -> str:
        """``"validity"``, ``"relevance"``, ``"focus"``, ``"sensitivity"`` or ``""``: what a summary adds."""
        return ""

    @property
    def _after(self) -> "Criterion | None":
        """A criterion to run first; this one then chooses among the subsets of its winner."""
        return None

    @property
    def _homoskedastic_parts(self) -> tuple[str, ...]:
        """The names of its steps that assume homoskedastic errors, whatever the covariance."""
        return ()

    @property
    def _scores_cheaply(self) -> bool:
        """Whether a score takes a few operations on the set's record, rather than algebra on its moments."""
        return True

    def _tells_moments_apart(self, some_fits: Callable[[], SetFit]) -> bool:
        """Whether a score depends on which moments are where. It may need some fits to find out."""
        return not self._scores_cheaply

    @property
    def _most_enumerated(self) -> float:
        """Past this many sets the default search is local, if a score costs far more than a fit."""
        return np.inf

    def _for(self, names: Names, sample_sizes: Sequence[Any]) -> "Criterion":
        """The criterion with the user's functions of n worked out, so that they need not be traceable."""
        return self

    def _method(self, method: Method, names: Names) -> Method:
        """The user's method, checked, and adjusted if the criterion needs more of the problem."""
        return method

    def _sets(self, sets: Sets, names: Names) -> Sets:
        """The user's candidate sets, checked, and narrowed if the criterion needs that."""
        return sets

    def _screened(self, context: Context) -> Array | None:
        """The moments (k,) that its first stage may choose among, if it rules some out before searching."""
        return None

    def _ranking(self, context: Context) -> "Criterion":
        """The criterion that puts this stage's sets in order, without any step that stands in front of it."""
        return self

    def _bind(self, context: Context) -> Rule:
        """On the host the rule takes and gives NumPy arrays, so that a small search compiles nothing."""
        raise NotImplementedError
