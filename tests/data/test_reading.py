import bz2
import gzip
import lzma
import pickle
import warnings
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gmmjax as gj
from gmmjax.data import limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "wage,école,town\n1.5,12,Zürich\n-2.25,,Köln\n1030.125,16,Zürich\n4.0,9,Köln\n"
TABLE = pd.DataFrame(
    {"wage": [1.5, -2.25, 1030.125, 4.0], "école": [12, np.nan, 16, 9], "town": ["Zürich", "Köln"] * 2}
)
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return gj.read_data(tmp_path / "data.csv", **options)

    return write_and_read


def assert_is_table(frame):
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), TABLE, check_dtype=False, check_exact=True)


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "separate accents": CLEAN.replace("é", "e\u0301").replace("ü", "u\u0308", 1),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": CLEAN.replace(",,", ",.,").replace(",", "   "),
    "decimal commas": CONTINENTAL,
    "thousands points": CONTINENTAL.replace("1030", "1.030"),
    "thousands spaces": CONTINENTAL.replace("1030", "1\xa0030"),
    "thousands commas": CLEAN.replace("1030.125", '"1,030.125"'),
    "quoted decimal commas": '"' + CONTINENTAL.replace(";", '","').replace("\n", '"\n"')[:-1],
    "declared delimiter": "sep=;\n" + CONTINENTAL,
    "title": "Wages, by town\n\n" + CLEAN,
    "padded title": "Wages,,\nSource:,a survey,\n,,\n" + CLEAN,
    "group names": "pay,person,person\n" + CLEAN,
    "empty rows": CLEAN.replace("\n-2", "\n\n  \n,,\n-2") + ",,\n\n",
    "spaces": CLEAN.replace(",", " , "),
    "space after a quote": CLEAN.replace("wage,", '"wage" ,'),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": CLEAN.replace("h\n", "h,\n"),
    "typographic minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "currency": CLEAN.replace("1.5", "$1.5").replace("-2", "-$2"),
    **{f"missing as {mark}": CLEAN.replace(",,", f",{mark},") for mark in (".", "NA", "n/a", ".b", "#N/A")},
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_gives_the_clean_table(read, name):
    assert_is_table(read(SAME[name]))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.encode("cp1252"), "read as cp1252"),
        (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), "stray bytes"),
        (CLEAN.replace("town\n", "town\neuros,years,\n"), "Row 2, below the column names"),
        (CLEAN + "\nSource: a survey\n", "from row 7"),
        (CLEAN + "Total,37,\n", "'Total'"),
    ],
)
def test_what_is_inferred_or_left_out_is_told(read, content, note):
    with pytest.warns(UserWarning, match=note):
        assert_is_table(read(content))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n5,6\n", "Row 1 holds numbers.*header_row=1"),
        ("a,b,a\n1,2,3\n", "Columns 1 and 3 are all named 'a'"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "Row 3 has 3 fields, but the header has 2"),
        ("a,b,c\n1,2,3\n\n4,5\n6,7,8\n", "Row 4 has 2 fields"),
        ("a,b\n1,5,2\n2,5,3\n3,5,4\n", "Row 2 has 3 fields"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quotation mark on line 2"),
        ('a,b\n1,"x\n2,"y\n3,z\n', "quotation mark on line 2"),
        ('a,b\n1,7\n2,"1,234"\n', r"'1,234' \(row 3\).*decimal="),
        ("a;b\n1;900\n2;1.234\n", r"'1.234' \(row 3\).*decimal="),
        ("a;b\n1;2,5\n2;3.5\n3;4,5\n", r"'3.5' \(row 3\), but its decimal mark is ','"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged, cut short"),
        (pickle.dumps([1]), "pickle"),
        (b"$FL2@(#) SPSS", "SPSS"),
        (b"<!DOCTYPE html><p>Sign in", "web page"),
        (bytes(range(256)), "not text"),
        (b"PAR1 and no more", "Parquet file is damaged"),
        (b"<stata_dta><header>", "Stata file is damaged"),
        (b"\xd0\xcf\x11\xe0 and no more", "Excel workbook is damaged"),
    ],
)
def test_a_fault_or_an_ambiguity_is_named(read, content, cause):
    with pytest.raises(gj.InputError, match=f"data.csv.*{cause}"):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    doubtful = "a\tb\n1\t7\n2\t1,234\n"
    assert read(doubtful, decimal=".")["b"].tolist() == [7, 1234]
    assert read(doubtful, decimal=",")["b"].tolist() == [7, 1.234]
    assert list(read(doubtful, columns=["a"])) == ["a"]
    assert list(read("id,1990,1991\n1,2,3\n4,5,6\n", header_row=1)) == ["id", "1990", "1991"]
    assert list(read("płaca:b\n1:2\n".encode("cp1250"), encoding="cp1250", delimiter=":")) == ["płaca", "b"]
    assert read("a,b\n-99.0,?\n2,3\n4,5\n", missing=[-99, "?"]).isna().sum().tolist() == [1, 1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": ["wgae"]}, "Did you mean 'wage'"),
        ({"sheet": 1}, "does not apply to text"),
        ({"encoding": "rot13"}, "Unknown encoding"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"decimal": ";"}, "decimal mark"),
        ({"delimiter": ";;"}, "one character"),
        ({"header_row": 99}, "Row 99 is empty"),
    ],
)
def test_bad_options(read, options, cause):
    with pytest.raises(gj.InputError, match=cause):
        read(CLEAN, **options)


