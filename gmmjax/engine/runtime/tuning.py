"""Block sizes and compiler settings for each backend. The engines ask here how to cut their work."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np

from gmmjax.choices.compute import Compute
from gmmjax.engine.runtime.platforms import current_platform

#: Half a typical L2 cache: a block's input and output must both fit.
_CPU_BLOCK_BYTES = 2**19
#: A block is assumed to need this many times the memory of its largest array.
_LIVE_ARRAYS = 8
#: Fewer lanes than this leave the vector units idle.
_FEWEST_LANES = 16
_VECTOR_LANES = 8
#: Above this many fits, unrolling saves more time than its compilation takes.
_UNROLL_FROM = 200_000
#: A GPU takes several times as long to compile them, and should run the plain loops far faster.
_GPU_UNROLL_FROM = 20_000_000
#: Up to this much work, optimising the machine code takes more time than it saves.
_FAST_COMPILE_UP_TO = 60_000
#: The unit of work is one linear fit of this many moments. Other work is measured by the bytes it writes.
_STANDARD_WIDTH = 12
_ITERATIVE_COST = 500
_SWEPT_COST = 1 / 64
_BYTES_LIKE_ONE_FIT = 10_000
#: Each block of grid points repeats the random draws, so its own work should be this many times theirs.
_AMORTISED = 8
#: Caps the sets that one block of replications searches: about a million on a CPU.
_SETS_PER_BYTE = 2
_MOST_BLOCKS_IN_TASK = 32
#: A GPU's study has at least this many blocks, so that a part-filled last one wastes little.
_FEWEST_BLOCKS = 4
_FEW_ROWS = 50_000


def compiler_options(backend: str, fast_compile: bool = False) -> dict[str, Any]:
    """XLA's settings. On a CPU, ``fast_compile`` skips optimisation, for kernels that run little.

    The CPU's are internal options, which come and go, so each is given only if this release takes it.
    """
    if backend == "gpu":
        # Triton fails to tile some float64 products. cuBLAS takes them instead.
        return {"xla_gpu_enable_triton_gemm": False}
    if backend != "cpu":
        return {}
    # Use XLA's library fusion only for matrix products: on small sums it is several times slower than a loop.
    library = "" if fast_compile else "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    options: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": library}
    # Our threads share out the blocks, so splitting each small loop again only costs time.
    passes = ["cpu-parallel-task-assigner"]
    if fast_compile:
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
        options |= {"xla_cpu_parallel_codegen_split_count": 1}
    else:
        # XLA stops at 256 bits unless told. A processor without wider vectors ignores this.
        options |= {"xla_cpu_prefer_vector_width": 512}
        # The first pass removes optimisation barriers before fusion, and the second fails if they remain.
        passes += ["cse_barrier_expander", "small-while-loop-hoisting"]
    options |= {"xla_disable_hlo_passes": ",".join(passes)}
    return dict(_accepted(tuple(options.items())))


@cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """Those of the options with which XLA compiles a tiny kernel for the CPU."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        lowered = jax.jit(jax.lax.optimization_barrier).lower(np.int32(0))

    def compiles(*some: tuple[str, Any]) -> bool:
        try:
            lowered.compile(dict(some))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return options if compiles(*options) else tuple(filter(compiles, options))


def quiet_blas(nobs: int) -> AbstractContextManager[Any]:
    """Keep NumPy's pass over a few rows on one thread.

    Once woken, its BLAS threads spin for a tenth of a second, and take cores from the search that follows.
    """
    return one_blas_thread() if nobs <= _FEW_ROWS else nullcontext()


def one_blas_thread(with_scipy: bool = False) -> AbstractContextManager[Any]:
    """SciPy has a BLAS of its own, which takes a while to load."""
    return _blas(with_scipy).limit(limits=1)


@cache
def _blas(with_scipy: bool) -> Any:
    if with_scipy:
        import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def work_of(n_sets: int, width: int, iterative: bool = False, swept: bool = False) -> float:
    """Roughly what it costs to fit these sets."""
    if iterative:
        return n_sets * _ITERATIVE_COST
    return n_sets * (_SWEPT_COST if swept else max(width / _STANDARD_WIDTH, 0.8) ** 3)


