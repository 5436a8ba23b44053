"""Errors from tracing a user's function, put in words that say what to change."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from gmmjax.errors import InputError

#: What JAX raises when a function wants the value of a traced array.
NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@contextmanager
def explained(what: str) -> Iterator[None]:
    """``what`` names the function, as in ``"The criterion"``."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            f"{what} uses a Python 'if', 'while', 'and' or 'or' on a traced value. Write "
            "jnp.where(condition, a, b) instead, and combine conditions with & and |."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(
            f"{what} passes a traced value to NumPy or pandas. Use jax.numpy instead: jnp.exp for np.exp, "
            "and so on."
        ) from error
    except NEEDS_VALUES as error:
        raise InputError(
            f"{what} needs the value of a traced array, as float(), int(), the math module and indexing "
            "by a condition do. Use jax.numpy functions, and jnp.where to pick entries."
        ) from error
