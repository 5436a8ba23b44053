"""What the trace of a draw shows about where its randomness comes from."""

import warnings
from typing import Any

import jax

from gmmjax.engine.runtime.traces import Trace
from gmmjax.errors import InputError
from gmmjax.study.experiment import Experiment
from gmmjax.study.grid import GridPoint

_REMEDY = (
    "Draw from the key with jax.random, as in jax.random.normal(key, (n, k)), and not with numpy.random."
)


def check_randomness(experiment: Experiment, point: GridPoint) -> None:
    """A draw is traced once, so NumPy's random numbers would be the same in every replication."""

    def trace() -> Any:
        def leaves(key: jax.Array) -> list[Any]:
            found = jax.tree.leaves(experiment.model(key, (), point))
            return [leaf for leaf in found if isinstance(leaf, jax.Array)]

        return jax.make_jaxpr(leaves)(jax.random.key(0, impl="threefry2x32"))

    try:
        first, second = trace(), trace()
    except TypeError as error:
        if "Tracer" not in str(error) or "key<" not in str(error):
            raise
        raise InputError(
            f"The draw function passes its key to something that cannot take it. {_REMEDY}"
        ) from error
    if Trace(first).key.digest != Trace(second).key.digest:
        raise InputError(
            "The draw function gives other numbers each time it is called with the same key, and a study "
            f"would repeat the first ones. {_REMEDY} Make fixed regressors outside the function."
        )
    if not _reads_its_input(first.jaxpr):
        warnings.warn(
            f"The draw function ignores its key, so every replication is the same. {_REMEDY}", stacklevel=4
        )


def _reads_its_input(jaxpr: Any) -> bool:
    reached = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return not reached.isdisjoint(map(id, jaxpr.outvars))