def test_other_columns_show_the_decimal_mark(read):
    assert read("a;b\n0,5;1,234\n1;7\n", columns=["b"])["b"].tolist() == [1.234, 7]
    with pytest.warns(UserWarning, match=r"'1.234' \(row 2\) was read as 1234"):
        assert read("a;b\n0,5;1.234\n1;7\n")["b"].tolist() == [1234, 7]


@pytest.mark.parametrize(
    ("name", "encoding"), [("заработная плата", "cp1251"), ("賃金のデータです", "cp932")]
)
def test_code_pages_of_other_scripts(read, name, encoding):
    with pytest.warns(UserWarning, match=encoding):
        assert list(read(f"{name},b\n1,2\n".encode(encoding))) == [name, "b"]


def test_types_of_columns(read):
    text = "id,flag,day,faith,rate,owed\n" + "".join(
        f"{2**60 + i if i else ''},{i > 0},2024-01-0{i + 1},None,{i}.5%,({i + 1})\n" for i in range(3)
    )
    with pytest.warns(UserWarning, match="per cent|negative"):
        frame = read(text + ",FALSE,,Sikh,,4\n")
    assert frame["id"].dropna().tolist() == [2**60 + 1, 2**60 + 2]
    assert frame["flag"].tolist() == [0, 1, 1, 0]
    assert frame["day"].iloc[2] == pd.Timestamp("2024-01-03")
    assert frame["faith"].tolist() == ["None", "None", "None", "Sikh"]
    assert frame["rate"].dropna().tolist() == [0.5, 1.5, 2.5]
    assert frame["owed"].tolist() == [-1, -2, -3, 4]


@pytest.mark.parametrize("style", ["%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y"])
def test_dates_that_have_one_reading(read, style):
    days = pd.to_datetime(["2020-02-01", None, "2020-02-13", "2021-12-03"])
    text = "x;day\n" + "".join(f"1;{day}\n" for day in days.strftime(style).fillna(""))
    assert read(text)["day"].tolist() == days.tolist()


@pytest.mark.parametrize("cells", [("01/02/2020", "01/03/2020"), ("13/02/2020", "02/13/2020"), ("May 2020",)])
def test_other_dates_stay_text(read, cells):
    assert read("x,day\n" + "".join(f"1,{cell}\n" for cell in cells))["day"].tolist() == list(cells)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=30), st.sampled_from(".,")
)
def test_every_digit_survives(tmp_path_factory, values, mark):
    path = tmp_path_factory.mktemp("digits") / "data.csv"
    path.write_text("a;b\n" + "".join(f"{value!r};0.5\n" for value in values).replace(".", mark))
    assert gj.read_data(path)["a"].tolist() == values


