"""Simulated intervals on one data set."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gmmjax.choices.validation import probability, resolve, seed_number
from gmmjax.criteria.base import Context
from gmmjax.criteria.focus.fmsc import FMSC
from gmmjax.criteria.focus.target import Target
from gmmjax.engine.arrays import Array, in_float64
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.devices import run_once
from gmmjax.errors import EstimationError, InputError, quoted
from gmmjax.inference.post_selection.limit_law import Law
from gmmjax.inference.post_selection.simulated import SIMULATED, SimulatedInterval
from gmmjax.inference.post_selection.worst_bias import extreme_quantiles
from gmmjax.models.base import Model, Names
from gmmjax.search.request import Request

#: The default number of draws is this over the number of sets, within bounds.
_DRAWS_TIMES_SETS, _FEWEST_DRAWS, _MOST_DRAWS = 320_000, 2_000, 10_000


@in_float64
def simulated_table(
    model: Model,
    request: Request,
    estimate: Array,
    interval: Any = "two_step",
    *,
    kappa: float | None = None,
    target: Any = None,
    level: float = 0.95,
    seed: int = 0,
) -> pd.DataFrame:
    """A row for each target. ``estimate`` holds the selected or averaged parameters, controls first."""
    names, criterion = model._names, request.criterion
    interval = resolve("simulated interval", interval, SimulatedInterval, SIMULATED)
    valid = interval._valid(criterion, request.space, names)
    if target is None:
        target = criterion.target if isinstance(criterion, FMSC) else names.params
    targets = tuple(map(Target, target if isinstance(target, list | tuple) else [target]))
    if not targets:
        raise InputError("target is empty. Name a parameter, or leave it out.")
    method = request.method
    if any(target.reads_controls(names) for target in targets):
        method = replace(method, keep_controls=True)
    level, seed = probability("level", level), seed_number(seed)
    draws = min(max(_DRAWS_TIMES_SETS // request.space.n_sets, _FEWEST_DRAWS), _MOST_DRAWS)
    search = _Search(interval._budget(level, draws)[2], fast_compile=interval.kind != "two_step")
    problem = model._problem(method)
    values, laws, units = run_once(
        _Laws(interval, request, names, targets, level, kappa, draws),
        problem.second_try() or problem,
        (np.asarray(estimate, float), np.int64(seed)),
    )
    below, above = run_once(search, laws).T * units
    if not np.isfinite([values, below, above]).all():
        listed = quoted(names.moments[i] for i in valid)
        raise EstimationError(
            f"No interval could be simulated. Check that the fit on {listed} alone works, and that the "
            "target has a finite gradient there that is not zero."
        )
    columns = {"estimate": values, "lower": values - above, "upper": values + below}
    return pd.DataFrame(columns, [target.label for target in targets])


@dataclass(frozen=True)
class _Laws:
    interval: SimulatedInterval
    request: Request
    names: Names
    targets: tuple[Target, ...]
    level: float
    kappa: float | None
    draws: int
    fast_compile = True

    def __call__(self, problem: Problem, task: tuple[Array, Array]) -> tuple[Array, Law, Array]:
        estimate, seed = task
        context, key = Context(problem, self.names, self.request.space), jax.random.key(seed)
        laws, units = self.interval._laws(
            context, self.request.criterion, self.targets, self.level, key, self.kappa, self.draws
        )
        return jnp.stack([target.value(self.names, estimate) for target in self.targets]), laws, units


@dataclass(frozen=True)
class _Search:
    """The search over tau. It is its own kernel, since only it runs long enough to be worth optimising."""

    rank: int
    fast_compile: bool

    def __call__(self, laws: Law, _: None) -> Array:
        return jax.lax.map(lambda law: extreme_quantiles(law, self.rank), laws)
