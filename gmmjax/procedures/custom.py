"""A user's own estimator as a procedure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from gmmjax.choices.user_code import explained
from gmmjax.engine.arrays import Array
from gmmjax.engine.records import Status, first_failure
from gmmjax.errors import InputError, counted
from gmmjax.models.base import Model
from gmmjax.procedures.base import Outcome, Procedure, Workspace


@dataclass(frozen=True)
class Custom(Procedure):
    """A study's procedure that applies your own JAX function to each drawn model.

    Parameters
    ----------
    function
        Takes the model, and returns the p estimates without controls; or those and a dict of further
        measures, each a number or p numbers. An estimate that is not finite counts as a failure.
    """

    function: Callable[[Any], Any]
    _user_functions = ("function",)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Custom takes a function of the model, not {self.function!r}.")

    def _applied(self, model: Model) -> Any:
        # Not by ``call_user``: the model may close over values of the draw, so a study's trial traces this.
        with explained("The procedure's function"):
            return self.function(model)

    def _run(self, work: Workspace) -> Outcome:
        result = self._applied(work.model)
        has_measures = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)
        estimates, given = result if has_measures else (result, {})
        p = len(work.model._names.params)
        try:
            params = jnp.asarray(estimates, float).ravel()
            measures: dict[str, Array] = {str(name): jnp.asarray(value) for name, value in given.items()}
        except (TypeError, ValueError):
            raise InputError(
                "The procedure's function must return an array of estimates, or that and a dict of numbers, "
                f"not {type(result).__name__}."
            ) from None
        if len(params) != p or any(value.shape not in ((), (p,)) for value in measures.values()):
            raise InputError(
                f"The procedure's function must return {counted(p, 'estimate')}, one for each parameter "
                f"but the controls (it gave {len(params)}), and each of its measures must have shape () or "
                f"({p},)."
            )
        status = first_failure((jnp.isfinite(params).all(), Status.NONFINITE))
        return Outcome(params, work.truth, status, measures=measures)