@pytest.mark.parametrize(
    "last",
    ["", "\n", ",,\n", "Total,1,2\n", "A note,,\n", 'a, "7", "x"\n', 'a,7,"x\ny"\n', "\nb,7,x", "a,7,x"],
)
def test_long_files_read_the_same_in_bulk_as_row_by_row(read, last):
    text = "Title\n\nname,value,note\n" + "".join(f'"n, {i}",{i / 7},\n' for i in range(300)) + last
    with warnings.catch_warnings(action="ignore"):
        pd.testing.assert_frame_equal(read(text), read(text.encode("utf-16")), check_exact=True)


@pytest.mark.parametrize(("fault", "cause"), [("1\n", "Row 302 has 1 field"), ('1,"x\n', "line 302")])
def test_a_fault_deep_in_a_long_file_is_found(read, fault, cause):
    with pytest.raises(gj.InputError, match=cause):
        read("a,b\n" + "1,x\n" * 300 + fault + "1,x\n" * 3)


def test_the_index_is_the_row_in_the_file(read):
    frame = read("A title\n\na;b\n1,5;1\n\nabout 2;2\n3,5;3\n4,5;4\n")
    assert frame["a"].to_dict() == {4: "1.5", 6: "about 2", 7: "3.5", 8: "4.5"}


@pytest.mark.parametrize("version", [114, 118])
def test_stata_keeps_the_numbers_behind_labels(tmp_path, version):
    path = tmp_path / "data.dta"
    stored = pd.DataFrame({"educ": np.int8([12, 16, 99]), "town": ["a", "", "b"]})
    stored.to_stata(path, write_index=False, version=version, value_labels={"educ": {12: "school", 16: "BA"}})
    before, _, after = path.read_bytes().rpartition(bytes([99]) + b"b")
    path.write_bytes(before + bytes([103]) + b"b" + after)  # the extended missing value .b
    frame = gj.read_data(path)
    np.testing.assert_array_equal(frame["educ"] ** 2, [144, 256, np.nan])
    assert frame["town"].isna().to_dict() == {1: False, 2: True, 3: False}


def test_parquet_widens_numbers_and_keeps_a_named_index(tmp_path):
    stored = pd.DataFrame({"id": [7, 3], " age ": np.int8([12, 90]), "pay": [Decimal("1.25"), None]})
    stored.set_index("id").to_parquet(tmp_path / "data.parquet")
    frame = gj.read_data(tmp_path / "data.parquet")
    assert (frame["age"] ** 2).tolist() == [144, 8100]
    assert (frame["id"].tolist(), frame["pay"].sum()) == ([7, 3], 1.25)


def test_excel_finds_the_sheet_and_the_table(tmp_path):
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="Notes", index=False)
        TABLE.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    assert_is_table(gj.read_data(path))
    assert_is_table(gj.read_data(path, sheet=2, decimal=","))  # numeric cells have no decimal mark
    assert gj.read_data(path, sheet="Data").index.tolist() == [4, 5, 6, 7]
    with pytest.raises(gj.InputError, match="Did you mean 'Data'"):
        gj.read_data(path, sheet="data")


def test_a_zip_archive_must_hold_one_file(tmp_path):
    path = tmp_path / "data.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("wages.csv", CLEAN)
    assert_is_table(gj.read_data(path))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("more.csv", CLEAN)
    with pytest.raises(gj.InputError, match=r"'wages\.csv' and 'more\.csv'"):
        gj.read_data(path)


def test_only_local_files_are_read(tmp_path):
    (tmp_path / "wages.csv").write_text(CLEAN, encoding="utf-8")
    for path, cause in [
        ((tmp_path / "wages.csv").as_uri(), "local files only"),
        (tmp_path, "folder"),
        (tmp_path / "wage.csv", "no such file. Did you mean 'wages.csv'"),
    ]:
        with pytest.raises(gj.InputError, match=cause):
            gj.read_data(path)


def test_limits(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 8)
    assert read(CLEAN, columns=["wage", "town"]).shape == (4, 2)
    TABLE.to_parquet(tmp_path / "data.parquet")
    for content in (CLEAN, (tmp_path / "data.parquet").read_bytes()):
        with pytest.raises(gj.InputError, match="limit of 8 cells"):
            read(content)
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    for content, cause in [
        (CLEAN * 100, "It has"),
        (gzip.compress(CLEAN.encode() * 100, mtime=0), "It unpacks to"),
    ]:
        with pytest.raises(gj.InputError, match=f"{cause} .* the limit"):
            read(content)
