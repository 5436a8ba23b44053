"""A user's function as a criterion."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.choices.user_code import explained
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.records import SetFit, for_each_set, take_sets
from gmmjax.engine.runtime.contents import identity
from gmmjax.engine.runtime.devices import run_once
from gmmjax.engine.runtime.kernel_cache import call_user
from gmmjax.engine.runtime.memo import once_in_this_call
from gmmjax.engine.subsets.shortlist import Scorer
from gmmjax.errors import InputError

#: On the host the function is compiled for blocks of these many sets alone.
_SHORT_BLOCK, _LONG_BLOCK = 256, 4096


@dataclass(frozen=True)
class FunctionCriterion(Criterion):
    """Scores a set by ``function(fit)``, where ``fit`` is its :class:`SetFit`."""

    function: Callable[[SetFit], Array]
    _user_functions = ("function",)

    @property
    def label(self) -> str:
        name = getattr(self.function, "__name__", "<lambda>")
        return "own criterion" if name == "<lambda>" else name

    def _tells_moments_apart(self, some_fits: Callable[[], SetFit]) -> bool:
        fit = take_sets(some_fits(), 0)
        # The function may branch on the kind of model.
        key = ("reads included", identity(self.function), jax.tree.structure(fit))
        return once_in_this_call(key, lambda: _may_read_included(self.function, fit))

    def _bind(self, context: Context) -> Rule:
        return Rule(Scorer(self._scores, irregular=True))

    def _scores(self, fits: SetFit) -> Array:
        if namespace(fits) is jnp:
            return for_each_set(self._score)(fits)
        # Without the masks, one kernel serves any number of moments.
        read = fits if self._tells_moments_apart(lambda: fits) else replace(fits, included=fits.included[:0])
        count = len(fits.size)
        length = _SHORT_BLOCK if count < _LONG_BLOCK else _LONG_BLOCK
        blocks = np.minimum(np.arange(count + -count % length), count - 1).reshape(-1, length)
        return np.concatenate([run_once(_Scores(self), take_sets(read, block)) for block in blocks])[:count]

    def _score(self, fit: SetFit) -> Array:
        with explained("The criterion"):
            score = call_user(self.function, fit)
        if score is None or jnp.size(jnp.asarray(score)) != 1:
            got = "None" if score is None else f"shape {jnp.shape(jnp.asarray(score))}"
            raise InputError(
                f"The criterion must return one number for a set, lower being better, not {got}."
            )
        return jnp.asarray(score, fit.j_stat.dtype).reshape(())


@dataclass(frozen=True)
class _Scores:
    criterion: FunctionCriterion
    fast_compile = True

    def __call__(self, fits: SetFit, task: None) -> Array:
        return self.criterion._scores(fits)


def _may_read_included(function: Callable[[SetFit], Array], fit: SetFit) -> bool:
    """Try the function on a record that notes any use of that field, and withholds it."""
    uses = []

    class Watched(SetFit):
        def __getattribute__(self, name: str) -> Any:
            if name in ("included", "__dict__"):
                uses.append(name)
                raise AttributeError(name)
            return super().__getattribute__(name)

    with suppress(Exception):  # A fault of the function's own is reported when it is compiled.
        jax.eval_shape(lambda fit: function(Watched(**vars(fit))), fit)
        return bool(uses)
    return True
