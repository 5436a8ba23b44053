"""Blocks, devices, processes and precision change the time and the memory, and not the answer."""

import ipaddress
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gmmjax as gj
from tests.study import job
from tests.study.designs import drawn_rows, figure

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def expected():
    return job.study(gj.Compute()) | job.search(gj.Compute())


def assert_agrees(found, expected):
    assert len(set(expected["chosen"])) > 5
    for name in found.keys() - {"meshes"}:
        if expected[name].dtype.kind == "f":
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-10)
        else:
            np.testing.assert_array_equal(found[name], expected[name])


def run_jobs(folder, *arguments):
    # No proxy may come between processes on loopback.
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    options = {"cwd": ROOT, "env": environment | {"JAX_PLATFORMS": "cpu"}}
    children = [
        subprocess.Popen([sys.executable, "-m", "tests.study.job", folder, *own], **options)
        for own in arguments
    ]
    try:
        assert [child.wait(timeout=400) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()
    return [dict(np.load(folder / f"{process}.npz")) for process in range(len(children))]


@pytest.fixture(scope="module")
def four_devices(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    return folder, run_jobs(folder, ["4"])[0]


@pytest.mark.slow
def test_the_smallest_blocks_and_memory_give_the_same_results(expected):
    compute = gj.Compute(block_size=1, memory_limit="1MB", threads=3)
    assert_agrees(job.study(compute) | job.search(compute), expected)


@pytest.mark.slow
def test_four_devices_give_the_same_results(expected, four_devices):
    folder, found = four_devices
    assert list(found["meshes"]).count(4) >= 2, "the study and the search are both sharded"
    assert_agrees(found, expected)
    assert_agrees(job.study(gj.Compute(), folder / "work"), expected)


@pytest.mark.slow
def test_two_processes_resume_that_study_and_give_the_same_results(expected, four_devices, tmp_path):
    # The processes' collectives listen at the address of the host's name.
    try:
        addresses = [found[4][0] for found in socket.getaddrinfo(socket.gethostname(), None)]
    except socket.gaierror:
        addresses = []
    if not addresses or not all(ipaddress.ip_address(address).is_loopback for address in addresses):
        pytest.skip("this host's name does not resolve to loopback")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    shutil.copytree(four_devices[0] / "work", tmp_path / "work")
    parts = sorted((tmp_path / "work").iterdir())
    for path in parts[::2]:
        path.unlink()
    for found in run_jobs(tmp_path, ["1", address, "0"], ["1", address, "1"]):
        assert list(found["meshes"]).count(2) >= 2, "the study and the search are both sharded"
        assert_agrees(found, expected)
    assert sorted((tmp_path / "work").iterdir()) == parts


@pytest.mark.slow
def test_float32_draws_in_single_precision_and_reports_in_double():
    design, reps = gj.GaussianIV(500, [0.5, 0.3, 0.2, 0.1, 0, 0], beta=1), 600
    select = gj.Select("rmsc", cov="homoskedastic")
    study = gj.simulate(design, select, reps=reps, compute=gj.Compute(precision="float32"))
    assert abs(figure(study, "coverage")[0] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / reps)
    for row, data in zip(
        study.replications().itertuples(), drawn_rows(design, 4, double=False), strict=False
    ):
        assert data[0].dtype == np.float32
        found = gj.select(gj.LinearIV(*data), "rmsc", cov="homoskedastic")
        assert row.selected == tuple(found.selected)
        assert row.estimate == pytest.approx(found.fit.params.item(), rel=1e-5)
        assert row.estimate != np.float64(np.float32(row.estimate))


@pytest.mark.slow
def test_a_float32_search_scores_its_leaders_in_float64(expected):
    assert_agrees(job.search(gj.Compute(precision="float32")), expected)
