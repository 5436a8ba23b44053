"""The schemes draw the right units, evenly, and describe the rows that they draw."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

from gmmjax.engine.covariance.layout import Layout
from gmmjax.engine.sampling.resampling import Blocks, Clusters

REPS = 2000


def draws(scheme, layout):
    """Replication 0 is the data themselves."""
    with jax.enable_x64(True):
        layout, scheme = jax.device_put((layout, scheme))
        draw = jax.jit(jax.vmap(lambda r: scheme.draw(jax.random.key(r), layout, r == 0)))
        return jax.device_get(draw(np.arange(REPS + 1)))


def test_blocks_run_forward_in_time_and_keep_their_gaps():
    periods = np.random.default_rng(0).permutation(np.delete(np.arange(23), [4, 5, 17]))
    layout = Layout(periods=periods, n_periods=23)
    rows, new = draws(Blocks.of_time(layout, 20, 5), layout)
    assert new.periods is None
    assert periods[rows[0]][new.present[0] > 0].tolist() == sorted(periods)
    for drawn, present in zip(periods[rows[:50]], new.present, strict=False):
        for block in np.split(np.arange(23), [5, 10, 15, 20]):
            real = block[present[block] > 0]
            assert len(set((drawn[real] - real) % 23)) <= 1
    # Wrapping round gives the first and last rows the same chance as any other.
    counts = np.bincount(rows[1:].ravel(), new.present[1:].ravel())
    assert np.abs(counts / REPS - 1).max() < 4 / np.sqrt(REPS)


def test_clusters_come_whole_and_one_drawn_twice_is_two():
    sizes = np.array([1, 2, 2, 3, 5, 8, 30])
    clusters = np.random.default_rng(0).permutation(np.repeat(np.arange(7), sizes))
    layout = Layout(clusters, n_clusters=7)
    rows, new = draws(Clusters.of(layout), layout)
    assert sorted(rows[0][new.present[0] > 0]) == list(range(51))
    counts = np.zeros(7)
    for drawn, labels, present in zip(rows[1:], new.clusters[1:], new.present[1:], strict=True):
        for label in range(7):
            members = drawn[(labels == label) & (present > 0)]
            assert members.tolist() == np.flatnonzero(clusters == clusters[members[0]]).tolist()
            counts[clusters[members[0]]] += 1
    assert 1e-3 < chi2.sf(((counts - REPS) ** 2).sum() / REPS, 6) < 1 - 1e-3


def test_a_resample_that_outgrows_its_array_is_not_cut_short_in_silence():
    layout = Layout(np.repeat([0, 1], [1, 4]), n_clusters=2)
    scheme = Clusters.of(layout)
    _, new = draws(Clusters(scheme.order, scheme.sizes, capacity=6), layout)
    assert np.isnan(new.present).all(1).mean() == pytest.approx(0.25, abs=4 * np.sqrt(0.1875 / REPS))


@given(st.lists(st.integers(1, 40), min_size=2, max_size=60))
def test_the_capacity_is_all_but_never_outgrown(sizes):
    capacity = Clusters.of(Layout(np.repeat(np.arange(len(sizes)), sizes), n_clusters=len(sizes))).capacity
    law = np.ones(1)
    for _ in sizes:
        law = np.convolve(law, np.bincount(sizes) / len(sizes))
    assert sum(sizes) <= capacity <= len(sizes) * max(sizes)
    assert law[capacity + 1 :].sum() <= 1e-12


def test_one_large_cluster_does_not_multiply_the_memory_by_the_number_of_clusters():
    sizes = np.r_[np.full(5000, 10), 5000]
    layout = Layout(np.repeat(np.arange(len(sizes)), sizes), n_clusters=len(sizes))
    assert Clusters.of(layout).capacity < 3 * sizes.sum()
