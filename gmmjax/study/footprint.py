"""How much memory and work one replication takes, read from its trace."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend import core

from gmmjax.engine.runtime.batching import STAGE_PRIMITIVE


class Footprint(NamedTuple):
    """Bytes. "Shared" is what all grid points have in common; "own" is what each adds."""

    largest_shared: int
    largest_own: int
    total_shared: int
    total_own: int
    results: int


def footprint(jaxpr: core.Jaxpr, n_point_inputs: int) -> Footprint:
    """The last inputs of ``jaxpr`` are the grid point's values."""
    own = set(jaxpr.invars[len(jaxpr.invars) - n_point_inputs :])
    sizes: dict[bool, list[int]] = {False: [8], True: [8]}
    for equation in jaxpr.eqns:
        varies = any(isinstance(var, core.Var) and var in own for var in equation.invars)
        if varies:
            own.update(equation.outvars)
        sizes[varies].extend(_array_sizes(equation))
    shared, each = sizes[False], sizes[True]
    return Footprint(max(shared), max(each), sum(shared), sum(each), sum(map(_bytes, jaxpr.outvars)))


def _array_sizes(equation: core.JaxprEqn) -> Iterator[int]:
    yield from map(_bytes, equation.outvars)
    if equation.primitive.name != STAGE_PRIMITIVE:
        for inner in core.jaxprs_in_params(equation.params):
            for step in inner.eqns:
                yield from _array_sizes(step)


def _bytes(variable: Any) -> int:
    return 8 * math.prod(getattr(variable.aval, "shape", ()))
