"""A mistake in a study's arguments is named before anything runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from tests.study.designs import MEAN, replayed, tiny

RNG = np.random.default_rng(0)

MISTAKES = [
    ({"draw": lambda key: tiny(key, np.exp(jax.random.normal(key)))}, "draw function.*Use jax.numpy"),
    ({"draw": lambda key: tiny(key, 1 if jax.random.normal(key) > 0 else 2)}, "Python 'if'.*jnp.where"),
    ({"draw": lambda key: tiny(key, float(jax.random.normal(key)))}, "needs the value"),
    ({"draw": lambda key: tiny(key, RNG.normal())}, "other numbers each time.*numpy.random"),
    ({"draw": lambda key: tiny(key, RNG.normal(size=5))}, "other numbers each time.*numpy.random"),
    ({"draw": lambda key: np.random.default_rng(key)}, "passes its key"),
    ({"draw": lambda key: (1, 2)}, "must return a model.*not tuple"),
    ({"draw": lambda: None}, r"calls draw\(key\)"),
    ({"draw": 3}, "must be a function"),
    ({"truth": [1, 2]}, "truth has 2 values.*'x1'"),
    ({"truth": {"x": 1}}, "no value for 'x1'"),
    ({"truth": "one"}, "truth must be numbers"),
    ({"truth": np.nan}, "truth must be finite"),
    ({"truth": lambda beta: beta}, "missing a required argument: 'beta'"),
    ({"procedures": "rmsc"}, "'rmsc' is not a procedure"),
    ({"procedures": [MEAN]}, "as a dict by name"),
    ({"procedures": gj.Estimate}, r"Call it: Estimate\("),
    ({"procedures": {}}, "procedures is empty"),
    ({"procedures": gj.Estimate(["z9"])}, "Unknown moment 'z9'"),
    ({"procedures": gj.Custom(lambda model: None)}, "array of estimates.*NoneType"),
    ({"procedures": gj.Custom(lambda model: model.y)}, "must return 1 estimate.*it gave 5"),
    ({"procedures": gj.Custom(lambda model: (0.0, {"rmse": 1.0}))}, "cannot be named 'rmse'"),
    ({"procedures": gj.Custom(lambda model: np.mean(np.array(model.y)))}, "procedure's function.*jax.numpy"),
    ({"procedures": gj.Custom(lambda model: gj.select(model, "rmsc"))}, "needs real data"),
    ({"measures": lambda outcomes: {"all": jnp.ones(2)}}, "one number for each name"),
    ({"measures": lambda outcomes: {"failures": 1}}, "cannot be named 'failures'"),
    (
        {"draw": gj.GaussianIV(99, np.ones(40)), "procedures": gj.Select("rmsc", search="exhaustive")},
        r"2\^30",
    ),
    ({"reps": 0}, "reps must be a whole number"),
    ({"seed": -1}, "seed must be a whole number"),
    ({"compute": "float32"}, "gmmjax.Compute"),
    ({"compute": gj.Compute(devices=99)}, "JAX sees"),
]


@pytest.mark.parametrize(("arguments", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(gj.InputError, match=message):
        gj.simulate(**{"draw": tiny, "procedures": MEAN} | arguments)


def test_a_draw_that_ignores_its_key_is_pointed_out():
    model = replayed(tiny, 0, 0)
    with pytest.warns(UserWarning, match="ignores its key"):
        gj.simulate(lambda key: model, MEAN, reps=2)


@pytest.mark.parametrize(("text", "size"), [("2GB", 2**31), ("1.5 MiB", 3 * 2**19), (4e9, 4 * 10**9)])
def test_a_memory_limit_is_read_in_bytes(text, size):
    assert gj.Compute(memory_limit=text).memory_limit == size


@pytest.mark.parametrize(
    "option", [{"memory_limit": 8}, {"memory_limit": "a lot"}, {"precision": "half"}, {"block_size": 0}]
)
def test_a_bad_hardware_setting_is_named(option):
    with pytest.raises(gj.InputError, match=next(iter(option))):
        gj.Compute(**option)