@dataclass(frozen=True)
class Tuning:
    """The sizes for one run."""

    block_bytes: int
    memory_bytes: int
    precision: str = "float64"
    #: The user's number of sets in a block.
    block_size: int | None = None
    #: How many data sets the kernel will see.
    repeats: int = 1
    #: The user's choice, if any.
    unroll: bool | None = None
    backend: str = "cpu"
    #: How many devices share the sets of one search.
    devices: int = 1

    @classmethod
    def of(cls, compute: Compute, repeats: int = 1) -> "Tuning":
        platform = current_platform()
        backend, memory = platform.name, compute.memory_limit or platform.memory
        block = memory // _LIVE_ARRAYS
        if backend == "cpu":
            block = min(block, _CPU_BLOCK_BYTES)
        devices = len(platform.devices[: compute.devices])
        return cls(
            block, memory, compute.precision, compute.block_size, repeats, compute.unroll, backend, devices
        )

    def lanes(self, bytes_each: int, most: int | None = None) -> int:
        """How many of ``most`` items to put in a block, spread evenly over the blocks and the devices."""
        wanted = self.block_size or max(self.block_bytes // bytes_each, _FEWEST_LANES)
        lanes = min(wanted, self.most_lanes(bytes_each))
        return lanes if most is None else _evenly(lanes, most, self.devices)

    def whole_vectors(self, lanes: int, bytes_each: int) -> int:
        """A few more lanes, where that spares a CPU's loops a slow remainder."""
        if self.backend != "cpu" or self.block_size:
            return lanes
        return min(lanes + -lanes % _VECTOR_LANES, self.most_lanes(bytes_each))

    def most_sets(self, count: int) -> int:
        """The most of ``count`` sets that a block may hold, where blocks come in powers of two."""
        # Three devices would share four blocks unevenly, but sixteen well enough.
        parts = self.devices if self.devices.bit_count() == 1 else 4 * self.devices
        return min(self.block_size or count, count // parts)

    def most_lanes(self, bytes_each: int) -> int:
        return max(1, self.memory_bytes // (_LIVE_ARRAYS * bytes_each))

    def screens(self, bytes_each: int) -> int:
        """How many data sets of a study to screen together."""
        return _power_of_two(self.block_bytes // bytes_each)

    def points(self, count: int, bytes_each: int, shared_work: float) -> int:
        """How many grid points to run side by side. ``shared_work`` is their common work, in points."""
        wanted = max(self.block_bytes // bytes_each, math.ceil(_AMORTISED * shared_work))
        return _evenly(min(wanted, self.most_lanes(bytes_each)), count)

    def replications(self, bytes_each: int, sets_each: int, reps: int, workers: int) -> int:
        """How many replications to draw together: fewer if each has many sets, so that no worker idles."""
        most = min(self.block_bytes // bytes_each, _SETS_PER_BYTE * self.block_bytes // max(sets_each, 1))
        if self.backend == "cpu":
            return _power_of_two(min(most, -(-reps // workers)))
        return _evenly(min(most, -(-reps // _FEWEST_BLOCKS)), reps, workers)

    def blocks_in_task(self, result_bytes: int) -> int:
        if self.backend != "cpu":
            return 1
        return max(1, min(_MOST_BLOCKS_IN_TASK, self.block_bytes // result_bytes))

    def wants_fast_compile(self, work: float, other_bytes: int = 0) -> bool:
        """Whether the work is so little that compiling without optimisation is the faster way through it."""
        return (
            not self.unroll
            and (work + other_bytes / _BYTES_LIKE_ONE_FIT) * self.repeats <= _FAST_COMPILE_UP_TO
        )

    def unrolls(self, n_sets: int, swept: bool = False) -> bool:
        if self.unroll is not None:
            return self.unroll
        least = _UNROLL_FROM if self.backend == "cpu" else _GPU_UNROLL_FROM
        # Unrolling the sweep's last levels adds little to the time of an optimised compilation.
        return (
            not self.wants_fast_compile(work_of(n_sets, 0, swept=True))
            if swept
            else n_sets * self.repeats >= least
        )


def planned_replications(reps: int) -> int:
    """The size of study to compile for. A GPU is slow to compile, so 10,000 to 99,999 share one kernel."""
    return reps if current_platform().name == "cpu" else 10 ** (len(str(reps)) - 1)


def _evenly(size: int, count: int, devices: int = 1) -> int:
    """The least block size that gives no device more blocks of ``count`` items than ``size`` does."""
    rounds = -(-count // (max(size, 1) * devices))
    return -(-count // (rounds * devices))


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1
