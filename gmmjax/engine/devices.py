"""Compile a kernel once, and run its tasks on every core, device and host."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gmmjax.choices.compute import Compute
from gmmjax.engine.arrays import in_float64
from gmmjax.engine.identity import describe
from gmmjax.engine.memo import Memo
from gmmjax.engine.tuning import compiler_options
from gmmjax.errors import InputError

#: ``kernel(shared, task)``: a frozen dataclass, so that its fields tell one compilation from another.
#: One with a true attribute ``brief`` is compiled in haste, and runs more slowly.
Kernel = Callable[[Any, Any], Any]

_executables: Memo[Any] = Memo()


def chosen_devices(compute: Compute) -> list[Any]:
    devices = jax.devices()
    if compute.devices is not None and compute.devices != len(devices):
        if compute.devices > len(devices):
            raise InputError(
                f"devices={compute.devices}, but JAX sees {len(devices)}. Leave it out to use them all."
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
    if len(tasks) == 1:
        yield run_once(kernel, shared, tasks[0])
    elif len(devices) > 1:
        mesh = Mesh(np.array(devices), ("tasks",))
        shared = _place(shared, mesh, PartitionSpec())
        for start in range(0, len(tasks), len(devices)):
            yield from _run_sharded(kernel, shared, tasks[start : start + len(devices)], mesh)
    elif tasks:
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


@in_float64
def _run_sharded(kernel: Kernel, shared: Any, tasks: Sequence[Any], mesh: Mesh) -> list[Any]:
    padded = [*tasks, *[tasks[-1]] * (mesh.size - len(tasks))]
    stacked = _place(jax.tree.map(lambda *parts: np.stack(parts), *padded), mesh, PartitionSpec("tasks"))
    results = _executable(kernel, shared, stacked, mesh)(shared, stacked)
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils

        results = multihost_utils.process_allgather(results, tiled=True)
    results = jax.device_get(results)
    return [jax.tree.map(lambda values, i=i: values[i], results) for i in range(len(tasks))]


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
    key = (describe((kernel, _static_parts(structure))), structure, tuple(map(jax.typeof, leaves)), mesh)
    return _executables.get(key, lambda: _compile(kernel, shared, task, mesh))


def _static_parts(structure: Any) -> list[Any]:
    return [structure.node_data(), *map(_static_parts, structure.children())]


def _compile(kernel: Kernel, shared: Any, task: Any, mesh: Mesh | None) -> Any:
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
    lowered = jax.jit(function).lower(shared, task)
    try:
        return lowered.compile(compiler_options(jax.default_backend(), getattr(kernel, "brief", False)))
    except jax.errors.JaxRuntimeError:
        return lowered.compile()
