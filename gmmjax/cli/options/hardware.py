"""Precision, memory, devices and hosts."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.cli.options.flags import SWITCH, panel, refuse
from gmmjax.errors import GmmjaxError, InputError

_flag, _hosts = panel("Hardware"), panel("Several hosts (run the same command on each)")


@dataclass(frozen=True)
class Hardware:
    precision: Annotated[str, _flag("float64, or float32 for the search and the draws.", "NAME")] = "float64"
    memory_limit: Annotated[str | None, _flag("Working memory for each device, such as 2GB.", "SIZE")] = None
    block_size: Annotated[int | None, _flag("Sets, or replications, in one operation.", "N")] = None
    backend: Annotated[
        str | None, _flag("cpu or gpu; by default short searches stay on the CPU.", "NAME")
    ] = None
    devices: Annotated[int | None, _flag("How many of JAX's devices to use; by default all.", "N")] = None
    threads: Annotated[int | None, _flag("Threads on a CPU; by default one a core.", "N")] = None
    unroll: Annotated[
        bool | None,
        _flag(
            "Faster sets for a longer compilation; by default on long work.", SWITCH, "--unroll/--no-unroll"
        ),
    ] = None
    progress: Annotated[
        bool | None, _flag("A progress bar; by default in a terminal.", SWITCH, "--progress/--no-progress")
    ] = None

    def settings(self) -> dict[str, Any]:
        compute = gj.Compute(
            precision=self.precision,
            memory_limit=self.memory_limit,
            block_size=self.block_size,
            devices=self.devices,
            threads=self.threads,
            unroll=self.unroll,
            backend=self.backend,
        )
        return {"compute": compute, "progress": self.progress}


@dataclass(frozen=True)
class Hosts:
    coordinator: Annotated[str | None, _hosts("Where process 0 listens.", "HOST:PORT")] = None
    processes: Annotated[int | None, _hosts("How many processes take part.", "N")] = None
    process_id: Annotated[int | None, _hosts("This one's number, from 0. Only 0 reports.", "I")] = None

    @property
    def reports(self) -> bool:
        return not self.process_id

    def join(self) -> None:
        """Meet the other processes. This must come before any other use of JAX."""
        if self.coordinator is None:
            refuse("needs --coordinator", processes=self.processes, process_id=self.process_id)
            return
        if not re.fullmatch(r"\S+:\d{1,5}", self.coordinator):
            raise InputError(f"--coordinator must be HOST:PORT, not {self.coordinator!r}.")
        if self.processes is None or self.process_id is None or not 0 <= self.process_id < self.processes:
            raise InputError("--coordinator needs --processes N, and a --process-id from 0 to N - 1.")
        import jax

        try:
            # JAX would otherwise listen on every interface, and try to detect a cluster.
            jax.distributed.initialize(
                self.coordinator,
                self.processes,
                self.process_id,
                coordinator_bind_address=self.coordinator,
                cluster_detection_method="deactivate",
            )
        except RuntimeError as error:
            raise GmmjaxError(f"The processes could not meet at {self.coordinator}: {error}") from error
