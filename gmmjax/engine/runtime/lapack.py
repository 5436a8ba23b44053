"""Lower a program for the CPU so that its batched ``jnp.linalg`` calls cannot deadlock.

jaxlib hands a large batch of matrices to XLA's thread pool, and waits for it on a thread of that same pool.
With a task on every core, all the threads can end up waiting. A small batch stays on the calling thread, so
each large one is cut into small ones. This covers a user's own functions too.
"""

import inspect
import math
from typing import Any

import jax
from jax import lax
from jax.interpreters import mlir

#: jaxlib uses its pool from 200,000 flops on. Every routine takes under 50 x rows x columns x order flops.
_MOST_WORK = 200_000 // 50
_ROUTINES = (
    "cholesky eig eigh hessenberg householder_product lu ormqr qr schur svd triangular_solve tridiagonal"
)


def lowered_in_small_batches(traced: Any) -> Any:
    """``traced`` is what ``jax.jit(f).trace`` returns."""
    # jax.export uses this hook too, but it is private, and a later JAX may drop it.
    if "_private_parameters" not in inspect.signature(traced.lower).parameters:
        return traced.lower()
    return traced.lower(_private_parameters=mlir.LoweringParameters(override_lowering_rules=_RULES))


def _rule(primitive: Any) -> Any:
    def in_small_batches(*operands: jax.Array, **options: Any) -> Any:
        batch = operands[0].shape[:-2]
        order = min(operands[0].shape[-2:])
        work = order * max(math.prod(operand.shape[len(batch) :]) for operand in operands)
        count, size = math.prod(batch), max(_MOST_WORK // max(work, 1), 1)
        if count <= size:
            return primitive.bind(*operands, **options)
        flat = [operand.reshape(count, *operand.shape[len(batch) :]) for operand in operands]
        results = lax.map(lambda each: primitive.bind(*each, **options), flat, batch_size=size)
        return jax.tree.map(lambda values: values.reshape(*batch, *values.shape[1:]), results)

    def lower(context: Any, *operands: Any, **options: Any) -> Any:
        usual = context.module_context.replace(lowering_parameters=mlir.LoweringParameters())
        rule = mlir.lower_fun(in_small_batches, multiple_results=primitive.multiple_results)
        return rule(context.replace(module_context=usual), *operands, **options)

    return lower


_PRIMITIVES = filter(None, (getattr(lax.linalg, f"{name}_p", None) for name in _ROUTINES.split()))
_RULES: Any = tuple((primitive, _rule(primitive)) for primitive in _PRIMITIVES)
