"""One table gives one result through every file format, frame library and column type."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gmmjax as gj
from fuzz import readers, tables

FORMULA = "y ~ I(count * count) + C(region) + [x ~ I(a + b) + z]"


def random_table(rng, long_integers):
    n = 60
    count, a, b = rng.integers(0, 100, n), rng.integers(0, 2, n), rng.integers(0, 2, n)
    z = rng.integers(-500, 500, n) / 64
    x = (a + b + z + rng.normal(size=n)).round(9)
    table = {
        "y": (x + rng.normal(size=n)).round(9).tolist(),
        **{
            name: values.tolist() for name, values in {"x": x, "z": z, "count": count, "a": a, "b": b}.items()
        },
        "region": [["1.1", "1.10", "1.100"][i % 3] for i in range(n)],
        "firm": [(10**17 if long_integers else 0) + i // 5 for i in range(n)],
    }
    for name in ("z", "count", "a", "region", "firm"):
        if rng.random() < 0.5:
            table[name][rng.integers(5, n)] = None
    return table


def plain_2sls(table):
    """The estimate and its clustered standard error."""
    y, x, z, count, a, b, region, firm = zip(
        *(row for row in tables.rows_of(table)[1:] if None not in row), strict=True
    )
    controls = [np.square(count), *([float(code == level) for code in region] for level in set(region))]
    regressors, instruments = np.column_stack([x, *controls]), np.column_stack([np.add(a, b), z, *controls])
    weights = np.linalg.pinv(instruments @ np.linalg.lstsq(instruments, regressors)[0])
    scores = weights[0] * (y - regressors @ (weights @ y))
    totals = [scores[[each == one for each in firm]].sum() for one in set(firm)]
    return weights[0] @ y, np.linalg.norm(totals)


def result(data):
    fit = gj.fit(gj.LinearIV.from_formula(FORMULA, data, clusters="firm"), estimator="2sls", cov="cluster")
    return fit.params["x"], fit.std_errors["x"]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("write", tables.WRITERS)
@pytest.mark.parametrize("seed", range(4))
def test_through_a_file(tmp_path, write, seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng, tables.WRITERS[write])
    content = write(rng, table)
    (tmp_path / "data").write_bytes(tables.PACKERS[seed](content) if rng.random() < 0.5 else content)
    assert result(gj.read_data(tmp_path / "data")) == pytest.approx(plain_2sls(table), rel=1e-9)


LIBRARIES = {
    "Arrow": lambda table: table,
    "Polars": pl.from_arrow,
    "lazy Polars": lambda table: pl.from_arrow(table).lazy(),
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "nullable pandas": lambda table: pd.DataFrame({k: pd.array(v) for k, v in table.to_pydict().items()}),
    "pandas objects": lambda table: pd.DataFrame(table.to_pydict(), dtype=object),
    "lists": lambda table: table.to_pydict(),
}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("seed", range(6))
def test_through_a_frame(library, seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng, long_integers=True)
    flags = {
        name: [None if cell is None else bool(cell) for cell in table[name]] for name in "ab"[: seed % 3]
    }
    stored = tables.as_arrow(rng, table | flags)
    assert result(LIBRARIES[library](stored)) == pytest.approx(plain_2sls(table), rel=1e-9)


@pytest.mark.parametrize("case", [readers.sound_file, readers.odd_cell, readers.damaged_file])
def test_a_share_of_the_fuzzers_cases(case):
    outcomes = {case(np.random.default_rng([0, number])) for number in range(25)}
    assert outcomes & {"sound", "read"}
