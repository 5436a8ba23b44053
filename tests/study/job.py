"""One study and one search, to be run on any layout of devices and processes.

python -m tests.study.job FOLDER DEVICES [ADDRESS PROCESS]
"""

import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import gmmjax as gj
from gmmjax.cli.options.hardware import Hosts
from gmmjax.engine.runtime import devices
from tests.study.designs import six_instruments


def study(compute, checkpoint=None):
    """The count divides by no block size and no number of devices."""
    select = gj.Select("rmsc", cov="homoskedastic")
    options = {"grid": {"strength": [0.5, 1.0]}, "reps": 43, "compute": compute, "checkpoint": checkpoint}
    rows = gj.simulate(six_instruments, select, **options).replications()
    return {"chosen": rows["selected"].map(" ".join).to_numpy(str), "estimates": rows["estimate"].to_numpy()}


def search(compute):
    """4,095 sets, which is enough for them to be screened in shares."""
    rng = np.random.default_rng(0)
    z, (v, e) = rng.normal(size=(200, 12)), rng.normal(size=(2, 200))
    x = z @ np.linspace(0, 0.3, 12) + v
    found = gj.select(
        gj.LinearIV(x + v + e, x, z),
        "rmsc",
        cov="homoskedastic",
        search="exhaustive",
        compute=replace(compute, unroll=False),
    )
    return {"selected": np.array(found.selected), "scores": found.ranking["score"].to_numpy()}


def main(folder, n_devices, address=None, process="0"):
    jax.config.update("jax_num_cpu_devices", int(n_devices))
    if address:
        # This passes the address as the bind address too, and turns cluster detection off.
        Hosts(address, 2, int(process)).join()
    meshes, program = [], devices.program
    devices.program = lambda kernel, mesh: meshes.append(mesh.size if mesh else 1) or program(kernel, mesh)
    results = study(gj.Compute(block_size=4), Path(folder) / "work") | search(gj.Compute(block_size=256))
    np.savez(Path(folder) / f"{process}.npz", **results, meshes=meshes)


if __name__ == "__main__":
    main(*sys.argv[1:])
