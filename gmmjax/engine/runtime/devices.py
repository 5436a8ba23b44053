"""Compile a kernel once, and run its tasks on every core, device and host."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import zip_longest
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gmmjax.choices.compute import Compute
from gmmjax.engine.arrays import in_float64, is_traced
from gmmjax.engine.runtime.cpu_lowering import lowered_for_cpu
from gmmjax.engine.runtime.kernel_cache import KernelCache
from gmmjax.engine.runtime.platforms import current_platform, on_cpu
from gmmjax.engine.runtime.tuning import compiler_options
from gmmjax.errors import InputError, Option

#: ``kernel(shared, task)``: a frozen dataclass, so that its fields tell one compilation from another.
#: One with a true attribute ``fast_compile`` is compiled without optimisation, and runs more slowly.
Kernel = Callable[[Any, Any], Any]

_executables: KernelCache[Any] = KernelCache()


def chosen_devices(compute: Compute) -> list[Any]:
    devices = list(current_platform().devices)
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
    return cpu_workers(compute) if len(devices) == 1 and on_cpu() else len(devices)


def cpu_workers(compute: Compute) -> int:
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
    executable = in_float64(_executable)(kernel, shared, tasks[0], None)
    shared = in_float64(jax.device_put)(jax.tree.leaves(shared), current_platform().device)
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


def require_real_data(*trees: Any) -> None:
    if is_traced(*trees):
        raise InputError(
            "This function needs real data, so it cannot run under jax.jit or inside a study. In a study, "
            "use the procedures Estimate, Select and Average."
        )


def _executable(kernel: Kernel, shared: Any, task: Any, mesh: Mesh | None) -> Kernel:
    require_real_data(shared, task)
    fast = getattr(kernel, "fast_compile", False)
    compiled, _ = _executables.get(
        kernel, (shared, task), partial(_compile, fast), partial(program, mesh=mesh), (mesh, fast)
    )
    return lambda shared, task: compiled(jax.tree.leaves(shared), jax.tree.leaves(task))


def program(kernel: Kernel, mesh: Mesh | None = None) -> Any:
    """The kernel as a jitted function. With a mesh, the tasks have a first axis that runs over devices."""
    if mesh is None:
        return jax.jit(lambda shared, task: kernel(shared, task))

    def run(shared: Any, task: Any) -> Any:
        result = kernel(shared, jax.tree.map(lambda values: values[0], task))
        return jax.tree.map(lambda values: jax.numpy.asarray(values)[None], result)

    spec = PartitionSpec("tasks")
    return jax.jit(
        jax.shard_map(run, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False)
    )


def _compile(fast: bool, traced: Any) -> Any:
    device = current_platform().device
    with jax.default_device(device):
        lowered = lowered_for_cpu(traced, fast) if device.platform == "cpu" else traced.lower()
    try:
        return lowered.compile(compiler_options(device.platform, fast))
    except jax.errors.JaxRuntimeError:
        return lowered.compile()
