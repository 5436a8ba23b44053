"""Lower a program for the CPU, with our own rules for a few primitives. They cover a user's functions too."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.random import threefry2x32_p
from jax.interpreters import mlir

#: jaxlib uses its pool from 200,000 flops on. Every routine takes under 50 x rows x columns x order flops.
_MOST_WORK = 200_000 // 50
_ROUTINES = (
    "cholesky eig eigh hessenberg householder_product lu ormqr qr schur svd triangular_solve tridiagonal"
)


def lowered_for_cpu(traced: Any, fast_compile: bool = False) -> Any:
    """``traced`` is what ``jax.jit(f).trace`` returns."""
    # jax.export uses this hook too, but it is private, and a later JAX may drop it.
    if "_private_parameters" not in inspect.signature(traced.lower).parameters:
        return traced.lower()
    rules: Any = _AGAINST_DEADLOCK if fast_compile else _AGAINST_DEADLOCK + _FOR_SPEED
    return traced.lower(_private_parameters=mlir.LoweringParameters(override_lowering_rules=rules))


def _in_small_batches(primitive: Any) -> Callable[..., Any]:
    """A ``jnp.linalg`` routine that cannot deadlock.

    jaxlib hands a large batch of matrices to XLA's thread pool, and waits for it on a thread of that same
    pool. With a task on every core, all the threads can end up waiting. A small batch stays on the calling
    thread, so each large one is cut into small ones.
    """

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

    return in_small_batches


def _in_one_row(function: Callable[..., jax.Array], *operands: jax.Array) -> jax.Array:
    """An elementwise function as a loop of its own over all the elements.

    XLA would merge it into a loop over the last axis, which is mostly too short for the vector units.
    """
    shaped = jnp.broadcast_arrays(*operands)
    row = function(*lax.optimization_barrier([values.ravel() for values in shaped]))
    return lax.optimization_barrier(row).reshape(shaped[0].shape)


def _random_words(*keys_and_counters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """JAX's random bits in one pass. Its own rule for the CPU makes five, and copies the arrays in each."""
    with jax.enable_x64(True):
        both = _in_one_row(_threefry, *keys_and_counters)
        return (both >> 32).astype(jnp.uint32), both.astype(jnp.uint32)


def _threefry(key: jax.Array, other_key: jax.Array, high: jax.Array, low: jax.Array) -> jax.Array:
    """Threefry-2x32 of Salmon, Moraes, Dror and Shaw (2011), with its two words joined."""
    keys = key, other_key, key ^ other_key ^ 0x1BD11BDA
    high, low = high + keys[0], low + keys[1]
    for stage in range(1, 6):
        for bits in (13, 15, 26, 6) if stage % 2 else (17, 29, 16, 24):
            high = high + low
            low = (low << bits | low >> 32 - bits) ^ high
        high, low = high + keys[stage % 3], low + keys[(stage + 1) % 3] + stage
    return high.astype(jnp.uint64) << 32 | low


def _rule(primitive: Any, function: Callable[..., Any]) -> tuple[Any, Any]:
    def lower(context: Any, *operands: Any, **options: Any) -> Any:
        usual = context.module_context.replace(lowering_parameters=mlir.LoweringParameters())
        rule = mlir.lower_fun(function, multiple_results=primitive.multiple_results)
        return rule(context.replace(module_context=usual), *operands, **options)

    return primitive, lower


_PRIMITIVES = filter(None, (getattr(lax.linalg, f"{name}_p", None) for name in _ROUTINES.split()))
_AGAINST_DEADLOCK = tuple(_rule(primitive, _in_small_batches(primitive)) for primitive in _PRIMITIVES)
#: These give the same numbers as JAX's rules, bit for bit.
_FOR_SPEED = (
    _rule(threefry2x32_p, _random_words),
    _rule(lax.erf_inv_p, partial(_in_one_row, lax.erf_inv)),
)
