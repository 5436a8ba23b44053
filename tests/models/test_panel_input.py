"""Units, two ways of clustering, and singletons."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gmmjax as gj
from tests.models.samples import FORMULA, assert_same_fit, panel

FRAME = panel().assign(t=2000 + 5 * (np.arange(240) // 40))


def layouts(**names):
    """The same options, as each way of building a model takes them."""
    columns = {role: FRAME[name] for role, name in names.items()}
    yield gj.LinearIV.from_formula(FORMULA, FRAME, **names)._layout
    yield gj.LinearIV(FRAME["y"], FRAME["x1"], FRAME["z1"], **columns)._layout
    yield gj.NonlinearIV(lambda b, data: data.y - b * data.x1, FRAME, ["z1"], 1.0, **names)._layout


def test_a_panel_has_many_rows_in_a_period():
    for layout in layouts(unit="firm", time="t"):
        np.testing.assert_array_equal(layout.units, FRAME["firm"])
        np.testing.assert_array_equal(layout.periods, np.arange(240) // 40)
        assert layout.n_periods == 6


def test_two_ways_of_clustering_and_their_cells():
    for layout in layouts(clusters=["firm", "year"]):
        second, cells = layout.second_way
        assert (layout.n_clusters, second.n_clusters) == (40, 6)
        np.testing.assert_array_equal(cells.clusters, FRAME.groupby(["firm", "year"], sort=False).ngroup())


def test_effects_nested_in_either_way_cost_nothing():
    model = gj.LinearIV.from_formula(FORMULA, FRAME, absorb=["firm", "t"], clusters=["firm", "t"])
    assert model._n_absorbed - model._n_nested == 1


@pytest.mark.parametrize(
    ("options", "message"), [({"time": "t"}, "give unit="), ({"unit": "trade", "time": "t"}, "in unit")]
)
def test_repeated_periods_are_refused(options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.LinearIV.from_formula(FORMULA, FRAME, **options)


@pytest.mark.parametrize(
    ("options", "cov"), [({"clusters": ["firm", "t"]}, "cluster"), ({"unit": "firm", "time": "t"}, "hac")]
)
def test_the_bootstrap_refuses_dependence_that_it_would_break_up(options, cov):
    with pytest.raises(gj.InputError, match="Cluster"):
        gj.bootstrap(gj.LinearIV.from_formula(FORMULA, FRAME, **options), gj.Select("gmm_bic", cov=cov))


@pytest.mark.parametrize("cov", ["robust", "cluster"])
def test_singletons_change_nothing(cov):
    # Firm 99's second row is alone only once its first, the one row of its year, has gone.
    extra = FRAME[:5].assign(firm=[90, 91, 92, 99, 99], year=[0, 1, 2, 77, 3])
    more = pd.concat([FRAME, extra], ignore_index=True)
    options = {"absorb": ["firm", "year"], "clusters": "firm"}
    plain, padded = (gj.LinearIV.from_formula(FORMULA, frame, **options) for frame in (FRAME, more))
    assert padded.nobs == 240
    assert "Dropped 5 singleton rows" in padded.notes[0]
    assert_same_fit(gj.fit(padded, cov=cov), gj.fit(plain, cov=cov))


def test_a_draw_loses_its_singletons_too():
    firms = np.append(FRAME["firm"][:-3], [90, 91, 92])
    draw = jax.eval_shape(lambda y: gj.LinearIV(y, y**2, y**3, absorb=firms, clusters=firms), jnp.ones(240))
    assert (draw.nobs, draw._layout.n_clusters) == (237, 40)


def test_a_list_of_names_as_the_unit_gets_the_spelling_that_works():
    with pytest.raises(gj.InputError, match="Write 'firm:year'"):
        gj.LinearIV.from_formula(FORMULA, panel(), unit=["firm", "year"])
