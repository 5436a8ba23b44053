"""Whether kernels are made for the CPU or for the GPUs.

A GPU takes far longer to compile for, so work stays on the CPU unless it is run inside ``running_on``.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax

from gmmjax.errors import InputError, Option

_HOST_MEMORY = 2**30


class Platform(NamedTuple):
    """The devices of one backend."""

    name: str
    #: Those of every host.
    devices: tuple[Any, ...]
    #: The one of this host that runs a lone task.
    device: Any
    #: The working memory of each, in bytes.
    memory: int


_current: ContextVar[Platform | None] = ContextVar("platform", default=None)


def available() -> dict[str, Platform]:
    """JAX's default first, and then the CPU if that is another."""
    device = jax.default_device.value or jax.default_backend()
    if isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    found = {device.platform: _platform_of(device)}
    if "cpu" not in found:
        # JAX_PLATFORMS may have left the CPU out.
        with suppress(RuntimeError):
            found["cpu"] = _platform_of(jax.local_devices(backend="cpu")[0])
    return found


def _platform_of(device: Any) -> Platform:
    # Half of what a card has leaves room for the data and the results.
    memory = (device.memory_stats() or {}).get("bytes_limit", 2 * _HOST_MEMORY) // 2
    return Platform(device.platform, tuple(jax.devices(device.platform)), device, memory)


def current_platform() -> Platform:
    """That of the enclosing ``running_on``, or else the one for short work."""
    if platform := _current.get():
        return platform
    found = available()
    # Whoever has set a default device, or has joined several hosts, has chosen where the work runs.
    chosen = jax.default_device.value is not None or jax.process_count() > 1
    return found["cpu"] if "cpu" in found and not chosen else next(iter(found.values()))


def on_cpu() -> bool:
    """Whether the code that is being traced will run on a CPU."""
    return current_platform().name == "cpu"


@contextmanager
def running_on(backend: str | None) -> Iterator[None]:
    """Size, trace and run kernels for this backend. ``None`` is JAX's default: the GPUs, if it sees any."""
    found = available()
    if backend is not None and backend not in found:
        raise InputError(
            Option("backend", backend),
            f", but JAX sees no {backend.upper()}. Leave it out, or check JAX_PLATFORMS"
            + (" and that gmmjax was installed with its cuda extra." if backend == "gpu" else "."),
        )
    token = _current.set(found[backend or next(iter(found))])
    try:
        yield
    finally:
        _current.reset(token)
