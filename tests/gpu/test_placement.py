"""Which backend takes a piece of work, and how it is cut up for several cards."""

import jax
import numpy as np
import pytest

import gmmjax as gj
from benchmarks.gpu.cases import exponential_mean, linear
from benchmarks.gpu.stand_in import cpu_as_gpu
from benchmarks.linear_cases import gaussian
from gmmjax.engine.runtime.contents import Contents
from gmmjax.engine.runtime.platforms import available, current_platform
from gmmjax.errors import InputError


class Stopped(Exception):
    """Carries the backend, the kernel and the tasks of work that was about to be compiled."""


@pytest.fixture
def planned(monkeypatch):
    def stop(kernel, shared, tasks, compute):
        raise Stopped(current_platform().name, kernel, tasks)

    for module in ("search.exhaustive.on_host", "search.fitting", "study.runner"):
        monkeypatch.setattr(f"gmmjax.{module}.run_tasks", stop)

    def plan(function, *arguments, cards=1, compute=None, **options):
        with cpu_as_gpu(cards=cards), pytest.raises(Stopped) as stopped:
            function(*arguments, compute=gj.Compute(threads=2, **compute or {}), **options)
        return stopped.value.args

    return plan


@pytest.mark.parametrize(
    ("k", "left_out", "compute", "backend"),
    [
        (18, "dropped", {}, "cpu"),
        (18, "dropped", {"backend": "gpu"}, "gpu"),
        (18, "dropped", {"devices": 1}, "gpu"),
        (26, "dropped", {}, "gpu"),
        (26, "dropped", {"backend": "cpu"}, "cpu"),
        (18, "controls", {}, "cpu"),
    ],
)
def test_a_search_takes_the_gpu_only_if_it_is_long_or_the_user_asks(planned, k, left_out, compute, backend):
    model, compute = linear(k, left_out=left_out), compute | {"unroll": False}
    assert planned(gj.select, model, "gmm_bic", search="exhaustive", compute=compute)[0] == backend


@pytest.mark.slow
def test_an_optimiser_makes_fewer_sets_worth_a_gpu(planned):
    model = exponential_mean(18)
    assert planned(gj.select, model, "gmm_bic", search="exhaustive")[0] == "gpu"
    assert planned(gj.select, model, "gmm_bic", gj.Subsets(max_size=4), search="exhaustive")[0] == "cpu"


def test_a_study_takes_the_gpu_unless_the_user_says_otherwise(planned):
    study = (gj.simulate, gaussian(4), gj.Estimate(cov="homoskedastic"))
    assert planned(*study)[0] == "gpu"
    assert planned(*study, compute={"backend": "cpu"})[0] == "cpu"


def test_a_default_device_is_the_users_choice():
    with cpu_as_gpu():
        assert current_platform().name == "cpu"
        with jax.default_device(jax.devices()[0]):
            assert current_platform().name == "gpu"


def test_a_backend_that_is_not_there_is_refused():
    with pytest.raises(InputError, match="Unknown backend 'cuda'"):
        gj.Compute(backend="cuda")
    if "gpu" not in available():
        with pytest.raises(InputError, match=r"JAX sees no GPU.*cuda extra"):
            gj.select(linear(4), "rmsc", compute=gj.Compute(backend="gpu"))


@pytest.mark.parametrize("cards", [2, 3, 4, 8])
@pytest.mark.parametrize(("cov", "k"), [("homoskedastic", 24), ("robust", 18), ("robust", 14)])
def test_every_card_gets_an_even_share_of_a_search(planned, cards, cov, k):
    options = {"cov": cov, "search": "exhaustive", "compute": {"backend": "gpu"}, "cards": cards}
    _, kernel, shares = planned(gj.select, linear(k), "rmsc", **options)
    assert len(shares) == cards
    for run_of_blocks in getattr(kernel.plan, "segments", [kernel.plan]):
        blocks = np.array([np.diff(share.of(run_of_blocks.n_blocks))[0] for share in shares])
        assert blocks.max() <= 1.2 * blocks.min()


@pytest.mark.parametrize("cards", [1, 3, 4])
def test_studies_of_like_size_share_a_kernel_and_compute_little_that_they_discard(planned, cards):
    study, keys = (gj.simulate, gaussian(4), gj.Estimate(cov="homoskedastic")), set()
    for reps, waste in [(10_000, 0.001), (20_000, 0.001), (11_000, 0.25)]:
        _, kernel, tasks = planned(*study, reps=reps, cards=cards)
        keys.add(Contents(kernel).key)
        assert reps <= len(tasks) * kernel.block * kernel.most_blocks <= reps * (1 + waste)
        assert reps % 10_000 or len(tasks) % cards == 0
    assert len(keys) == 1
