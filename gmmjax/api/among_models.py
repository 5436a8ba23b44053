"""Choose a model and its moments together."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from gmmjax.choices.sets import Listed, Sets
from gmmjax.criteria.base import Criterion
from gmmjax.criteria.function import FunctionCriterion
from gmmjax.criteria.validity import Downward, Upward, Validity
from gmmjax.errors import EstimationError, InputError
from gmmjax.inference.resampling.common_rows import on_common_rows
from gmmjax.models.base import Model, as_model
from gmmjax.report.among_models import among, below_first_rejection, side_by_side
from gmmjax.report.selection.result import Selection

#: Selects within one model.
Selector = Callable[[Model, Criterion, Sets], Selection]


def select_among(
    given: Mapping[str, Model], criterion: Criterion, sets: Mapping[str, Sets], top: int, within: Selector
) -> Selection:
    """A validity criterion chooses the model. A second stage then searches the winner's moments alone."""
    first = criterion._after or criterion
    if not isinstance(first, Validity | FunctionCriterion):
        raise InputError(
            f"{first.label} cannot compare models: its scores depend on the parameters. Use 'gmm_bic' or "
            "another of Andrews' criteria, or ValidThenRelevant."
        )
    models, note = on_common_rows({name: as_model(model) for name, model in given.items()})

    def selected(name: str, criterion: Criterion, sets: Sets) -> Selection:
        try:
            return within(models[name], criterion, sets)
        except (InputError, EstimationError) as error:
            raise type(error)(f"In the model {name!r}: ", error) from None

    # One model's rejection does not stop upward testing while another model passes.
    is_upward = isinstance(first, Upward)
    each = Downward(first.level) if isinstance(first, Upward) else first
    selections = {name: selected(name, each, sets[name]) for name in models}
    ranking = side_by_side(selections, by_size=is_upward)
    ranking = (below_first_rejection(ranking) if is_upward else ranking)[:top].reset_index(drop=True)
    name, moments = ranking["model"][0], ranking["moments"][0]
    winner = selections[name]
    if is_upward and criterion is not first:
        raise InputError(
            "Among models, upward testing takes no second stage. Use 'downward' or 'gmm_bic' first."
        )
    if is_upward:
        winner = selected(name, first, Listed((moments,)))
    elif criterion is not first:
        winner = selected(name, criterion, sets[name])
        chosen = f"{first.label} chose the model; the ranking is of its sets."
        result = among(winner, name, selections, side_by_side({name: winner}), f"{note} {chosen}".strip())
        return replace(result, proven=result.proven and winner.proven, bound=winner.bound)
    return among(winner, name, selections, ranking, note)
