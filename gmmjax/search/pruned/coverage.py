"""Which criteria and methods have a bound, and how each one's score follows from the bounded statistic.

Only what is named here is pruned. Anything new is refused until someone has shown that a bound holds for it.
"""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from gmmjax.choices.estimators import CUE, LIML, Iterated, OneStep, TwoSLS, TwoStep
from gmmjax.choices.method import Method
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.criteria.relevance import CCIC, MRMSC, RMSC, DonaldNewey
from gmmjax.criteria.validity import Validity
from gmmjax.engine.linear.dual.problem import DualProblem
from gmmjax.engine.linear.weighted import LinearProblem
from gmmjax.engine.records import SetFit, map_sets
from gmmjax.errors import Message, Option
from gmmjax.search.pruned.bounds.base import Bound, CrossProducts
from gmmjax.search.pruned.bounds.direct_effects import Ceiling, direct_effects_obstacle, on_reduced_form
from gmmjax.search.pruned.bounds.relevance import (
    HomoskedasticEntropyBound,
    UnexplainedBound,
    WeightedEntropyBound,
)
from gmmjax.search.pruned.bounds.validity import JBound
from gmmjax.search.pruned.bounds.weight import Weight
from gmmjax.search.pruned.leaders import ScoreOf

#: The bounds on S take the eigenvalues of a matrix whose side is the moments times the columns of [X y].
_MOST_SIDE = 4096


def obstacle(criterion: Criterion, context: Context) -> str | None:
    """Why no bound holds, as a clause; ``None`` if one does."""
    problem, label = context.problem, criterion.label
    if not isinstance(problem, LinearProblem):
        return "only linear models have a bound"
    if type(problem) is DualProblem:
        reason = (
            direct_effects_obstacle(problem) if isinstance(criterion, Validity) else f"{label} has no bound"
        )
        if reason:
            return Message(reason, " with ", Option("left_out", "controls"))
    elif type(problem) is not LinearProblem:
        return "this kind of linear model has no bound"
    if type(criterion) in (CCIC, DonaldNewey):
        # Their scores rest on the first stage alone.
        return None
    is_entropy = type(criterion) in (RMSC, MRMSC)
    if not is_entropy and not isinstance(criterion, Validity):
        return f"{label} has no bound"
    method, estimator = problem.method, type(problem.method.estimator)
    if estimator not in (TwoSLS, OneStep, TwoStep, *(LIML, Iterated, CUE) * method.is_k_class):
        return f"{label} has no bound under {method.estimator.label} with this covariance and first weight"
    if not method.is_k_class and len(problem.zz) * len(problem.ww) > _MOST_SIDE:
        return "the model has too many moments and parameters for a bound on its weight"
    return _entropy_obstacle(criterion, problem.method, problem.n_retained) if is_entropy else None


def _entropy_obstacle(criterion: Criterion, method: Method, n_retained: int) -> str | None:
    label = criterion.label
    options = {field.name for field in fields(criterion) if getattr(criterion, field.name) != field.default}
    if options - {"penalty", "alpha"}:
        return f"{label} has a bound only for all the parameters together"
    if method.fuller:
        return f"{label} has no bound under Fuller's estimator"
    if method.cov_form not in ("weight", *("final", "sandwich") * method.is_k_class):
        return f"{label} has no bound for the {method.cov_form!r} form of the variance"
    return f"{label} has no bound when the controls are not partialled out" if n_retained else None


def bound_for(
    criterion: Criterion, problem: LinearProblem, rule: Rule, best: SetFit
) -> tuple[Bound, ScoreOf]:
    """``best`` is the fit of one good set, as a block of one."""
    # A score that read any other field would come out as NaN, which closes no node.
    blank = map_sets(lambda values: np.full(values.shape, np.nan), best)

    def score_from(fill: Callable[[SetFit, np.ndarray], SetFit]) -> ScoreOf:
        def score_of(statistic: np.ndarray, size: np.ndarray) -> np.ndarray:
            fits = fill(replace(blank, size=size, status=np.zeros_like(size)), statistic)
            scores = np.asarray(rule.scorer.scores(fits))
            return scores if rule.scorer.log_weight is None else np.where(statistic > 0, scores, -np.inf)

        return score_of

    def with_j(fits: SetFit, j: np.ndarray) -> SetFit:
        return replace(fits, j_stat=j, _j_chi2=problem.law.chi2_scale(j, fits.size - p))

    p, is_2sls, reference = (
        problem.n_params,
        not problem.method.uses_liml_root,
        np.asarray(best.included)[:, 0],
    )
    if isinstance(problem, DualProblem):
        sargan, ceiling = (
            JBound(CrossProducts(on_reduced_form(problem)), None, reference, is_2sls),
            Ceiling.of(problem),
        )
        return sargan, score_from(lambda fits, floor: with_j(fits, ceiling.least_j(floor)))
    products = CrossProducts(problem)
    if isinstance(criterion, CCIC):
        return UnexplainedBound(products, np.eye(p)), score_from(
            lambda fits, u: replace(fits, _unexplained=u)
        )
    if isinstance(criterion, DonaldNewey):
        scale = np.asarray(problem.x_scale)
        total = (products.ww[:p, :p] * np.outer(scale, scale))[..., None]
        bound = UnexplainedBound(products, _loadings(rule, blank, scale))
        return bound, score_from(lambda fits, share: replace(fits, explained=total * (1 - share)))
    weight = None if problem.method.is_k_class else Weight.of(problem)
    if isinstance(criterion, Validity):
        return JBound(products, weight, reference, is_2sls), score_from(with_j)
    entropy = (
        WeightedEntropyBound(products, weight) if weight else HomoskedasticEntropyBound(products, is_2sls)
    )
    # The homoskedastic bound knows the mean squared residual, and not what absorbed effects cost.
    factor = 1 if weight else problem.s_scale**p
    return entropy, score_from(lambda fits, det: replace(fits, _det=factor * det))


def _loadings(rule: Rule, blank: SetFit, scale: np.ndarray) -> np.ndarray:
    """The one combination of the regressors (1, p) whose first-stage error Donald and Newey's score counts.

    The score falls by ``l' explained l``, so each entry of ``explained`` in turn reveals one of ``l l'``.
    """
    p = len(scale)
    entries = np.eye(p * p, p * p + 1).reshape(p, p, -1) * np.outer(scale, scale)[..., None]
    terms = np.asarray(rule.scorer.fit_term(replace(blank, explained=entries)))
    square = np.nan_to_num(terms[-1] - terms[:-1]).reshape(p, p)
    return np.linalg.eigh(square + square.T)[1][:, -1:].T
