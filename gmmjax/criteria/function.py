"""A user's function as a criterion."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from gmmjax.choices.user_code import explained
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.engine.arrays import Array
from gmmjax.engine.records import SetFit, for_each_set
from gmmjax.engine.runtime.kernel_cache import call_user
from gmmjax.engine.subsets.shortlist import Scorer
from gmmjax.errors import InputError


@dataclass(frozen=True)
class FunctionCriterion(Criterion):
    """Scores a set by ``function(fit)``, where ``fit`` is its :class:`SetFit`."""

    function: Callable[[SetFit], Array]
    _user_functions = ("function",)

    _scores_cheaply = True

    @property
    def label(self) -> str:
        name = getattr(self.function, "__name__", "<lambda>")
        return "own criterion" if name == "<lambda>" else name

    def _bind(self, context: Context) -> Rule:
        return Rule(Scorer(for_each_set(self._score), irregular=True))

    def _score(self, fit: SetFit) -> Array:
        with explained("The criterion"):
            score = call_user(self.function, fit)
        if score is None or jnp.size(jnp.asarray(score)) != 1:
            got = "None" if score is None else f"shape {jnp.shape(jnp.asarray(score))}"
            raise InputError(
                f"The criterion must return one number for a set, lower being better, not {got}."
            )
        return jnp.asarray(score, fit.j_stat.dtype).reshape(())
