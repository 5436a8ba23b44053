import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from gmmjax.study.experiment import Experiment
from gmmjax.study.grid import points_of
from gmmjax.study.preparation import prepare
from tests.study.designs import MEAN, replayed, tiny


def groups(draw, grid, procedure=MEAN):
    with jax.enable_x64(True):
        prepared = prepare(Experiment(draw, {"": procedure}), points_of(grid), (), 4, 0, gj.Compute())
    return [(group.numbers, list(group.inputs.points)) for group in prepared]


def branching(key, shift):
    return tiny(key, 1.0 if shift > 0.5 else shift)


def test_a_dict_gives_every_combination_and_a_list_or_a_frame_its_own_points():
    points = [{"a": 1, "b": "x"}, {"a": 1, "b": "y"}, {"a": 2, "b": "x"}, {"a": 2, "b": "y"}]
    assert points_of({"a": np.arange(1, 3), "b": ["x", "y"]}) == points
    assert points_of(points) == points_of(pd.DataFrame(points)) == points
    assert points_of({"a": 3, "b": "word", "c": {"d": 1}}) == [{"a": 3, "b": "word", "c": {"d": 1}}]


def test_only_values_that_fix_shapes_or_steer_python_are_compiled_apart():
    assert groups(tiny, {"shift": [0, 1, 2]}) == [((0, 1, 2), ["shift"])]
    assert groups(tiny, {"shift": [0.0, 1.0], "n": [5, 6]}) == [((0, 2), ["shift"]), ((1, 3), ["shift"])]
    assert groups(branching, {"shift": [0.0, 1.0]}) == [((0,), []), ((1,), [])]


def test_n_of_a_gaussian_design_is_traced_unless_rows_are_needed():
    design, grid = gj.GaussianIV(10, [1.0]), {"n": [10, 20], "rho": [0.1, 0.2]}
    assert groups(design, grid, gj.Estimate(cov="homoskedastic")) == [((0, 1, 2, 3), ["n", "rho"])]
    assert groups(design, grid) == [((0, 1), ["rho"]), ((2, 3), ["rho"])]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "grid"),
    [
        (tiny, {"shift": [0.0, 1.0, -2.5], "n": [5, 8]}),
        (branching, {"shift": [0.2, 3.0, 0.2]}),
        (lambda key, f: tiny(key, f(1.0)), {"f": [jnp.exp, lambda x: x, lambda x: -x]}),
        (lambda key, v: tiny(key, v[0] - v[1]), {"v": np.array([[1.0, 2.0], [5.0, 3.0]])}),
    ],
)
def test_every_point_gets_the_same_keys_and_its_own_values(draw, grid):
    study = gj.simulate(draw, MEAN, grid=grid, reps=3, seed=5)
    expected = [replayed(draw, 5, r, **point).y.mean() for point in points_of(grid) for r in range(3)]
    np.testing.assert_allclose(study.replications()["estimate"], expected, rtol=1e-12)
    assert list(study.grid) == list(study.summary())[: len(grid)] == list(grid)


@pytest.mark.slow
def test_a_grid_too_large_for_one_block_is_run_in_several():
    def long(key, shift):
        return tiny(key, shift, n=4000)

    shifts, compute = np.linspace(0, 1, 11), gj.Compute(memory_limit="3MB")
    study = gj.simulate(long, MEAN, grid={"shift": shifts}, reps=2, compute=compute)
    expected = shifts[:, None] + [replayed(long, 0, r, shift=0).y.mean() for r in range(2)]
    np.testing.assert_allclose(study.replications()["estimate"], expected.ravel(), atol=1e-14)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ([1, 2], "dict of lists"),
        ({"n": []}, "no points"),
        ({"n": {5, 6}}, "no order"),
        ([{"n": 5}, {"shift": 1}], "same arguments"),
        ({"value": [1]}, "'value' as a column name"),
        ({"m": [1]}, r"draw\(key, m=...\).*unexpected keyword argument 'm'"),
    ],
)
def test_a_bad_grid_is_explained(grid, message):
    with pytest.raises(gj.InputError, match=message):
        gj.simulate(tiny, MEAN, grid=grid)
