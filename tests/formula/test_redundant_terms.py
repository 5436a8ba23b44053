"""Columns of an interaction that others span, and powers that only seem to be spanned."""

import numpy as np
import pytest

import gmmjax as gj
from tests.models.samples import panel

FRAME = panel().assign(id=np.arange(240) % 20, year=1990 + np.arange(240) // 20)
FRAME["share"] = np.sin(FRAME["id"])
build = gj.LinearIV.from_formula


def by_hand(*controls):
    """Exactly identified IV, which redundant controls do not disturb."""
    controls = np.column_stack(controls)
    z = FRAME["z1"] - controls @ np.linalg.lstsq(controls, FRAME["z1"], rcond=1e-10)[0]
    return z @ FRAME["y"] / (z @ FRAME["x1"])


def slope(model):
    return gj.fit(model, estimator="2sls").params["x1"]


@pytest.mark.parametrize("term", ["C(id):year", "share:C(year)"])
@pytest.mark.parametrize("absorbed", [True, False])
def test_redundant_columns_of_an_interaction_are_left_out(term, absorbed):
    units, years = np.eye(20)[FRAME["id"]], np.eye(12)[FRAME["year"] - 1990]
    trends = (
        units * (FRAME[["year"]].to_numpy() - 1990) if "id" in term else years * FRAME[["share"]].to_numpy()
    )
    effects, absorb = ("", ["id", "year"]) if absorbed else ("C(id) + C(year) +", None)
    model = build(f"y ~ {effects} {term} + [x1 ~ z1]", FRAME, absorb=absorb)
    assert "Left out 1 control" in model.notes[0]
    assert slope(model) == pytest.approx(by_hand(units, years, trends), rel=1e-8)


@pytest.mark.parametrize(("prefix", "options"), [("", {}), ("", {"absorb": "id"}), ("C(trade):", {})])
def test_a_quartic_in_the_calendar_year_is_told_to_centre(prefix, options):
    powers = " + ".join(f"{prefix}I(year**{k})" for k in range(1, 5))
    with pytest.raises(gj.InputError, match="Centre the variable"):
        build(f"y ~ {powers} + [x1 ~ z1]", FRAME, **options)


@pytest.mark.parametrize(("terms", "degree"), [("poly(year, 4)", 4), ("year + I(year**2) + I(year**3)", 3)])
def test_powers_that_can_be_told_apart_are_fitted(terms, degree):
    expected = by_hand(np.vander(FRAME["year"] - 1995.0, degree + 1))
    assert slope(build(f"y ~ {terms} + [x1 ~ z1]", FRAME)) == pytest.approx(expected, rel=1e-6)


def test_true_collinearity_far_from_zero_is_still_called_that():
    with pytest.raises(gj.InputError, match="linear combination"):
        build("y ~ year + I(2 * year) + I(year**2) + [x1 ~ z1]", FRAME)
