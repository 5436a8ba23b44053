"""Values keep their meaning, whatever their storage."""

import csv
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import gmmjax as gj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, form=None, **options):
        path = tmp_path / f"data.{form}"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        elif isinstance(content, pa.Table):
            parquet.write_table(content, path)
        else:
            WRITERS[form](content, path)
        return gj.read_data(path, **options)

    return write_and_read


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column.tolist()]


@pytest.mark.parametrize("form", WRITERS)
def test_text_codes_that_look_like_numbers_are_absorbed_apart(read, shared_data, form):
    data = shared_data("cigarettes.csv")
    data["code"] = [f"1.{number + 1}" for number in pd.factorize(data["state"])[0]]
    formula = "lpacks ~ [lrprice ~ cigtax]"
    model = gj.LinearIV.from_formula(formula, read(data, form), absorb="code")
    assert gj.fit(model, estimator="2sls").params["lrprice"] == pytest.approx(-1.22403734, abs=1e-8)


@pytest.mark.parametrize("codes", [("1.1", "1.10"), ("007", "7"), ("1E2", "10E1"), ("1E400", "2E400")])
@pytest.mark.parametrize("n", [2, 150], ids=["row by row", "in bulk"])
def test_codes_stay_text_in_quotes_and_are_told_of_without(read, codes, n):
    bare = "x,code\n" + "".join(f"1,{code}\n" for code in codes * n)
    in_quotes = "x,code\n" + "".join(f'1,"{code}"\n' for code in codes * n)
    assert cells(read(in_quotes)["code"]) == cells(read(bare, text="code")["code"]) == [*codes] * n
    with pytest.warns(UserWarning, match=f"'{codes[0]}' and '{codes[1]}' .* same number.*text='code'"):
        assert read(bare)["code"].nunique() == 1


def test_numbers_in_quotes_are_numbers_if_nothing_is_lost(read):
    frame = read('"a","b",c\n"1.10","01",1\n"2.50","02",1.0\n')
    assert frame.to_dict("list") == {"a": [1.1, 2.5], "b": [1, 2], "c": [1, 1]}


def test_na_among_codes(read):
    text = 'x,country\n1,"DE"\nNA,"NA"\n3,NA\n4,"FR"\n'
    with pytest.warns(UserWarning, match="'NA' is in quotes and was kept.*missing='NA'"):
        assert cells(read(text)["country"]) == ["DE", "NA", None, "FR"]
    assert cells(read(text, missing="NA")["country"]) == ["DE", None, None, "FR"]
    # Neither a file without quotes nor one that quotes its missing numbers shows which is meant.
    for doubtful in (text.replace('"', ""), 'x,country\n"1","DE"\n"NA","NA"\n"3","NA"\n"4","FR"\n'):
        with pytest.warns(UserWarning, match="'NA' was read as missing.*text='country'"):
            assert cells(read(doubtful)["country"]) == ["DE", None, None, "FR"]
        assert cells(read(doubtful, text=["country"])["country"]) == ["DE", "NA", "NA", "FR"]


@pytest.mark.parametrize("form", WRITERS)
def test_any_column_can_be_kept_as_text(read, form):
    stored = pd.DataFrame({"x": [1, 2, 3], "rate": [1.5, None, -9.5], "code": ["01", "NA", "2020-01-31"]})
    frame = read(stored, form, text=["x", "rate", "code"], missing=[-9.5])
    assert [cells(frame[name]) for name in frame] == [["1", "2", "3"], ["1.5", None, None], [*stored["code"]]]
    with pytest.raises(gj.InputError, match="Did you mean 'code'"):
        read(stored, form, text="cdoe")


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("dtype", ["float32", "float64"], ids=["single", "widened"])
def test_a_missing_code_allows_for_single_precision(read, form, dtype):
    stored = pd.DataFrame({"a": [1, 2, 3], "x": np.float32([-99.9, -99.89, 0.5]).astype(dtype)})
    assert read(stored, form, missing=[-99.9])["x"].isna().tolist() == [True, False, False]


