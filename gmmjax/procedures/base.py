"""What a study or a bootstrap applies to each data set."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import jax

from gmmjax.choices.method import Method
from gmmjax.criteria.base import Context
from gmmjax.engine.arrays import Array
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.errors import InputError
from gmmjax.models.base import Model
from gmmjax.search.in_study import choose
from gmmjax.search.judge import Choice
from gmmjax.search.request import Request, by_pass


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Outcome:
    """What one procedure gave on one data set: what a study's ``measures`` function receives.

    Attributes
    ----------
    params
        The estimates, shape (p,), without controls.
    truth
        Their true values, shape (p,); ``None`` if the study was given none.
    status
        A :class:`Status`. Unless it is ``OK`` the replication counts as a failure.
    std_errors
        Shape (p,), or ``None``.
    included
        The moments used, shape (k,), or ``None``.
    measures
        Further figures by name, each of shape () or (p,). A study reports the median of those named
        ``width`` or ``..._width``, and the mean of the others.
    """

    params: Array
    truth: Array | None
    status: Array
    std_errors: Array | None = None
    included: Array | None = None
    measures: dict[str, Array] = field(default_factory=dict)


class Workspace:
    """One traced data set, and the work that its procedures share."""

    def __init__(
        self,
        model: Model,
        procedures: Iterable["Procedure"],
        tuning: Tuning,
        key: Array,
        truth: Array | None = None,
    ) -> None:
        self.model, self.tuning = model, tuning
        #: For a procedure's own draws; the same for every procedure, and apart from the data's.
        self.key = key
        #: The true parameters (p,), without controls, or ``None``.
        self.truth = truth
        self._requests = [request for procedure in procedures for request in procedure._requests(model)]
        self._problems: dict[Method, Problem] = {}
        self._choices: dict[Request, Choice] = {}
        self._results: dict[Any, Any] = {}

    def once(self, key: Any, compute: Callable[[], Any]) -> Any:
        """``compute()``, shared by the procedures that ask with an equal key."""
        if key not in self._results:
            self._results[key] = compute()
        return self._results[key]

    def problem(self, method: Method) -> Problem:
        method = self.model._meaning(method)
        if method not in self._problems:
            problem = self.model._problem(method)
            self._problems[method] = problem.second_try() or problem
        return self._problems[method]

    def context(self, request: Request) -> Context:
        return Context(self.problem(request.method), self.model._names, request.space)

    def choice(self, request: Request) -> Choice:
        """The winner. Every request with this method and space is settled in the same pass."""
        if request not in self._choices:
            alike = by_pass(other for other in [request, *self._requests] if other not in self._choices)[0]
            criteria = [other.criterion for other in alike]
            choices = choose(criteria, self.context(request), request.search, self.tuning)
            self._choices.update(zip(alike, choices, strict=True))
        return self._choices[request]


@dataclass(frozen=True)
class Procedure:
    """Base of the procedures."""

    def _requests(self, model: Model) -> list[Request]:
        """The searches that ``_run`` will ask for, so that procedures can share a pass over the sets."""
        return []

    def _run(self, work: Workspace) -> Outcome:
        raise NotImplementedError

    def _for_resamples(self, model: Model) -> "Procedure":
        """Without what a stability report does not show, or what needs a resample's size in advance."""
        return self

    def _settle(self, **converters: Callable[[Any], Any]) -> None:
        """Replace fields by their checked objects, so that a mistake shows where the procedure is made."""
        for name, convert in converters.items():
            object.__setattr__(self, name, convert(getattr(self, name)))


def in_large_samples(estimator: Any) -> Any:
    """The estimator without its small-sample scaling."""
    return replace(estimator, small_sample=False) if getattr(estimator, "small_sample", False) else estimator


def as_procedure(value: Any) -> Procedure:
    if isinstance(value, type) and issubclass(value, Procedure):
        raise InputError(f"The procedure is the class {value.__name__}. Call it: {value.__name__}(...).")
    if not isinstance(value, Procedure):
        what = repr(value) if isinstance(value, str) else f"A {type(value).__name__}"
        raise InputError(
            f"{what} is not a procedure. Use Estimate(), Select(criterion), Average(weights), "
            "SplitSample(criterion) or Custom(function); give several as a dict by name."
        )
    return value
