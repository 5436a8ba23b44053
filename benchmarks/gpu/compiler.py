"""Compile a case's kernel for an A100 that XLA is only told about. Nothing runs on a GPU."""

import importlib.util
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

import gmmjax as gj
from benchmarks.gpu.listing import Listing
from benchmarks.gpu.stand_in import cpu_as_gpu
from gmmjax.engine.runtime import devices
from gmmjax.engine.runtime.platforms import on_cpu
from gmmjax.engine.runtime.tuning import compiler_options
from gmmjax.search.exhaustive import in_study
from gmmjax.study.kernel import Replicator

WHEELS = f"jax-cuda12-pjrt=={jax.__version__} jax-cuda12-plugin=={jax.__version__} nvidia-cuda-nvcc-cu12"
A100 = """platform_name: "CUDA" device_description_str: "a100" gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 42298834944 memory_bandwidth: 1555200000000 l2_cache_size: 41943040
  shared_memory_per_core: 167936 shared_memory_per_block_optin: 166912 shared_memory_per_block: 49152
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535 }"""
#: No loop over moments, parameters or rounds is this long, but one over a block's replications would be.
LONGEST_LOOP = 200
#: A few leading sets or a short chain may be sorted, and a cluster's rows may be added into one entry.
LONGEST_SORT, LARGEST_SCATTER = 8192, 1024


class Report(NamedTuple):
    compile_seconds: float
    #: Working memory, without the data and the results.
    memory: int
    memory_limit: int
    #: The replications in a block of a study; 0 for a search.
    replications: int
    #: ``None`` if the kernel does not enumerate sets.
    sets_in_launch: int | None
    launches: int
    waits: int
    longest_loop: int
    longest_sort: int
    largest_scatter: int
    #: The most bytes of registers that a thread spills, if they were counted.
    spills: int | None

    def faults(self):
        # A search sorts its leading groups of sets, whose length grows with the root of a block's.
        few = 0 if self.replications else (self.sets_in_launch or 0) // 1000
        found = {
            f"it needs {self.memory:,} bytes, and was given {self.memory_limit:,}": self.memory
            > self.memory_limit,
            f"a loop makes {self.longest_loop:,} trips": self.longest_loop > LONGEST_LOOP,
            f"it sorts {self.longest_sort:,} entries": self.longest_sort > max(LONGEST_SORT, few),
            f"{self.largest_scatter:,} threads write to one entry": self.largest_scatter > LARGEST_SCATTER,
        }
        return [fault for fault, is_there in found.items() if is_there]

    def __str__(self):
        parts = [
            f"{self.memory / 2**20:,.0f} of {self.memory_limit / 2**20:,.0f} MB",
            self.replications and f"{self.replications:,} replications in a block",
            self.sets_in_launch and f"{self.sets_in_launch:,} sets in a launch",
            f"{self.launches:,} launches and {self.waits:,} waits a block",
            self.spills is not None and f"{self.spills:,} bytes spilled",
            f"compiled in {self.compile_seconds:.0f} CPU seconds",
        ]
        return "; ".join(filter(None, parts))


def is_installed():
    return bool(importlib.util.find_spec("jax_cuda12_plugin"))


def report(case, size, memory_limit, spills=False, dump=None):
    """On the kernel that the case would run on a GPU. ``dump`` is a folder to keep XLA's files in."""
    kernel, lowered, sets = _lowered(case, size, memory_limit)
    with tempfile.TemporaryDirectory() as scratch:
        options = compiler_options("gpu") | ({"xla_dump_to": dump or scratch} if spills or dump else {})
        began = sum(os.times()[:4])
        compiled = lowered.compile(options)
        seconds = sum(os.times()[:4]) - began
        spilled = _spills(Path(dump or scratch)) if spills else None
    listing = Listing(compiled.as_text())
    return Report(
        seconds,
        compiled.memory_analysis().temp_size_in_bytes,
        memory_limit,
        kernel.block if isinstance(kernel, Replicator) else 0,
        sets,
        *listing.counts(),
        listing.longest_loop(),
        listing.longest_sort(),
        listing.largest_scatter(),
        spilled,
    )


class _Reached(Exception):
    """The case has come to a kernel for the GPU."""


def _lowered(case, size, memory_limit):
    """Run the case as a user would, and stop it at the kernel."""
    cards = case.cards
    a100s = topologies.get_topology_desc(platform="cuda", target_config=A100, topology=f"1x1x{cards}").devices
    for_the_cpu = devices._executable

    def stop(kernel, shared, task, mesh):
        if on_cpu() or case.kernel not in (None, type(kernel).__name__):
            return for_the_cpu(kernel, shared, task, mesh)
        mesh = Mesh(np.array(a100s), ("tasks",)) if cards > 1 else None
        if mesh:
            task = jax.tree.map(lambda values: np.stack([values] * cards), task)
        places = [
            NamedSharding(mesh, spec) if mesh else SingleDeviceSharding(a100s[0])
            for spec in (PartitionSpec(), PartitionSpec("tasks"))
        ]
        raise _Reached(kernel, devices.program(kernel, mesh).lower(*map(_shapes, (shared, task), places)))

    with (
        cpu_as_gpu(memory_limit, cards=1),
        mock.patch.object(devices, "_executable", stop),
        mock.patch.object(in_study, "plan_for", wraps=in_study.plan_for) as planning,
    ):
        try:
            case.run(size, case.reps, gj.Compute(backend="gpu"))
        except _Reached as reached:
            kernel, lowered = reached.args
            return kernel, lowered, _sets_in_launch(kernel, planning.call_args)
    raise AssertionError("The case ran no kernel on the GPU.")


def _shapes(tree, sharding):
    def shape(leaf):
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)

    return jax.tree.map(shape, tree)


def _sets_in_launch(kernel, planned):
    """On average over the blocks of sets."""
    if plan := getattr(kernel, "plan", None):
        return plan.space.n_sets // plan.n_blocks
    if planned:
        (space, problem, tuning), plan = planned.args, in_study.plan_for(*planned.args)
        together = min(tuning.screens(plan.block_bytes(problem)), kernel.block * kernel.point_block)
        return together * space.n_sets // plan.n_blocks
    return getattr(kernel, "lanes", None)


def _spills(folder):
    (nvcc,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    command = [Path(nvcc, "bin", "ptxas"), "-v", "-arch=sm_80", "-o", folder / "kernel.cubin"]
    said = [
        subprocess.run([*command, ptx], capture_output=True, text=True, check=True).stderr
        for ptx in folder.glob("*.ptx")
    ]
    return max(map(int, re.findall(r"(\d+) bytes spill stores", "".join(said))))
