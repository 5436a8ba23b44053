"""The caller's JAX settings. Some are set aside during a call; those that define draws are followed."""

from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager

import jax

#: Aids for debugging the caller's own code. The kernels use NaN and infinity on purpose, mix types and ranks,
#: give procedures a common key, and take NumPy arrays.
_SET_ASIDE = {
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "disable_jit": False,
    "debug_nans": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "check_tracer_leaks": False,
    "enable_checks": False,
    "no_tracing": False,
    "transfer_guard": "allow",
    # GPUs would otherwise multiply float32 matrices with 10-bit mantissas.
    "default_matmul_precision": "highest",
}
_FOLLOWED = (
    "jax_threefry_partitionable",
    "jax_default_prng_impl",
    "jax_random_seed_offset",
    "jax_high_dynamic_range_gumbel",
    "jax_default_device",
)


@contextmanager
def usual_settings() -> Iterator[None]:
    """The settings that the package is written for, on this thread alone."""
    with ExitStack() as stack:
        for name, value in _SET_ASIDE.items():
            if hasattr(jax, name):
                stack.enter_context(getattr(jax, name)(value))
        yield


def followed_settings() -> tuple[Hashable, ...]:
    """A kernel that was compiled under other values of these must not be reused."""
    return tuple(getattr(jax.config, name, None) for name in _FOLLOWED)
