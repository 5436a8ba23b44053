"""Choose a set of moments."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from gmmjax.api.among_models import select_among
from gmmjax.choices.compute import Compute, as_compute
from gmmjax.choices.covariances import Covariance
from gmmjax.choices.estimators import Estimator
from gmmjax.choices.method import Method
from gmmjax.choices.sets import as_sets
from gmmjax.choices.validation import whole_number
from gmmjax.criteria.lookup import as_criterion
from gmmjax.engine.arrays import in_float64
from gmmjax.errors import InputError, quoted
from gmmjax.models.base import Model, as_model
from gmmjax.report.selection.criteria_comparison import CriteriaComparison
from gmmjax.report.selection.result import Selection
from gmmjax.search import host
from gmmjax.search.base import Job, Search
from gmmjax.search.lookup import as_search
from gmmjax.search.request import Request
from gmmjax.search.stages import Searched


def select(
    model: Model | Mapping[str, Model],
    criterion: Any,
    sets: Any = None,
    *,
    estimator: Estimator | str = "two_step",
    cov: Covariance | str = "robust",
    search: Search | str = "auto",
    top: int = 10,
    compute: Compute | None = None,
    progress: bool | None = None,
) -> Selection:
    """Choose the candidate set with the lowest score.

    Every set uses the same rows. A failed set cannot win. Ties go to the smaller set, then the earlier.

    Parameters
    ----------
    model
        A :class:`LinearIV`, :class:`DynamicPanel`, :class:`NonlinearIV` or :class:`MomentModel`. With a dict
        of models by name, a validity criterion chooses the model too, on the rows that all of them have.
    criterion
        ``"rmsc"``, ``"mrmsc"``, ``"ccic"``, ``"donald_newey"``, ``"gmm_bic"``, ``"gmm_aic"``, ``"gmm_hqic"``,
        ``"downward"`` or ``"upward"``; a criterion object; or a JAX function that scores a :class:`SetFit`.
    sets
        :class:`Subsets` (the default), :class:`Nested`, or a list of lists of names. A panel's default is
        :class:`Specifications`. Among models, it may be a dict with an entry for each.
    estimator, cov
        As for :func:`fit`.
    search
        ``"auto"`` takes the fastest way to a proof, and else the best set that it can find. ``"exhaustive"``,
        ``"pruned"`` or ``"local"``, or their objects, choose the way. See the result's ``proven``.
    top
        How many sets the ranking keeps.
    compute
        Precision, memory and devices.
    progress
        Whether to show a progress bar. By default it appears in a terminal or a notebook, on long work.

    Examples
    --------
    >>> import gmmjax as gj
    >>> formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    >>> model = gj.LinearIV.from_formula(formula, gj.load_data("mroz"))
    >>> gj.select(model, "gmm_bic").selected
    ('motheduc', 'fatheduc', 'huseduc')
    """
    if isinstance(criterion, list | tuple | Mapping):
        raise InputError("select takes one criterion. For several, use compare_criteria.")
    method = Method.of(estimator, cov)

    def within(model: Model, criterion: Any, sets: Any) -> Selection:
        return _selections(model, [criterion], sets, method, search, top, compute, progress)[0]

    if not isinstance(model, Mapping):
        return within(model, criterion, sets)
    if not model:
        raise InputError("The dict of models is empty. Give at least one, as in {'AR(1)': model}.")
    if isinstance(sets, Mapping) and sets.keys() != model.keys():
        raise InputError(f"sets must have an entry for each model: {quoted(model)}.")
    each = {str(name): as_sets(sets[name] if isinstance(sets, Mapping) else sets) for name in model}
    models = {str(name): value for name, value in model.items()}
    return select_among(models, as_criterion(criterion), each, whole_number("top", top), within)


def compare_criteria(
    model: Model,
    criteria: Any,
    sets: Any = None,
    *,
    estimator: Estimator | str = "two_step",
    cov: Covariance | str = "robust",
    search: Search | str = "auto",
    top: int = 10,
    compute: Compute | None = None,
    progress: bool | None = None,
) -> CriteriaComparison:
    """Select by several criteria. An exhaustive search serves them all in one pass.

    ``criteria`` is a list, or a dict by name. In a list a string is its own name, and an object goes by its
    label. The other arguments are those of :func:`select`.
    """
    if not isinstance(criteria, Mapping):
        listed = (
            list(criteria) if isinstance(criteria, Iterable) and not isinstance(criteria, str) else [criteria]
        )
        criteria = {item if isinstance(item, str) else as_criterion(item).label: item for item in listed}
        if len(criteria) < len(listed):
            raise InputError("Two of the criteria have the same name. Pass a dict that names each one.")
    if not criteria:
        raise InputError("criteria is empty. Give at least one, such as ['rmsc', 'gmm_bic'].")
    method = Method.of(estimator, cov)
    selections = _selections(model, list(criteria.values()), sets, method, search, top, compute, progress)
    return CriteriaComparison(dict(zip(map(str, criteria), selections, strict=True)))


@in_float64
def _selections(
    model: Model,
    values: Sequence[Any],
    sets: Any,
    method: Method,
    search: Search | str,
    top: int,
    compute: Compute | None,
    progress: bool | None,
) -> list[Selection]:
    model, sets, top = as_model(model), as_sets(sets), whole_number("top", top)
    criteria = [as_criterion(value) for value in values]
    requests = [Request.of(criterion, sets, method, model, as_search(search)) for criterion in criteria]
    job = Job(top, as_compute(compute), progress)
    return [
        Selection._of(model, criterion, request, found, top, partial(_by_size, model, request, job))
        for criterion, request, found in zip(
            criteria, requests, host.search(model, requests, job), strict=True
        )
    ]


@in_float64
def _by_size(model: Model, request: Request, job: Job) -> Searched:
    return host.search(model, [request], job._replace(by_size=True))[0]
