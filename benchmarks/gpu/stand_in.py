"""CPU devices in the place of GPUs, so that a GPU's block sizes and code paths run without one."""

from unittest import mock

from gmmjax.engine.runtime import platforms

#: JAX takes three quarters of an A100's 40 GB, and gmmjax works in half of that.
A100_MEMORY = 42_298_834_944 * 3 // 8


def cpu_as_gpu(memory=A100_MEMORY, cards=None):
    """A context in which gmmjax sees GPUs. Any number of ``cards`` can be planned for, but not run."""
    cpu = platforms.available()["cpu"]
    gpu = cpu._replace(name="gpu", devices=(cpu.device,) * cards if cards else cpu.devices, memory=memory)
    return mock.patch.object(platforms, "available", return_value={"gpu": gpu, "cpu": cpu})
