"""Labels make the groups that the user meant, or a note says why they may not."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gmmjax as gj

Y, X, Z = np.random.default_rng(0).normal(size=(3, 40))
IDS = [None, *(10**17 + row // 4 for row in range(1, 40))]
CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "Polars": pl.Series,
    "Polars frame": lambda ids: pl.DataFrame({"id": ids}),
    "Arrow": pa.array,
    "chunked Arrow": lambda ids: pa.chunked_array([ids], pa.uint64()),
    "Arrow table": lambda ids: pa.table({"id": ids}),
    "pandas array": pd.array,
    "masked array": lambda ids: np.ma.masked_equal([each or 0 for each in ids], 0),
    "objects": np.array,
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize("role", ["clusters", "absorb"])
def test_long_identifiers_with_a_gap_keep_their_groups(container, role):
    short = [each and each % 100 for each in IDS]
    found, expected = (
        gj.fit(gj.LinearIV(Y, X, Z, **{role: ids}), cov="cluster" if role == "clusters" else "robust")
        for ids in (container(IDS), short)
    )
    np.testing.assert_allclose(found.std_errors, expected.std_errors)
    assert not any("floating point" in note for note in found.notes)


@pytest.mark.parametrize(("first", "dtype"), [(10**17, "float64"), (10**8, "float32")])
def test_identifiers_that_arrive_rounded_are_noted(first, dtype):
    ids = first + np.arange(40) // 2 * 3
    assert "may have rounded" in gj.LinearIV(Y, X, Z, clusters=ids.astype(dtype)).notes[0]
    assert gj.LinearIV(Y, X, Z, clusters=(ids % 10**15 + 1).astype(float)).notes == ()


@pytest.mark.parametrize("twin", ["al", "AL ", "A L", "AL\xa0", 7])
@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("role", ["clusters", "absorb"])
def test_labels_that_differ_only_in_case_or_spaces_are_noted(twin, dtype, role):
    states = pd.Series(["AL", "AR", "7", "CA"] * 9 + ["AL", "AR", twin, twin], dtype=dtype, name="state")
    (note,) = gj.LinearIV(Y, X, Z, **{role: states}).notes
    assert f"In 'state', the labels {'7' if twin == 7 else 'AL'!r} and {twin!r} differ only" in note
    assert gj.LinearIV(Y[:38], X[:38], Z[:38], **{role: states[:38]}).notes == ()


def test_a_nonlinear_model_notes_them_too():
    data = {"y": Y, "x": X, "z": Z, "state": ["AL", "al", "AR", "CA"] * 10}
    model = gj.NonlinearIV(
        lambda b, d: d["y"] - b[0] * d["x"], data, instruments="z", start=[0.0], clusters="state"
    )
    assert "'AL' and 'al'" in model.notes[0]


@pytest.mark.parametrize(("control", "clusters"), [("C(state)", None), ("1", "state:year")])
def test_dummies_and_combinations_note_them_too(control, clusters):
    data = {"y": Y, "x": X, "z": Z, "state": ["AL", "al", "AR", "CA"] * 10, "year": [1, 2] * 4 + [1] * 32}
    (note,) = gj.LinearIV.from_formula(f"y ~ {control} + [x ~ z]", data, clusters=clusters).notes
    assert "differ only in case" in note
