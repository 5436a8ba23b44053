"""One replication at one grid point: draw a model, and apply every procedure to it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.choices.user_code import explained
from gmmjax.engine.arrays import Array, cast_floats, is_traced
from gmmjax.engine.records import Status
from gmmjax.engine.runtime.contents import UNREAD
from gmmjax.engine.runtime.kernel_cache import call_user
from gmmjax.engine.runtime.tuning import Tuning
from gmmjax.errors import InputError, quoted
from gmmjax.models.base import Model
from gmmjax.procedures.base import Outcome, Procedure, Workspace
from gmmjax.study.grid import RESERVED, GridPoint, named_by

#: Results by ``(procedure, field)``. A field is one of ``FIELDS``, or the name of a measure.
Columns = dict[tuple[str, str], np.ndarray]
TracedColumns = dict[tuple[str, str], Array]
FIELDS = ("estimate", "std_error", "status", "included", "truth")
_STANDARD_MEASURES = ("mean", "median", "mean_bias", "median_bias", "rmse", "iqr", "failures")
#: No replication has this number, so the procedures' draws are independent of the data's.
_PROCEDURE_STREAM = 2**32 - 1


@dataclass(frozen=True, eq=False)
class Experiment:
    """What a study repeats. A kernel is keyed on the traces of the draw and the truth, from its trial."""

    draw: Callable[..., Model] = field(metadata=UNREAD)
    procedures: dict[str, Procedure]
    truth: Any = field(default=None, metadata=UNREAD)
    measures: Callable[[dict[str, Outcome]], Mapping[str, Array]] | None = None
    precision: str = "float64"
    _user_functions = ("measures",)

    def model(self, key: Array, data: tuple[Any, ...], point: GridPoint) -> Model:
        """``data`` are arguments that ``draw`` takes after the key."""
        single = self.precision == "float32"
        if single:
            point = {
                name: cast_floats(v, jnp.float32) if isinstance(v, jax.Array) else v
                for name, v in point.items()
            }
        with explained("The draw function"), jax.enable_x64(not single):
            model = self.draw(key, *data, **point)
        if not isinstance(model, Model):
            raise InputError(
                "The draw function must return a model, such as gmmjax.LinearIV(y, x, z), not "
                f"{type(model).__name__}."
            )
        return cast_floats(model, jnp.float64)

    def true_params(self, model: Model, point: GridPoint) -> Array | None:
        """Shape (p,), without controls; or ``None``."""
        with explained("The truth function"):
            truth = self.truth(**named_by(self.truth, point)) if callable(self.truth) else self.truth
        if truth is None:
            return None
        names = model._names.params
        if isinstance(truth, Mapping) or hasattr(truth, "to_dict"):
            truth = _entries(truth)
            if missing := [name for name in names if name not in truth]:
                raise InputError(
                    f"truth has no value for {quoted(missing)}. The parameters are {quoted(names)}."
                )
            truth = [truth[name] for name in names]
        try:
            values = jnp.asarray(truth, float).ravel()
        except (TypeError, ValueError):
            raise InputError(
                f"truth must be numbers, a dict of them, or a function of the grid, not {truth!r}."
            ) from None
        if len(values) not in (1, len(names), len(model.param_names)):
            raise InputError(f"truth has {len(values)} values. Give one for each of {quoted(names)}.")
        if not is_traced(truth) and not np.isfinite(np.asarray(truth, float)).all():
            raise InputError(f"truth must be finite, not {truth!r}. Leave it out if it is unknown.")
        return jnp.broadcast_to(values[-len(names) :], len(names))

    def replicate(
        self, seed: Array, number: Array, data: tuple[Any, ...], point: GridPoint, tuning: Tuning
    ) -> TracedColumns:
        model = self.model(jax.random.fold_in(seed, number), data, point)
        own_key = jax.random.fold_in(jax.random.fold_in(seed, _PROCEDURE_STREAM), number)
        work = Workspace(model, self.procedures.values(), tuning, own_key, self.true_params(model, point))
        outcomes = {name: procedure._run(work) for name, procedure in self.procedures.items()}
        if self.measures is not None:
            return self._own_measures(outcomes)
        for outcome in outcomes.values():
            _check_names(outcome.measures, {*FIELDS, *RESERVED, "point", *point, *_STANDARD_MEASURES})
        return {
            (name, column): value
            for name, outcome in outcomes.items()
            for column, value in _fields(outcome).items()
        }

    def _own_measures(self, outcomes: dict[str, Outcome]) -> TracedColumns:
        """NaN wherever a procedure failed, so that the measures all rest on the same replications."""
        assert self.measures is not None
        with explained("The measures function"):
            values = call_user(self.measures, outcomes)
        if not isinstance(values, Mapping) or not values or any(np.shape(value) for value in values.values()):
            raise InputError("The measures function must return a dict with one number for each name.")
        _check_names(values, {"failures"})
        worked = jnp.stack([_status(outcome) == Status.OK for outcome in outcomes.values()]).all()
        return {
            ("", str(name)): jnp.where(worked, jnp.asarray(value, float), jnp.nan)
            for name, value in values.items()
        }


def _entries(truth: Any) -> dict[str, Any]:
    """An array ``beta`` also stands for ``beta[0]``, ``beta[1]`` and so on, as in a model's ``start``."""
    entries = {str(name): value for name, value in truth.items()}
    for name, value in list(entries.items()):
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        entries |= {f"{name}[{','.join(map(str, at))}]": array[at] for at in np.ndindex(array.shape) if at}
    return entries


def _check_names(measures: Mapping[str, Any], taken: set[str]) -> None:
    if clashes := measures.keys() & taken:
        raise InputError(
            f"A measure cannot be named {quoted(sorted(clashes))}: the results or the grid use that name. "
            "Rename it."
        )


def _status(outcome: Outcome) -> Array:
    broken = (outcome.status == Status.OK) & ~jnp.isfinite(outcome.params).all()
    return jnp.where(broken, Status.NONFINITE, outcome.status).astype(jnp.int8)


def _fields(outcome: Outcome) -> dict[str, Array]:
    values = (outcome.params, outcome.std_errors, _status(outcome), outcome.included, outcome.truth)
    return {
        name: value for name, value in zip(FIELDS, values, strict=True) if value is not None
    } | outcome.measures
