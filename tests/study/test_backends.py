"""What can be checked of a GPU without one: block sizes, and that every engine lowers for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import gmmjax as gj
from benchmarks.gpu.stand_in import cpu_as_gpu
from gmmjax.engine.runtime import devices
from gmmjax.engine.runtime.tuning import compiler_options
from gmmjax.study.experiment import Experiment
from gmmjax.study.grid import points_of
from gmmjax.study.kernel import Span
from gmmjax.study.preparation import prepare
from tests.study.designs import MEAN, six_instruments, tiny


@pytest.fixture
def gpu():
    """Sizes are chosen as for a GPU with 16 GB."""
    with cpu_as_gpu(8 * 2**30):
        yield


def prepared(draw, procedures, reps, grid=None, **settings):
    compute = gj.Compute(threads=1, **settings)
    experiment = Experiment(draw, procedures, truth=0.5, precision=compute.precision)
    with jax.enable_x64(True):
        (group,) = prepare(experiment, points_of(grid), (), reps, 0, compute)
    return group


def assert_lowers_for_cuda(kernel, shared, task):
    """Sharded, and with nothing that goes through the host or calls a CPU's library."""
    mesh = Mesh(np.array(jax.devices()[:1]), ("tasks",))
    with jax.enable_x64(True):
        traced = devices.program(kernel, mesh).trace(shared, jax.tree.map(lambda v: np.array([v]), task))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)|lapack", text)
    return text


def exponential_mean(key):
    z, e = jax.random.normal(key, (2, 50, 3))
    data = {"y": jnp.exp(0.5 * z[:, 0] + e[:, 0]), "x": z.sum(1)}
    return gj.NonlinearIV(lambda b, data: data["y"] * jnp.exp(-b * data["x"]) - 1, data, z, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "procedure", "options"),
    [
        (gj.GaussianIV(99, np.ones(6)), gj.Select("rmsc", cov="homoskedastic"), {"grid": {"n": [50, 99]}}),
        (six_instruments, gj.Select("gmm_bic"), {"precision": "float32"}),
        (exponential_mean, gj.Select("gmm_bic", estimator="cue"), {}),
    ],
    ids=["sweep", "weighted", "nonlinear"],
)
def test_a_whole_study_lowers_for_cuda(draw, procedure, options, gpu):
    group = prepared(draw, {"": procedure}, 10**6, **options)
    text = assert_lowers_for_cuda(group.kernel, group.inputs, Span(0, 1))
    assert bool(re.search(r"stablehlo\.divide .*xf32>", text)) == ("precision" in options)


@pytest.mark.parametrize("cov", ["homoskedastic", "robust"])
def test_a_search_of_one_data_set_lowers_for_cuda(cov, gpu, monkeypatch):
    class Lowered(Exception):
        pass

    def lower(kernel, shared, tasks, compute):
        assert_lowers_for_cuda(kernel, shared, tasks[0])
        raise Lowered

    monkeypatch.setattr("gmmjax.search.exhaustive.on_host.run_tasks", lower)
    y, x, *z = np.random.default_rng(0).normal(size=(14, 50))
    with pytest.raises(Lowered):
        gj.select(
            gj.LinearIV(y, x, np.transpose(z)),
            "rmsc",
            cov=cov,
            search="exhaustive",
            compute=gj.Compute(backend="gpu"),
        )


def test_blocks_fit_a_cpus_cache_a_gpus_memory_and_a_users_limit(request):
    def block_bytes(**settings):
        return prepared(lambda key: tiny(key, n=1000), {"": MEAN}, 10**7, **settings).kernel.block * 24_000

    assert 2**17 < block_bytes() <= 2**19
    assert block_bytes(memory_limit="1MB") <= 2**17
    request.getfixturevalue("gpu")
    assert 2**28 < block_bytes() <= 2**30
    assert 2**21 < block_bytes(memory_limit="64MB") <= 2**23
    assert block_bytes(block_size=5) == 5 * 24_000


@pytest.mark.slow
def test_a_compiled_study_stays_within_the_memory_limit(gpu):
    group = prepared(
        six_instruments, {"": gj.Select("rmsc", cov="homoskedastic")}, 10**5, memory_limit="16MB"
    )
    with jax.enable_x64(True):
        lowered = devices.program(group.kernel).lower(group.inputs, Span(0, 1))
        used = lowered.compile(compiler_options("cpu", fast_compile=True)).memory_analysis()
    assert 2**20 < used.temp_size_in_bytes + used.output_size_in_bytes < 16 * 2**20


@pytest.mark.parametrize("backend", ["gpu", "tpu"])
def test_tuning_for_a_cpu_stays_off_other_backends(backend):
    assert compiler_options(backend) == compiler_options(backend, fast_compile=True)
    assert compiler_options(backend).keys().isdisjoint(compiler_options("cpu", fast_compile=True))
