"""The scalar that a user cares about: a parameter, or a function of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmmjax.choices.user_code import explained
from gmmjax.engine.arrays import Array, namespace
from gmmjax.engine.problem import Problem
from gmmjax.engine.runtime.devices import run_once
from gmmjax.engine.runtime.kernel_cache import call_user
from gmmjax.errors import InputError, unknown_name
from gmmjax.models.base import Names


@dataclass(frozen=True)
class Target:
    """A parameter's name, or a JAX function of the parameters."""

    given: str | Callable[[Any], Any]
    _user_functions = ("given",)

    def __post_init__(self) -> None:
        if not isinstance(self.given, str) and not callable(self.given):
            raise InputError(
                f"The target must be one parameter's name or a function of them all, not {self.given!r}."
            )

    @property
    def label(self) -> str:
        name = self.given if isinstance(self.given, str) else getattr(self.given, "__name__", "<lambda>")
        return "target" if name == "<lambda>" else name

    def value(self, names: Names, coefficients: Array) -> Array:
        """``coefficients`` are in the order of the model's ``param_names``."""
        known = names.controls + names.params
        if isinstance(self.given, str):
            if self.given not in known:
                raise unknown_name("target", self.given, known)
            return coefficients[known.index(self.given)]
        try:
            with explained("The target"):
                value = names.apply(partial(call_user, self.given), coefficients)
        except KeyError as error:
            raise unknown_name("parameter in the target", error.args[0], known) from error
        if len(leaves := jax.tree.leaves(value)) != 1 or jnp.size(leaves[0]) != 1:
            raise InputError("The target must return one number. Make a separate call for each target.")
        return jnp.asarray(leaves[0], coefficients[0].dtype).reshape(())

    def gradient(self, names: Names, problem: Problem, theta: Array) -> Array:
        """In the problem's own coordinates."""
        coefficients, slopes = problem.coefficients(theta), problem.coefficient_slopes()
        if isinstance(self.given, str):
            return self.value(names, slopes)
        kernel = _Gradient(self, Names((), names.params, names.controls, structure=names.structure))
        return (
            run_once(kernel, coefficients, slopes)
            if namespace(coefficients) is np
            else kernel(coefficients, slopes)
        )

    def error(self, names: Names, params: Array, truth: Array | None) -> Array | None:
        """The estimate less the truth, given both without controls; ``None`` if that is not enough."""
        if truth is None or self.reads_controls(names):
            return None
        estimate, true = (self.value(names, jnp.pad(v, (len(names.controls), 0))) for v in (params, truth))
        return estimate - true

    def reads_controls(self, names: Names) -> bool:
        """Whether the controls must stay in the problem, which slows every fit. Also checks the target."""
        m = len(names.controls)
        entries = [jnp.zeros(())] * (m + len(names.params))
        jaxpr = jax.make_jaxpr(lambda entries: self.value(names, entries if m else jnp.stack(entries)))(
            entries
        )
        read = [*jaxpr.jaxpr.outvars, *(var for equation in jaxpr.eqns for var in equation.invars)]
        return not set(map(id, read)).isdisjoint(map(id, jaxpr.jaxpr.invars[:m]))


@dataclass(frozen=True)
class _Gradient:
    target: Target
    names: Names
    fast_compile = True

    def __call__(self, coefficients: Array, slopes: Array) -> Array:
        def moved(step: Array) -> Array:
            return self.target.value(self.names, coefficients + slopes @ step)

        return jax.jacfwd(moved)(jnp.zeros(slopes.shape[1], slopes.dtype))
