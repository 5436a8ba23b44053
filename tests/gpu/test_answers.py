"""A GPU's block sizes and code paths, run on the CPU, give the CPU's answers."""

import numpy as np
import pytest

import gmmjax as gj
from benchmarks.gpu.cases import CASES, Case, exponential_mean
from benchmarks.gpu.on_a_card import against_the_cpu
from benchmarks.gpu.stand_in import cpu_as_gpu

#: Those whose kernels differ on a GPU by more than the size of a block, each with a small size.
OWN_PATHS = {
    "select-sweep": 13,
    "study-nonlinear": 2,
    "study-anderson-rubin": 4,
    "study-simulated-interval": 4,
    "study-averaging-grid": 100,
}


@pytest.fixture(autouse=True)
def gpu():
    with cpu_as_gpu():
        yield


@pytest.mark.slow
@pytest.mark.parametrize("name", OWN_PATHS)
def test_the_benchmark_finds_the_cpus_answers(name):
    case = CASES[name]._replace(tolerance=1e-6)
    row = against_the_cpu(name, case, OWN_PATHS[name], quick=True)
    assert row["check"].startswith("the same answers")


@pytest.mark.slow
def test_an_optimiser_on_all_lanes_at_once_leaves_idle_ones_out():
    """The first set is too small to be fitted, so its lane never runs."""
    sets = [["const"], ["const", "w", "z1"], ["const", "w", "z1", "z2"]]
    on_gpu, on_cpu = (
        gj.fit_sets(
            exponential_mean(2), sets, estimator="cue", compute=gj.Compute(backend=backend)
        ).to_frame()
        for backend in ("gpu", "cpu")
    )
    assert list(on_gpu["status"]) == list(on_cpu["status"])
    assert on_gpu["status"].nunique() == 2
    np.testing.assert_allclose(on_gpu.select_dtypes(float), on_cpu.select_dtypes(float), rtol=1e-5)


def test_the_benchmark_reports_a_card_that_is_wrong_or_fails():
    def check(run):
        return against_the_cpu("made up", Case(run, 1, 1), 1, quick=True)["check"]

    assert check(lambda size, reps, compute: np.ones(2) + 1e-4 * (compute.backend == "gpu")).startswith(
        "DIFFERENT"
    )
    assert check(lambda size, reps, compute: 1 / 0).startswith("FAILED: ZeroDivisionError")
