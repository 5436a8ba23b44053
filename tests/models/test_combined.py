import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests import plain

SUMS = {"a": {"z4": 0.5, "z5": -2.0}, "b": {"z6": 3.0}}
KEEP = ["z1", "z2", "z3"]


def test_is_the_plain_model_with_the_same_columns():
    data = plain.sample(6)
    z = np.column_stack([data.z[:, :3], data.z[:, 3:5] @ [0.5, -2], 3 * data.z[:, 5]])
    combined = gj.CombinedIV(data.model(), SUMS, keep=KEEP)
    assert combined.moment_names == (*KEEP, "a", "b")
    expected = gj.fit(gj.LinearIV(data.y, data.x, z, data.controls))
    np.testing.assert_allclose(gj.fit(combined).to_frame(), expected.to_frame(), rtol=1e-9)


@pytest.mark.slow
def test_a_grid_that_shares_its_rows_matches_each_data_set_alone():
    """With controls, and a kept instrument in doubt."""

    def draw(key, c):
        z, (v, u, w) = jnp.split(jax.random.normal(key, (9, 80)), [6])
        z = (z + w) * jnp.arange(1.0, 7)[:, None]
        x = 0.2 * z.sum(0) + v + u
        model = gj.LinearIV(x + u, x, z.T, jnp.column_stack([w, jnp.ones(80)]))
        return gj.CombinedIV(model, {"a": {"z4": c, "z5": 1 - c}, "b": {"z6": 2}}, keep=KEEP)

    weights = gj.EmpiricalOptimal(["z1", "z2"], loss={"x1": 1, "w1": 2})
    last = gj.simulate(draw, gj.Average(weights), grid={"c": [0, 1, 0.3]}, reps=3).replications().iloc[-1]
    with jax.enable_x64(True):
        alone = gj.average(draw(jax.random.fold_in(jax.random.key(0), 2), 0.3), weights)
    assert last["estimate"] == pytest.approx(alone.params["x1"], rel=1e-9)
    assert last["weight"] == pytest.approx(alone.weights.iloc[1], rel=1e-9)


@pytest.mark.parametrize(
    ("sums", "message"),
    [
        ({}, "dict of dicts"),
        ({"a": ["z1"]}, "dict of dicts"),
        ({"a": {"z9": 1}}, "Unknown instrument 'z9'"),
        ({"z1": {"z4": 1}}, "already has 'z1'"),
        ({"a": {"z4": np.nan}}, "finite number"),
        ({"a": {"z4": [1, 2]}}, "finite number"),
    ],
)
def test_bad_input_is_named(sums, message):
    with pytest.raises(gj.InputError, match=message):
        gj.CombinedIV(plain.sample(6).model(), sums, keep=KEEP)
