"""One trace of a study's design, which shows its size and what the user's functions compute."""

from typing import Any, NamedTuple

import jax

from gmmjax.engine.runtime.traces import Arguments, Trace, shapes_of, trace_of
from gmmjax.engine.runtime.tuning import work_of
from gmmjax.models.base import Model, Names
from gmmjax.models.linear.model import LinearIV
from gmmjax.procedures.custom import Custom
from gmmjax.study.experiment import Experiment
from gmmjax.study.grid import GridPoint, Group
from gmmjax.study.kernel import seed_data


class Trial(NamedTuple):
    names: Names
    #: How many sets a replication fits, and roughly what that costs.
    n_sets: int
    work: float
    #: Whether the model has absorbed effects.
    absorbs: bool
    #: The draw's trace, and that of the drawn model's own function if it has one.
    draw: tuple[Trace, ...]
    truth: Trace
    #: The traces of the ``Custom`` procedures, by name.
    custom: dict[str, Trace]


def trial_of(experiment: Experiment, group: Group, data: tuple[Any, ...]) -> Trial:
    trials = []

    def design(seed: jax.Array, data: tuple[Any, ...], traced: GridPoint) -> Any:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        model = experiment.model(key, data, group.fixed | traced)
        truth = trace_of(
            lambda values: experiment.true_params(model, group.fixed | values), Arguments(traced)
        )
        own = [trace_of(function, Arguments(*given)) for function, given in model._function_calls()]
        custom = {
            name: trace_of(procedure._applied, Arguments(model))
            for name, procedure in experiment.procedures.items()
            if isinstance(procedure, Custom)
        }
        absorbs = model._n_absorbed > 0
        trials.append(Trial(model._names, *_size(experiment, model), absorbs, tuple(own), truth, custom))
        # A function may close over values of the draw, and its own trace does not say which.
        closed_over = [value for trace in (truth, *own, *custom.values()) for value in trace.tracers]
        return jax.tree.flatten(model), closed_over

    draw = trace_of(design, Arguments(*shapes_of((seed_data(0), data, group.first_point))))
    return trials[-1]._replace(draw=(draw, *trials[-1].draw))


def _size(experiment: Experiment, model: Model) -> tuple[int, float]:
    procedures = experiment.procedures.values()
    searches = {(request.method, request.space) for item in procedures for request in item._requests(model)}
    iterative = not isinstance(model, LinearIV) or any(method.iterates for method, _ in searches)
    work = work_of(len(procedures), len(model.moment_names), iterative) + sum(
        work_of(space.n_sets, space.width, iterative, swept=method.is_k_class and space.listed is None)
        for method, space in searches
    )
    return sum(space.n_sets for _, space in searches) + len(procedures), work
