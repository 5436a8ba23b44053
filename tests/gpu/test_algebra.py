"""What a GPU computes by other means than a CPU's libraries."""

import jax
import numpy as np
import pytest

from benchmarks.gpu.stand_in import cpu_as_gpu
from gmmjax.engine.algebra.qr_algorithm import eigenvalues
from gmmjax.engine.runtime.platforms import running_on
from gmmjax.inference.post_selection.worst_bias import _ranked
from gmmjax.inference.weak_iv.inversion import boundary


@pytest.fixture(autouse=True)
def traced_for_a_gpu():
    with jax.enable_x64(True), cpu_as_gpu(), running_on("gpu"):
        yield


def test_eigenvalues_are_lapacks_even_where_plain_qr_steps_cycle():
    rng = np.random.default_rng(0)
    scale, cycle = 10.0 ** np.arange(6), np.roll(np.eye(6), 1, axis=0)
    special = [cycle, np.zeros((6, 6)), np.eye(6), np.kron([[0, 1], [-1, 0]], np.eye(3))]
    matrices = np.array(
        [*special, rng.normal(size=(6, 6)) * scale / scale[:, None], *rng.normal(size=(300, 6, 6))]
    )
    found = np.array(jax.jit(jax.vmap(eigenvalues))(np.r_[matrices, np.full((1, 6, 6), np.nan)]))
    assert np.isnan(found[-1]).all()
    for ours, theirs in zip(found[:-1], np.linalg.eigvals(matrices), strict=True):
        gaps = np.abs(ours[:, None] - theirs)
        assert max(gaps.min(0).max(), gaps.min(1).max()) < 1e-10
        assert (ours.imag == 0).sum() == (theirs.imag == 0).sum()


@pytest.mark.parametrize("k", [1, pytest.param(12, marks=pytest.mark.slow)])
def test_anderson_rubin_sets_end_where_lapack_says_from_useless_instruments_to_near_perfect_ones(k):
    rng, n, samples = np.random.default_rng(k), 60, []
    for strength in np.repeat([0, 0.1, 1, 100, 1e4], 60):
        z, errors = rng.normal(size=(n, k)), rng.normal(size=(n, 2))
        errors *= np.exp(z[:, [0, -1]])
        scores = (errors[:, :, None] * z[:, None]).reshape(n, -1)
        moments = z.T @ (errors + strength * z.sum(1)[:, None] * [1, 0.5]) / n
        mask = (rng.random(k) < 0.8) | (np.arange(k) == 0)
        samples.append((moments * mask[:, None], np.cov(scores.T).reshape(2, k, 2, k), 2 * k / n, mask))
    expected = np.array([boundary(*sample) for sample in samples])
    found = jax.jit(jax.vmap(boundary))(*map(np.array, zip(*samples, strict=True)))
    assert {0, 2} <= set(np.isfinite(expected).sum(1))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_counting_finds_the_draw_that_sorting_does():
    values = np.random.default_rng(0).normal(size=(6, 200)).astype(np.float32)
    values *= np.float32([1, 1e-20, 1e20, 1, 0, 1])[:, None]
    values[3], values[5, :30] = values[3].round(), np.inf
    ranked = jax.jit(_ranked)
    for rank in (1, 25, 150, 200):
        np.testing.assert_array_equal(ranked(values, rank), np.sort(values)[:, -rank])
