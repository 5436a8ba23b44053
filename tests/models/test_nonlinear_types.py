"""A nonlinear model's data mean the same, whatever type stores them."""

import numpy as np
import pytest

import gmmjax as gj
from tests.models.samples import assert_same_fit, panel

FRAME = panel().assign(a=lambda frame: frame["z2"] > 1, b=lambda frame: frame["z3"] > 1)


def test_a_power_of_a_count_does_not_overflow(shared_data):
    def residuals(theta, data):
        return data["lpacks"] - theta[0] - theta[1] * data["population"] ** 3 / 1e21

    frame = shared_data("cigarettes.csv").assign(const=1)
    stored, floats = (
        gj.fit(gj.NonlinearIV(residuals, data, ["const", "cigtax", "salestax"], [4.0, 0.0]))
        for data in (frame, frame.astype({"population": float}))
    )
    assert_same_fit(stored, floats)


@pytest.mark.parametrize("dtype", ["int8", "Int64"])
def test_only_the_columns_that_index_or_mask_keep_their_type(dtype):
    def residuals(theta, data):
        sums = (data.a + data.a) * ~data.b + data.firm**13 / 1e20
        return data.y - theta[data.trade] - sums - (data.id == 10**17 + 1)

    frame = FRAME.astype({"firm": dtype, "trade": dtype}).assign(id=10**17 + FRAME["year"])
    model = gj.NonlinearIV(residuals, frame, ["z1", "z2", "z3", "z4"], np.zeros(4))
    data = dict(zip(model._function.columns, model._data, strict=True))
    assert {name for name, values in data.items() if values.dtype != float} == {"trade", "b", "id"}
    np.testing.assert_array_equal(data["id"], frame["id"])
