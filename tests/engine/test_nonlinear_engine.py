"""The nonlinear engine beside the linear one and a SciPy loop, and how its sets fail."""

from dataclasses import dataclass
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmmjax as gj
from gmmjax.choices.method import Method
from gmmjax.engine.arrays import cast_floats
from gmmjax.engine.records import Status
from gmmjax.engine.runtime.devices import run_once
from gmmjax.engine.solvers import levenberg
from tests import nonlinear as slow
from tests.nonlinear import INSTRUMENTS, exponential_frame, exponential_model

MASKS = np.array(list(product([False, True], repeat=5))).T
IDENTIFIED = MASKS.sum(0) >= 2
TWO_STEP = Method.of("two_step", "robust")
WEIGHT = np.diag([1.0, 4, 0.5, 2, 3]) + 0.2


@dataclass(frozen=True)
class Fitted:
    dtype: str = "float64"
    fast_compile = True

    def __call__(self, problem, masks):
        return cast_floats(problem, self.dtype).fit(masks, len(masks))


def fits_of(model, method=TWO_STEP, masks=MASKS):
    return run_once(Fitted(), model._problem(method), masks)


def errors_of(fits):
    return np.sqrt(np.einsum("iin->in", np.abs(fits.variance)) / fits.nobs)


@pytest.fixture(scope="module")
def exponential_fits():
    return fits_of(exponential_model())


def line(theta, data):
    return data["y"] - theta[0] - theta[1] * data["x"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "cov"),
    [
        ("2sls", "homoskedastic"),
        (gj.OneStep(WEIGHT), "cluster"),
        (gj.TwoStep("identity", "sandwich"), gj.HAC("parzen")),
        ("iterated", gj.Robust(center=False)),
        ("cue", "robust"),
    ],
    ids=["2sls", "one_step", "sandwich", "iterated", "cue"],
)
def test_a_linear_model_gets_the_linear_engines_fit_of_every_set(estimator, cov):
    frame, method = exponential_frame().eval("y = log(y)"), Method.of(estimator, cov)
    masks = MASKS[:, MASKS[0] & IDENTIFIED]
    linear = gj.LinearIV(
        frame["y"], frame[["const", "x"]].add_suffix("_"), frame[INSTRUMENTS], clusters=frame["group"]
    )
    expected = fits_of(linear, method, masks)
    found = fits_of(gj.NonlinearIV(line, frame, INSTRUMENTS, [0, 0], clusters="group"), method, masks)
    assert not found.status.any()
    assert not expected.status.any()
    assert np.abs((found.params - expected.params) / errors_of(expected)).max() < 1e-6
    np.testing.assert_allclose(found.variance, expected.variance, rtol=1e-6, atol=1e-8)
    for name in ("j_stat", "objective", "bandwidth"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6)
    log_dets = [np.log(fits._det) + fits._log_det_unit for fits in (found, expected)]
    np.testing.assert_allclose(*log_dets, atol=1e-6)


def test_every_set_matches_a_scipy_loop(exponential_fits):
    fits, frame = exponential_fits, exponential_frame()
    assert (fits.status[~IDENTIFIED] == Status.UNDERIDENTIFIED).all()
    with_constant = np.flatnonzero(IDENTIFIED & MASKS[0])
    assert not fits.status[with_constant].any()
    for i in with_constant:
        theta, variance, j_stat = slow.slow_exponential(frame, np.array(INSTRUMENTS)[MASKS[:, i]])
        assert np.abs((fits.params[:, i] - theta) / errors_of(fits)[:, i]).max() < 1e-6
        np.testing.assert_allclose(fits.variance[..., i], variance, rtol=1e-6)
        assert fits.j_stat[i] == pytest.approx(j_stat, rel=1e-6, abs=1e-12)


@given(st.lists(st.floats(-9, 9), min_size=6, max_size=6), st.integers(0, 100))
def test_units_and_row_order_change_nothing(exponential_fits, powers, seed):
    frame, units = exponential_frame().sample(frac=1, random_state=seed), 10.0 ** np.array(powers)
    frame[["x", *INSTRUMENTS]] *= units
    fits, usable = fits_of(exponential_model(frame)), IDENTIFIED & MASKS[0]
    assert not fits.status[usable].any()
    gaps = (fits.params * [[1], [units[0]]] - exponential_fits.params)[:, usable]
    assert np.abs(gaps / errors_of(exponential_fits)[:, usable]).max() < 1e-6
    np.testing.assert_allclose(fits.j_stat[usable], exponential_fits.j_stat[usable], rtol=1e-6)


