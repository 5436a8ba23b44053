"""Compile a kernel once, and run its tasks on every core, device and host."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import zip_longest
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gmmjax.choices.compute import Compute
from gmmjax.engine.arrays import in_float64, is_traced
from gmmjax.engine.runtime.content_hash import describe
from gmmjax.engine.runtime.lapack import lowered_in_small_batches
from gmmjax.engine.runtime.memo import Memo
from gmmjax.engine.runtime.tuning import compiler_options
from gmmjax.errors import InputError, Option

#: ``kernel(shared, task)``: a frozen dataclass, so that its fields tell one compilation from another.
#: One with a true attribute ``fast_compile`` is compiled without optimisation, and runs more slowly.
Kernel = Callable[[Any, Any], Any]

_executables: Memo[Any] = Memo()


def chosen_devices(compute: Compute) -> list[Any]:
    devices = jax.devices()
    if compute.devices is not None and compute.devices != len(devices):
        if compute.devices > len(devices):
            raise InputError(
                Option("devices", compute.devices),
                f", but JAX sees {len(devices)}. Leave it out to use them all.",
            )
        if jax.process_count() > 1:
            raise InputError("With several hosts, every device takes part. Leave devices out.")
    return devices[: compute.devices]


def worker_count(compute: Compute) -> int:
    """How many tasks run at once."""
    devices = chosen_devices(compute)
    if len(devices) > 1 or devices[0].platform != "cpu":
        return len(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return compute.threads or cores or 1


@in_float64
def run_once(kernel: Kernel, shared: Any, task: Any = None) -> Any:
    """Run one task on this host, and return NumPy arrays."""
    return jax.device_get(_executable(kernel, shared, task, None)(shared, task))


def run_tasks(kernel: Kernel, shared: Any, tasks: Sequence[Any], compute: Compute) -> Iterator[Any]:
    """Yield the tasks' results in order, as NumPy arrays. Every host gets every result."""
    devices = chosen_devices(compute)
    if len(tasks) <= 1:
        yield from (run_once(kernel, shared, task) for task in tasks)
    elif len(devices) > 1:
        yield from _run_sharded(kernel, shared, tasks, Mesh(np.array(devices), ("tasks",)))
    else:
        yield from _run_threaded(kernel, shared, tasks, worker_count(compute))


def _run_threaded(kernel: Kernel, shared: Any, tasks: Sequence[Any], workers: int) -> Iterator[Any]:
    with jax.enable_x64(True):
        executable = _executable(kernel, shared, tasks[0], None)
        shared = jax.device_put(shared)
    run = in_float64(lambda task: jax.device_get(executable(shared, task)))
    pool = ThreadPoolExecutor(workers)
    try:
        # A bounded queue keeps unread results from piling up.
        pending: deque[Future[Any]] = deque()
        for task in tasks:
            pending.append(pool.submit(run, task))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _run_sharded(kernel: Kernel, shared: Any, tasks: Sequence[Any], mesh: Mesh) -> Iterator[Any]:
    """Rounds of one task a device. The next round runs while the caller handles this one's results."""

    def stacked(some: Sequence[Any]) -> Any:
        padded = [*some, *[some[-1]] * (mesh.size - len(some))]
        return _place(jax.tree.map(lambda *parts: np.stack(parts), *padded), mesh, PartitionSpec("tasks"))

    rounds = [tasks[start : start + mesh.size] for start in range(0, len(tasks), mesh.size)]
    shared = _place(shared, mesh, PartitionSpec())
    run = in_float64(in_float64(_executable)(kernel, shared, stacked(rounds[0]), mesh))
    running = run(shared, stacked(rounds[0]))
    for current, following in zip_longest(rounds, rounds[1:]):
        finished = _gathered(running)
        running = run(shared, stacked(following)) if following else None
        for i in range(len(current)):
            yield jax.tree.map(itemgetter(i), finished)


@in_float64
def _gathered(results: Any) -> Any:
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils

        results = multihost_utils.process_allgather(results, tiled=True)
    return jax.device_get(results)


@in_float64
def _place(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    def place(leaf: Any) -> Any:
        array = np.asarray(leaf)
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, spec), lambda index: array[index]
        )

    return jax.tree.map(place, tree)


def _executable(kernel: Kernel, shared: Any, task: Any, mesh: Mesh | None) -> Any:
    leaves, structure = jax.tree.flatten((shared, task))
    if is_traced(leaves):
        raise InputError(
            "This function needs real data, so it cannot run under jax.jit or inside a study. In a study, "
            "use the procedures Estimate, Select and Average."
        )
    key = (describe((kernel, _static_parts(structure))), structure, tuple(map(jax.typeof, leaves)), mesh)
    return _executables.get(key, lambda: _compile(kernel, shared, task, mesh))


def _static_parts(structure: Any) -> list[Any]:
    return [structure.node_data(), *map(_static_parts, structure.children())]


def program(kernel: Kernel, mesh: Mesh | None = None) -> Any:
    """The kernel as a jitted function. With a mesh, the tasks have a first axis that runs over devices."""

    # A new function each time, because JAX would reuse its trace of a kernel that it has seen.
    def run(shared: Any, task: Any) -> Any:
        # GPUs would otherwise multiply float32 matrices with 10-bit mantissas.
        with jax.default_matmul_precision("highest"):
            if mesh is None:
                return kernel(shared, task)
            result = kernel(shared, jax.tree.map(lambda values: values[0], task))
            return jax.tree.map(lambda values: jax.numpy.asarray(values)[None], result)

    function: Any = run
    if mesh is not None:
        spec = PartitionSpec("tasks")
        function = jax.shard_map(
            run, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False
        )
    return jax.jit(function)


def _compile(kernel: Kernel, shared: Any, task: Any, mesh: Mesh | None) -> Any:
    traced = program(kernel, mesh).trace(shared, task)
    lowered = lowered_in_small_batches(traced) if jax.default_backend() == "cpu" else traced.lower()
    try:
        return lowered.compile(
            compiler_options(jax.default_backend(), getattr(kernel, "fast_compile", False))
        )
    except jax.errors.JaxRuntimeError:
        return lowered.compile()
