"""The default search gives enumeration's result wherever that can run, and says what it has shown past it."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from benchmarks.pruned.reach import draw
from gmmjax.search.pruned import prove
from gmmjax.search.pruned.tree import Tree
from tests import plain

K = 12


@pytest.fixture
def nothing_compiles(monkeypatch):
    monkeypatch.setattr("gmmjax.engine.runtime.devices._executable", lambda *_: pytest.fail("It compiled."))


def enumerated(model, criterion, sets, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gmmjax.search.exhaustive.on_host._FEW", 2**13)
        return gj.select(model, criterion, sets, search="exhaustive", **options)


def assert_same(found, best):
    for name in ("selected", "proven", "n_sets", "failures", "failures_complete"):
        assert getattr(found, name) == getattr(best, name)
    assert found.bound == found.score == pytest.approx(best.score, rel=1e-9)
    pd.testing.assert_frame_equal(found.ranking, best.ranking, rtol=1e-7)
    pd.testing.assert_frame_equal(found.best_by_size, best.best_by_size, rtol=1e-7)


@pytest.mark.parametrize(
    ("p", "criterion", "sets", "cov"),
    [
        (1, "rmsc", None, "robust"),
        (1, "gmm_bic", None, "cluster"),
        (2, "ccic", gj.Subsets(max_size=7), "homoskedastic"),
        (1, "rmsc", gj.Subsets(max_size=8), "homoskedastic"),
        (1, "upward", None, "homoskedastic"),
        (1, gj.ValidThenRelevant(), None, "homoskedastic"),
    ],
    ids=str,
)
@pytest.mark.usefixtures("nothing_compiles")
def test_pruning_stands_in_for_enumeration(p, criterion, sets, cov, monkeypatch):
    monkeypatch.setattr("gmmjax.search.auto._TRIAL_SHARE", 100)
    model = plain.sample(K, p, n=400).model()
    found, best = gj.select(model, criterion, sets, cov=cov), enumerated(model, criterion, sets, cov=cov)
    assert found.search.startswith("pruned")
    assert_same(found, best)
    monkeypatch.setattr("gmmjax.search.auto._TRIAL_SHARE", 0)
    assert found.notes == gj.select(model, criterion, sets, cov=cov).notes


@pytest.mark.parametrize("cause", ["collinear", "irrelevant", "no bound", "no work left"])
@pytest.mark.usefixtures("nothing_compiles")
def test_it_enumerates_where_pruning_would_not_give_the_same(cause, monkeypatch):
    data = plain.sample(K, n=400)
    if cause == "collinear":
        data.z[:, 5] = data.z[:, 0] - data.z[:, 3]
    if cause == "irrelevant":
        others = np.column_stack([data.x, data.controls])
        data.z[:, 5] -= others @ np.linalg.lstsq(others, data.z[:, 5])[0]
    monkeypatch.setattr("gmmjax.search.auto._TRIAL_SHARE", 0 if cause == "no work left" else 100)
    options = {"cov": "homoskedastic", "estimator": "fuller" if cause == "no bound" else "2sls"}
    found = gj.select(data.model(), "rmsc", **options)
    assert found.search == "exhaustive"
    assert bool(found.failures) == (cause in ("collinear", "irrelevant"))
    assert_same(found, enumerated(data.model(), "rmsc", None, **options))


def test_it_enumerates_if_a_two_way_covariance_may_fail_for_some_set(monkeypatch):
    monkeypatch.setattr("gmmjax.search.auto._TRIAL_SHARE", 100)
    rng, rows = np.random.default_rng(0), np.arange(600)
    z, (u, v) = rng.normal(size=(600, K)), rng.normal(size=(2, 600))
    x = z @ rng.normal(size=K) / 8 + v
    model = gj.LinearIV(x + u + v, x, z, clusters=[rows // 20, rows % 20])
    found = gj.select(model, "gmm_bic", cov="cluster")
    assert found.search == "exhaustive"
    assert_same(found, enumerated(model, "gmm_bic", None, cov="cluster"))


@pytest.mark.parametrize("criterion", ["rmsc", "gmm_bic"])
@pytest.mark.usefixtures("nothing_compiles")
def test_a_printed_selection_among_22_waits_for_no_compiler(criterion):
    assert "yes (pruned search)" in gj.select(draw(22, 1000, 0.5, "decaying", 0), criterion).summary()


def test_past_enumeration_it_searches_locally_what_has_no_bound():
    found = gj.select(draw(32, 1000, 0, "sparse", 0), "rmsc", estimator="fuller", cov="homoskedastic")
    assert (found.search, found.proven, found.bound) == ("local", False, -np.inf)


def test_past_enumeration_figures_that_are_not_proven_are_marked():
    found = gj.select(draw(32, 1000, 0, "sparse", 0), "rmsc", cov="homoskedastic")
    sure = found.best_by_size.set_index("size")["proven"]
    assert found.proven
    assert sure[len(found.selected)]
    assert not sure[20]
    assert not found.failures_complete


@pytest.mark.parametrize(("most", "noted"), [(2, True), (11, False)])
def test_a_winner_at_the_largest_size_gets_a_note(most, noted):
    found = gj.select(draw(K, 3000, 0, "sparse", 0), "rmsc", gj.Subsets(max_size=most), cov="homoskedastic")
    assert any("as large as max_size allows" in note for note in found.notes) == noted


@pytest.mark.slow
def test_the_documented_settings_keep_compiled_kernels_on_disk(tmp_path):
    program = f"""
import jax, gmmjax as gj
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
model = gj.LinearIV.from_formula("lwage ~ [educ ~ motheduc + fatheduc]", gj.load_data("mroz"))
gj.select(model, lambda fit: fit.j_stat - fit.size)
"""
    clean = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    first, second = (subprocess.check_output([sys.executable, "-c", program], env=clean) for _ in range(2))
    assert b"cache_misses" in first
    assert b"cache_hits" in second
    assert b"cache_misses" not in second


def test_a_winner_that_fills_the_rows_gets_its_own_note():
    rng = np.random.default_rng(0)
    model = gj.LinearIV(*rng.normal(size=(2, 6)), rng.normal(size=(6, 9)))
    notes = gj.select(model, "gmm_aic", cov="homoskedastic").notes
    assert any("as large as the rows allow" in note for note in notes)


@pytest.mark.slow
def test_pruning_gives_up_where_the_clusters_leave_it_no_bound(monkeypatch):
    trees = []
    monkeypatch.setattr(prove, "Tree", lambda *given: trees.append(Tree(*given)) or trees[-1])
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(400, 28)), rng.normal(size=(2, 400))
    model = gj.LinearIV(z[:, 0] + v + u, z[:, 0] + v, z, clusters=np.arange(400) % 16)
    assert not gj.select(model, "rmsc", cov="cluster", search=gj.Auto(budget=0.2)).proven
    assert trees[0].work < 0.1 * trees[0].most_work


def test_a_note_gives_a_large_first_stage_in_brief():
    found = gj.select(
        draw(32, 5000, 0, "sparse", 0, n_invalid=2), gj.ValidThenRelevant(), cov="homoskedastic"
    )
    assert " of 32: all but z1, z2" in found.notes[0]
