"""Procedures that put another step in front of a criterion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from gmmjax.choices.method import Method
from gmmjax.choices.sets import Sets
from gmmjax.choices.validation import one_of
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.criteria.lookup import as_criterion
from gmmjax.criteria.stock_yogo import TESTS, critical_value, stock_yogo
from gmmjax.engine.arrays import Array, namespace
from gmmjax.errors import InputError
from gmmjax.models.base import Names


@dataclass(frozen=True)
class Preceded(Criterion):
    """Base of the checks that stand in front of a criterion, and pass on whatever it needs."""

    criterion: Any

    @property
    def _question(self) -> str:
        return self.criterion._question

    @property
    def _after(self) -> Criterion | None:
        return self.criterion._after

    def _for(self, names: Names, sample_sizes: Sequence[Any]) -> Criterion:
        return replace(self, criterion=self.criterion._for(names, sample_sizes))

    def _method(self, method: Method, names: Names) -> Method:
        return self.criterion._method(method, names)

    def _sets(self, sets: Sets, names: Names) -> Sets:
        return self.criterion._sets(sets, names)

    def _screened(self, context: Context) -> Array | None:
        return self.criterion._screened(context)


@dataclass(frozen=True)
class StrengthPretest(Preceded):
    """Select only if the full set passes Stock and Yogo's test; otherwise keep every instrument.

    The statistic is the Cragg-Donald F, whose critical values assume homoskedastic errors.

    Parameters
    ----------
    criterion
        The criterion to apply when the instruments are strong.
    test, tolerance
        As for :func:`stock_yogo`.
    """

    criterion: Any = "rmsc"
    test: str = "size"
    tolerance: float = 0.10

    def __post_init__(self) -> None:
        object.__setattr__(self, "criterion", as_criterion(self.criterion))
        one_of("test", self.test, TESTS)

    @property
    def label(self) -> str:
        return f"{self.criterion.label} after a strength pretest"

    @property
    def _homoskedastic_parts(self) -> tuple[str, ...]:
        return ("the strength pretest", *self.criterion._homoskedastic_parts)

    def _ranking(self, context: Context) -> Criterion:
        self._check(context)
        return self.criterion._ranking(context)

    def _check(self, context: Context) -> None:
        """Raise if Stock and Yogo's table does not cover the model."""
        p = context.linear("The strength pretest").n_params
        stock_yogo(int(context.space.union.sum()), p, test=self.test, tolerance=self.tolerance)

    def _bind(self, context: Context) -> Rule:
        self._check(context)
        problem, p = context.problem, context.problem.n_params
        # An earlier stage may leave too few instruments for the table. NaN then counts as weak.
        table = [critical_value(k, p, self.test, self.tolerance) for k in range(problem.n_moments + 1)]
        statistic, critical = (
            context.full.cragg_donald,
            namespace(context.full).array(table)[context.full.size],
        )
        assert statistic is not None, "every linear model's record has it"
        weak = ~(statistic > critical)
        rule = self.criterion._bind(context)
        facts = {"weak": weak, "cragg_donald": statistic, "stock_yogo": critical}
        return rule._replace(use_full=weak, facts=(rule.facts or {}) | facts)


@dataclass(frozen=True)
class ValidThenRelevant(Criterion):
    """Find the valid moments first, then the relevant ones among them.

    Parameters
    ----------
    validity
        The criterion that searches all the candidate sets.
    relevance
        The criterion that then searches the subsets of the first one's winner.
    """

    validity: Any = "gmm_bic"
    relevance: Any = "rmsc"

    def __post_init__(self) -> None:
        for stage in ("validity", "relevance"):
            object.__setattr__(self, stage, as_criterion(getattr(self, stage)))
            if getattr(self, stage)._after is not None:
                raise InputError(f"{stage} must be a criterion of one stage, such as 'gmm_bic' or 'rmsc'.")

    @property
    def label(self) -> str:
        return f"{self.validity.label}, then {self.relevance.label}"

    @property
    def _homoskedastic_parts(self) -> tuple[str, ...]:
        return self.validity._homoskedastic_parts + self.relevance._homoskedastic_parts

    @property
    def _after(self) -> Criterion:
        return self.validity

    def _for(self, names: Names, sample_sizes: Sequence[Any]) -> Criterion:
        return replace(
            self,
            validity=self.validity._for(names, sample_sizes),
            relevance=self.relevance._for(names, sample_sizes),
        )

    def _method(self, method: Method, names: Names) -> Method:
        return self.relevance._method(self.validity._method(method, names), names)

    def _sets(self, sets: Sets, names: Names) -> Sets:
        return self.relevance._sets(self.validity._sets(sets, names), names)

    def _ranking(self, context: Context) -> Criterion:
        return self.relevance._ranking(context)

    def _bind(self, context: Context) -> Rule:
        return self.relevance._bind(context)
