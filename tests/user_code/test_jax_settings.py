"""The caller's JAX settings break no call, and are the caller's again afterwards."""

from contextlib import ExitStack, contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmmjax as gj
from gmmjax.engine.runtime import devices
from gmmjax.engine.runtime.kernel_cache import KernelCache
from tests.user_code.scripts import script
from tests.user_code.test_edited_functions import DATA, HELPER, K_CLASS

STRICT = {
    "numpy_dtype_promotion": "strict",
    "numpy_rank_promotion": "raise",
    "disable_jit": True,
    "debug_nans": True,
    "debug_infs": True,
    "transfer_guard": "disallow",
}
USER = script(DATA + HELPER)
LINEAR = USER["linear"]


@contextmanager
def strict():
    with ExitStack() as stack:
        for name, value in STRICT.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def whole_fit(model, **options):
    fit = gj.fit(model, **options)
    delta = fit.delta_method(lambda b: jnp.exp(jax.tree.leaves(b)[-1]))
    return fit.summary(), fit.diagnostics(), delta


def whole_selection(model, criterion, **options):
    selection = gj.select(model, criterion, **options)
    return selection.summary(), selection.to_frame(), selection.fit.summary()


def study():
    return gj.simulate(gj.GaussianIV(40, [0.5, 0.2]), gj.Select("rmsc", **K_CLASS), reps=8).summary()


QUICK = {
    "fit": lambda: whole_fit(LINEAR),
    "select": lambda: whole_selection(LINEAR, "gmm_bic"),
    "own criterion": lambda: whole_selection(LINEAR, lambda fit: fit.j_stat - fit.size, **K_CLASS),
    "local": lambda: whole_selection(LINEAR, "rmsc", search="local"),
    "a design, called": lambda: gj.fit(gj.GaussianIV(40, [0.5, 0.2])(KEY)).summary(),
}
SLOW = {
    "cue": lambda: whole_fit(LINEAR, estimator="cue"),
    "nonlinear fit": lambda: whole_fit(USER["model"]()),
    "nonlinear select": lambda: whole_selection(USER["model"](), "gmm_bic"),
    "fmsc": lambda: whole_selection(LINEAR, gj.FMSC("x1", ["z1"])),
    "fit_sets": lambda: gj.fit_sets(LINEAR).to_frame(),
    "average": lambda: gj.average(LINEAR, gj.Exponential("rmsc")).summary(),
    "average of two": lambda: gj.average(LINEAR, gj.EmpiricalOptimal(["z1", "z2"])).summary(),
    "split_sample": lambda: gj.split_sample(LINEAR, "rmsc").summary(),
    "bootstrap": lambda: gj.bootstrap(LINEAR, gj.Select("rmsc", **K_CLASS), reps=8).summary(),
    "study": study,
}
KEY = jax.random.key(0)


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_strict_settings_change_nothing(name, monkeypatch):
    call = (QUICK | SLOW)[name]
    # The settings bite when a kernel is traced.
    monkeypatch.setattr(devices, "_executables", KernelCache())
    with strict():
        found = call()
        assert (jax.config.jax_disable_jit, jax.config.jax_numpy_rank_promotion) == (True, "raise")
    assert str(found) == str(call())


def test_a_kernel_is_not_reused_under_another_generator():
    def kernel(seed, _):
        return jax.random.uniform(jax.random.key(seed))

    kernel = type("Kernel", (), {"__module__": "gmmjax", "__call__": staticmethod(kernel)})()
    for name in ("threefry2x32", "rbg"):
        with jax.default_prng_impl(name), jax.enable_x64(True):
            assert devices.run_once(kernel, np.int64(1)) == jax.random.uniform(jax.random.key(1))