def test_a_set_does_not_depend_on_its_neighbours(exponential_fits):
    order = np.random.default_rng(0).permutation(MASKS.shape[1])
    shuffled, worked = (
        fits_of(exponential_model(), masks=MASKS[:, order]),
        exponential_fits.status[order] == 0,
    )
    np.testing.assert_array_equal(shuffled.status, exponential_fits.status[order])
    np.testing.assert_allclose(
        shuffled.params[:, worked], exponential_fits.params[:, order][:, worked], rtol=1e-10
    )


def test_a_set_with_both_copies_of_an_instrument_is_singular():
    fits = fits_of(exponential_model(exponential_frame().eval("z3 = 2 * z2")))
    both = MASKS[2] & MASKS[3]
    assert (fits.status[both] == Status.SINGULAR).all()
    assert not fits.status[~both & IDENTIFIED & MASKS[0]].any()


@pytest.mark.slow
def test_each_kind_of_failure_gets_its_status_and_spares_the_other_sets():
    x = np.random.default_rng(0).normal(2, 1, 200)

    def moments(theta, x):
        return {
            "mean": x - theta,
            "no root": (x - theta) ** 2 + 1,
            "fades": x * jnp.exp(theta),
            "NaN at the mean": jnp.log(1 - theta) + x - x.mean(),
            "flat": x + 0 * theta,
            "past the bound": x + 5 - theta,
        }

    model = gj.MomentModel(moments, x, 0.5, bounds={"theta": (None, 4)})
    fits = fits_of(model, masks=np.eye(6, dtype=bool))
    expected = ["OK", "MAX_STEPS", "MAX_STEPS", "OK", "UNDERIDENTIFIED", "AT_BOUND"]
    assert [Status(status).name for status in fits.status] == expected
    np.testing.assert_allclose(fits.params[0, [0, 3, 5]], [x.mean(), 0, 4], atol=1e-9)
    assert fits.variance[0, 0, 0] == pytest.approx(x.var())


@pytest.mark.slow
def test_bounds_give_the_constrained_minimum(exponential_fits):
    frame, limit = exponential_frame(), np.median(exponential_fits.params[1, IDENTIFIED & MASKS[0]])
    masks = MASKS[:, IDENTIFIED & MASKS[0]]
    fits = fits_of(exponential_model(bounds={"slope": (None, limit)}), Method.of("one_step", "robust"), masks)
    for i, mask in enumerate(masks.T):
        z = frame[INSTRUMENTS].to_numpy()[:, mask]
        rows = slow.exponential_rows(frame, np.array(INSTRUMENTS)[mask])
        theta = slow.slow_minimum(rows, z.T @ z, np.zeros(2), (-np.inf, [np.inf, limit]))
        np.testing.assert_allclose(fits.params[:, i], theta, atol=1e-6)
        assert fits.status[i] == (Status.AT_BOUND if theta[1] > limit - 1e-9 else Status.OK)
    assert set(fits.status) == {Status.OK, Status.AT_BOUND}


@pytest.mark.slow
def test_the_second_try_rescues_sets_that_ran_out_of_steps(monkeypatch, exponential_fits):
    problem, masks = exponential_model()._problem(TWO_STEP), MASKS[:, -3:]
    monkeypatch.setattr(levenberg, "MAX_STEPS", 2)
    assert (run_once(Fitted(), problem, masks).status == Status.MAX_STEPS).any()
    rescued = run_once(Fitted(), problem.second_try(), masks)
    assert not rescued.status.any()
    np.testing.assert_allclose(rescued.params, exponential_fits.params[:, -3:], rtol=1e-6)


@pytest.mark.slow
def test_float32_stays_float32_and_is_close(exponential_fits):
    fits, usable = (
        run_once(Fitted("float32"), exponential_model()._problem(TWO_STEP), MASKS),
        IDENTIFIED & MASKS[0],
    )
    assert {leaf.dtype.name for leaf in jax.tree.leaves(fits)} == {"float32", "int32", "bool"}
    assert not fits.status[usable].any()
    assert (
        np.abs((fits.params - exponential_fits.params)[:, usable] / errors_of(fits)[:, usable]).max() < 1e-2
    )
    np.testing.assert_allclose(fits.j_stat[usable], exponential_fits.j_stat[usable], rtol=1e-3, atol=1e-3)
