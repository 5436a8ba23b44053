"""The commands give the clean file's result for files as people save them."""

import struct

import pandas as pd
import pytest

import gmmjax as gj

FORMULA = "lwage ~ exper + I(exper**2) + [educ ~ motheduc + fatheduc + huseduc]"
EDUC = (0.0803917591, 0.0216016453)
MROZ = gj.load_data("mroz")[["lwage", "exper", "educ", "motheduc", "fatheduc", "huseduc"]]


def with_title(path):
    table = MROZ.rename(columns=" {} ".format).to_csv(index=False, na_rep="NA")
    path.write_text(f"Women's wages, 1975\n\n{table}\n\nSource: Mroz (1987)\n", encoding="utf-8-sig")


def labelled_stata(path):
    """With value labels, bytes that overflow when squared, and the missing code .a."""
    MROZ.astype({"exper": "int8"}).to_stata(path, write_index=False, value_labels={"educ": {12: "school"}})
    dot, dot_a = (struct.pack("<Q", bits) for bits in (0x7FE0000000000000, 0x7FE0010000000000))
    assert dot in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(dot, dot_a))


WRITERS = {
    "title.csv": with_title,
    "continental.csv": lambda path: MROZ.to_csv(path, sep=";", decimal=",", na_rep=".", index=False),
    "unicode.txt": lambda path: MROZ.to_csv(path, sep="\t", encoding="utf-16"),
    "packed.csv.gz": lambda path: MROZ.to_csv(path, index=False),
    "labels.dta": labelled_stata,
    "book.xlsx": lambda path: MROZ.to_excel(path, startrow=2, startcol=1, index=False),
    "columns.parquet": MROZ.to_parquet,
}


def estimate(run, *arguments, name="educ"):
    found = run("fit", *arguments, "--estimator", "2sls", "--json").record
    return found["params"][name], found["std_errors"][name]


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_gives_the_clean_result(run, tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert estimate(run, name, FORMULA) == pytest.approx(EDUC, abs=1e-9)


def test_names_with_spaces_and_accents_in_a_legacy_code_page(run):
    names = {"educ": "années d'école", "motheduc": "mère", "fatheduc": "père (ans)"}
    MROZ.rename(columns=names).to_csv("old.csv", encoding="cp1252", index=False)
    formula = "lwage ~ exper + I(exper**2) + [années d'école ~ me\u0300re + `père (ans)` + huseduc]"
    assert estimate(run, "old.csv", formula, name="années d'école") == pytest.approx(EDUC, abs=1e-9)


def test_a_stray_word_matters_only_in_a_column_that_is_used(run):
    frame = MROZ.astype({"huseduc": object})
    frame.loc[400, "huseduc"] = "twelve"
    frame.to_csv("stray.csv", index=False)
    assert (
        "'huseduc' should hold numbers, but has 'twelve' in row 402" in run("fit", "stray.csv", FORMULA).err
    )
    assert run("fit", "stray.csv", "lwage ~ [educ ~ motheduc]").code == 0


def test_a_missing_code(run):
    MROZ.fillna(-99).to_csv("coded.csv", index=False)
    assert estimate(run, "coded.csv", FORMULA, "--missing", "-99") == pytest.approx(EDUC, abs=1e-9)


def test_names_and_cells_stay_text(run, tmp_path):
    code = "open('ran', 'w')"
    frame = MROZ.assign(**{"=1+1": MROZ["exper"], code: 1.0, "kind": ["<b>&$_", code, "!"] * 251})
    frame.to_csv("odd.csv", index=False)
    outputs = ("--out", "t.csv", "--out", "t.html", "--out", "t.tex")
    assert run("fit", "odd.csv", "lwage ~ `=1+1` + kind + [educ ~ motheduc]", *outputs).code == 0
    assert "'=1+1" in list(pd.read_csv("t.csv")["parameter"])
    assert "&lt;b&gt;&amp;" in (tmp_path / "t.html").read_text()
    assert r"\textless{}b\textgreater{}\&\$\_" in (tmp_path / "t.tex").read_text()
    assert not (tmp_path / "ran").exists()