def test_a_missing_code_takes_no_neighbour_that_the_file_tells_from_it(read):
    assert cells(read("x\n-99.9\n-99.900001\n", missing=[-99.9])["x"]) == [None, -99.900001]
    assert cells(read("x\n0.5\n1000000\n1e8\n", missing=[999999.99, 99999999])["x"]) == [0.5, 1e6, 1e8]
    stored = pa.table({"single": np.float32([99999999, np.inf]), "text": ["-99.0", "x"]})
    assert read(stored, missing=[99999999, -99, 1e40]).isna().to_numpy().tolist() == [[1, 1], [0, 0]]


def test_single_precision_is_widened_exactly(read):
    values = np.float32([0.1, 1 / 3, 7e-9])
    for form in ("dta", "parquet"):
        found = read(pd.DataFrame({"x": values}), form)["x"]
        assert (found.dtype, found.tolist()) == (np.float64, values.tolist())


IDS = [10**17 + 1, None, 10**17 + 2, 10**17 + 3]


@pytest.mark.parametrize(
    "content",
    [
        pa.table({"id": IDS}),
        pa.table({"id": pa.array(IDS, pa.uint64())}),
        pa.table({"id": pa.array(IDS).dictionary_encode()}),
        *(pa.table({"id": pa.array([i and Decimal(i) for i in IDS], pa.decimal128(22, d))}) for d in (0, 2)),
        *(
            "x,id\n" + "".join(f"1,{form.format(i) if i else 'n/a'}\n" for i in IDS)
            for form in ("+{}", "{}.0")
        ),
    ],
)
def test_identifiers_never_pass_through_floats(read, content):
    assert cells(read(content)["id"]) == IDS
    assert cells(read(content, missing=[10**17 + 2])["id"]) == [IDS[0], None, None, IDS[3]]


def test_one_fraction_among_long_identifiers_does_not_merge_them(read):
    assert read(f"x,id\n1,{IDS[0]}\n2,{IDS[2]}\n3,1.5\n")["id"].tolist() == [str(IDS[0]), str(IDS[2]), "1.5"]
    with pytest.warns(UserWarning, match="same number.*text='id'"):
        read(f"x;id\n1;{IDS[0]}\n2;{IDS[2]}\n3;1,5\n")


def test_long_numbers_are_not_rounded_in_silence(read):
    with pytest.warns(UserWarning, match="rounded to about 16 digits.*text='id'"):
        read(f"x,id\n1,{10**17 + 1}\n2,{10**17 + 43}\n3,1e999\n")


def test_long_identifiers_give_every_cluster(tmp_path, shared_data):
    data = shared_data("cigarettes.csv")
    ids = [None, *(10**17 + int(number) for number in pd.factorize(data["state"])[0][1:])]
    pl.from_pandas(data).with_columns(id=pl.Series(ids)).write_parquet(tmp_path / "data.parquet")
    frame = gj.read_data(tmp_path / "data.parquet")
    model = gj.LinearIV.from_formula("lpacks ~ [lrprice ~ salestax]", frame, clusters="id")
    expected = gj.LinearIV.from_formula("lpacks ~ [lrprice ~ salestax]", data[1:], clusters="state")
    assert frame["id"].nunique() == 48
    np.testing.assert_allclose(*(gj.fit(each, cov="cluster").std_errors for each in (model, expected)))


def test_a_dictionary_is_cleaned_as_plain_text_is_and_keeps_its_order(read):
    text = pa.array(["low", "", ".", " low", "e\u0301", None, "é", "?", "high"])
    frame = read(pa.table({"plain": text, "coded": text.dictionary_encode()}), missing="?")
    assert (
        cells(frame["coded"])
        == cells(frame["plain"])
        == ["low", None, None, "low", "é", None, "é", None, "high"]
    )
    assert list(frame["coded"].cat.categories) == ["low", "é", "high"]


@pytest.mark.parametrize(
    "name", ["PAR1", "PAR1_dose", "%PDF", "$FL2", "Rar!", "BZh91AY", "<table>", "<html_id>"]
)
def test_a_first_name_is_not_taken_for_another_format(read, name):
    assert list(read(f"{name},b\n1,x\n2,PAR1")) == [name, "b"]
