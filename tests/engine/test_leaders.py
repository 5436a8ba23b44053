"""The shortlist's shortcuts against plain sorting, and against a search that skips nothing."""

import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.engine.subsets import shortlist
from gmmjax.engine.subsets.leaders import Leaders, merge, merge_by_size


def blocks_with_ties():
    rng = np.random.default_rng(0)
    keys = np.where(rng.random((4, 301)) < 0.2, np.inf, rng.integers(0, 150, (4, 301)))
    return keys, rng.permutation(keys.size).reshape(keys.shape), rng.integers(0, 6, keys.shape)


@pytest.mark.parametrize("count", [1, 3, 10, 100])
def test_leaders_are_the_first_of_a_full_sort(count):
    keys, ranks, _ = blocks_with_ties()
    with jax.enable_x64(True):
        leaders = Leaders.empty(count, float)
        for block in zip(keys, ranks, strict=True):
            leaders = jax.jit(merge)(leaders, *block)
    assert np.array_equal(leaders.ranks, ranks.ravel()[np.lexsort((ranks.ravel(), keys.ravel()))[:count]])


def test_each_size_has_its_own_leader():
    keys, ranks, sizes = blocks_with_ties()
    with jax.enable_x64(True):
        leaders = Leaders.empty(7, float)
        for block in zip(keys, ranks, sizes, strict=True):
            leaders = jax.jit(merge_by_size)(leaders, *block)
    best = [min(zip(keys[sizes == size], ranks[sizes == size], strict=True)) for size in range(6)]
    assert list(zip(*jax.device_get(leaders), strict=True))[:6] == best
    assert np.asarray(leaders.keys)[6] == np.inf


def nan_if_small(fit):
    return jax.numpy.where(fit.size == 4, np.nan, -jax.numpy.minimum(fit.size, 9) + 0 * fit.j_stat)


@pytest.mark.parametrize(
    "criterion", ["rmsc", *(pytest.param(c, marks=pytest.mark.slow) for c in ("gmm_bic", nan_if_small))]
)
def test_passing_over_tiles_loses_no_leader_and_no_failure(criterion, monkeypatch):
    rng = np.random.default_rng(1)
    z, (v, e) = rng.normal(size=(200, 15)), rng.normal(size=(2, 200))
    # The sets with all three of these are singular.
    z[:, 13] = z[:, 1] + z[:, 6]
    x = z @ np.linspace(0.3, 0, 15) + v
    model, sets = gj.LinearIV(x + v / 2 + e, x, z), gj.Subsets(max_size=12)
    calls, in_parts = [], shortlist._in_parts
    monkeypatch.setattr(shortlist, "_in_parts", lambda *given: calls.append(1) or in_parts(*given))

    def selected(**compute):
        options = {"cov": "homoskedastic", "search": "exhaustive", "compute": gj.Compute(**compute)}
        return gj.select(model, criterion, sets, **options)

    def spans(frame):
        """Any two of the three span the same, so rounding orders such sets, unless only size counts."""
        three = {"z2", "z7", "z14"} if criterion is not nan_if_small else set()
        return [{*moments, *(three if len(three & {*moments}) == 2 else ())} for moments in frame["moments"]]

    plain = selected(unroll=False)
    assert not calls
    sparing = selected(unroll=True, block_size=2**11)
    assert calls
    assert sparing.failures == plain.failures != {}
    assert sparing.selected == plain.selected
    for found, expected in ((sparing.ranking, plain.ranking), (sparing.best_by_size, plain.best_by_size)):
        assert spans(found) == spans(expected)
        np.testing.assert_allclose(found["score"], expected["score"], rtol=1e-10, atol=1e-10)
