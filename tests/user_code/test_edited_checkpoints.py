"""A checkpoint is refused after any edit that changes results, however far from the study it lies."""

import sys

import jax
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.study.storage import archive

COMPUTE = gj.Compute(block_size=4)


def draw(key):
    y, x, z = jax.random.normal(key, (3, 20))
    return gj.LinearIV(y, x, z)


def imports_its_helper(model):
    import own_helper

    return own_helper.estimate(model.y)


def calls_back(model):
    def on_host(y):
        return np.asarray(sys.modules["own_helper"].estimate(y))

    return jax.pure_callback(on_host, model.y[0], model.y, vmap_method="sequential")


def run(folder, function=imports_its_helper, reps=8):
    procedures = {"own": gj.Custom(function), "first": gj.Custom(lambda model: model.y[0])}
    return gj.simulate(draw, procedures, reps=reps, checkpoint=folder, compute=COMPUTE)


@pytest.fixture
def helper(monkeypatch):
    monkeypatch.setitem(sys.modules, "own_helper", module := type(sys)("own_helper"))
    module.estimate = lambda y: y.mean()
    return module


@pytest.mark.parametrize("function", [imports_its_helper, calls_back])
def test_an_edited_helper_is_refused_until_the_edit_is_undone(function, helper, tmp_path):
    run(tmp_path, function)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    helper.estimate = lambda y: y.max()
    with pytest.raises(gj.InputError, match="procedure 'own'"):
        run(tmp_path, function, reps=12)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files
    helper.estimate = lambda y: y.mean()
    assert run(tmp_path, function, reps=12).reps == 12


def test_an_edit_is_refused_though_no_stored_replication_shows_it(helper, tmp_path):
    helper.estimate = lambda y: y.mean().clip(max=50)
    run(tmp_path)
    helper.estimate = lambda y: y.mean().clip(max=60)
    with pytest.raises(gj.InputError, match="procedure 'own' has changed, in something that it calls"):
        run(tmp_path)


@pytest.mark.usefixtures("helper")
def test_stored_results_are_run_again_even_where_no_change_shows(tmp_path):
    run(tmp_path)
    header, arrays = archive.read_archive(path := tmp_path / "part-0-0-4.npz", "checkpoint")
    arrays[header["columns"].index(["first", "estimate"])] += 1
    archive.write_archive(path, "checkpoint", header, arrays)
    with pytest.raises(gj.InputError, match="procedure 'first' gives other results now"):
        run(tmp_path)


@pytest.mark.usefixtures("helper")
def test_the_other_random_stream_gives_new_draws_and_is_refused(tmp_path):
    run(tmp_path)
    for partitionable in (False, True):
        with jax.threefry_partitionable(partitionable), jax.enable_x64(True):
            found = run(None).replications().query("procedure == 'first'")["estimate"].iloc[0]
            assert found == pytest.approx(draw(jax.random.fold_in(jax.random.key(0), 0)).y[0])
    with jax.threefry_partitionable(False), pytest.raises(gj.InputError, match="threefry_partitionable was"):
        run(tmp_path)
