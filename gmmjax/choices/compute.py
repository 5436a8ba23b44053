"""How the work is laid out on the hardware."""

import re
from dataclasses import dataclass
from typing import Any

from gmmjax.choices.validation import one_of, whole_number
from gmmjax.errors import InputError, Option

_UNITS = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


@dataclass(frozen=True)
class Compute:
    """Hardware settings. In float64 they change the time and the memory, and results only by rounding.

    Parameters
    ----------
    precision
        ``"float32"`` runs the search and a study's draws in single precision. The leading sets are
        scored again in float64, and every reported fit is float64.
    memory_limit
        The working memory that one device may use, in bytes or as text such as ``"2GB"``. The data and
        the results that are kept come on top.
    block_size
        How many sets one tensor operation takes; in a study, how many replications.
        ``None`` takes it from the backend and its memory.
    devices
        How many of JAX's devices to use. ``None`` uses all, on every host.
    threads
        How many threads feed a single CPU device. ``None`` uses every core.
    unroll
        Whether a linear search uses its unrolled kernels. They are several times faster a set, but take
        seconds longer to compile. ``None`` takes whatever ends this one call soonest, which may be NumPy.
        ``True`` also makes every kernel for the model's exact size, so it suits a call that is repeated.
    backend
        ``"cpu"`` or ``"gpu"``. With ``None``, a study takes the GPUs if JAX sees any. A search takes them
        only if the CPU would need longer than they need to compile, or if ``devices`` is given.
    """

    precision: str = "float64"
    memory_limit: Any = None
    block_size: int | None = None
    devices: int | None = None
    threads: int | None = None
    unroll: bool | None = None
    backend: str | None = None

    def __post_init__(self) -> None:
        one_of("precision", self.precision, ("float64", "float32"))
        if self.backend is not None:
            one_of("backend", self.backend, ("cpu", "gpu"))
        if self.unroll is not None and not isinstance(self.unroll, bool):
            raise InputError(f"unroll must be True, False or None, not {self.unroll!r}.")
        if self.memory_limit is not None:
            object.__setattr__(self, "memory_limit", _bytes(self.memory_limit))
        for name in ("block_size", "devices", "threads"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(Option(name, bare=True), getattr(self, name)))


def _bytes(limit: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)(?:i?b)?", str(limit).strip().lower())
    size = int(float(match[1]) * _UNITS[match[2]]) if match else 0
    if size < 2**20:
        raise InputError(
            Option("memory_limit", bare=True),
            f" must be at least 1MB, in bytes or as text such as '2GB', not {limit!r}.",
        )
    return size


def as_compute(value: Compute | None) -> Compute:
    if value is not None and not isinstance(value, Compute):
        raise InputError(f"compute must be a gmmjax.Compute object, not {value!r}.")
    return value or Compute()
