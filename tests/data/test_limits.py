"""Limits hold for what a file expands to, and refuse no ordinary file."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import gmmjax as gj
from gmmjax.data import limits

LONG = "x" * 30_000
ROWS = 100_000  # of LONG, 3 GB

#: The cap on processor time ends a reader that parses what it should have measured.
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
import gmmjax as gj
try:
    gj.read_data(sys.argv[1])
except gj.InputError as error:
    print(error)
"""


def repeated(text=LONG):
    return pa.DictionaryArray.from_arrays(np.zeros(ROWS, np.int32), [text])


def dictionary_parquet(path):
    parquet.write_table(pa.table({"a": repeated()}), path, store_schema=False, compression="zstd")


def prefix_parquet(path):
    """Each string is stored as its difference from the one before."""
    part = pa.table({"a": [LONG] * 1000})
    options = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY", "write_statistics": False}
    with parquet.ParquetWriter(path, part.schema, compression="zstd", **options) as writer:
        for _ in range(100):
            writer.write_table(part)


def list_parquet(path):
    lists = pa.ListArray.from_arrays(np.arange(0, ROWS + 1, 100, dtype=np.int32), repeated())
    parquet.write_table(pa.table({"a": lists}), path, store_schema=False)


def long_string_stata(path):
    """Every row of a strL can point at one stored string."""
    frame = pd.DataFrame({"a": pd.Series([LONG * 100] * 1000, dtype=object)})
    frame.to_stata(path, version=118, convert_strl=["a"], write_index=False)


def workbook(path, header, row, n):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.save(saved)
    part = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name in set(source.namelist()) - {"xl/sharedStrings.xml", "xl/worksheets/sheet1.xml"}:
            listed = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{part}"/></Types>'
            target.writestr(name, source.read(name).replace(b"</Types>", listed.encode()))
        target.writestr("xl/sharedStrings.xml", f"<sst {space}><si><t>{LONG}</t></si></sst>")
        rows = f"<row>{header}</row>" + f"<row>{row}</row>" * n
        target.writestr(
            "xl/worksheets/sheet1.xml", f"<worksheet {space}><sheetData>{rows}</sheetData></worksheet>"
        )


def shared_string_workbook(path):
    workbook(path, '<c t="str"><v>a</v></c>', '<c t="s"><v>0</v></c>', ROWS)


def wide_workbook(path):
    workbook(path, '<c t="str"><v>a</v></c><c r="XFD1" t="str"><v>b</v></c>', "<c><v>1</v></c>", ROWS)


def one_row_workbook(path):
    workbook(path, '<c t="str"><v>a</v></c>', "<c/>" * 20_000_000, 1)


def legacy_csv(path):
    with path.open("wb") as file:
        file.write(",".join(f"é{i}" for i in range(1000)).encode("cp1252") + b"\n")
        for _ in range(26):
            file.write((b"1" + b"," * 999 + b"\n") * 10_000)


def packed(compress):
    return lambda path: path.write_bytes(compress(b"a,b\n") + compress(b"1,2\n" * 2**20) * 2000)


OVERSIZED = {
    "Parquet dictionary": dictionary_parquet,
    "Parquet prefixes": prefix_parquet,
    "Parquet lists": list_parquet,
    "Stata strL": long_string_stata,
    "workbook of one string": shared_string_workbook,
    "workbook of empty columns": wide_workbook,
    "cp1252": legacy_csv,
    "gzip": packed(gzip.compress),
    "bzip2": packed(bz2.compress),
    "xz": packed(lzma.compress),
}


def refusal(write, path):
    write(path)
    run = subprocess.run([sys.executable, "-c", CAPPED, path], capture_output=True, text=True)
    path.unlink()
    assert run.returncode == 0, run.stderr
    return run.stdout


capped = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")


@capped
@pytest.mark.slow
@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_file_is_refused_within_2_gb(tmp_path, name):
    assert "the limit" in refusal(OVERSIZED[name], tmp_path / "data")


@capped
@pytest.mark.slow
def test_a_row_that_no_sheet_could_hold_is_refused_within_2_gb(tmp_path):
    assert "wider than a sheet" in refusal(one_row_workbook, tmp_path / "data")


def test_repeated_text_is_no_fault_if_it_is_not_read_or_never_copied(tmp_path):
    table = pa.table({"x": np.arange(ROWS), "a": repeated()})
    parquet.write_table(table, tmp_path / "plain", store_schema=False)
    parquet.write_table(table, tmp_path / "categories")
    assert len(gj.read_data(tmp_path / "plain", columns=["x"])) == ROWS
    assert list(gj.read_data(tmp_path / "categories")["a"].cat.categories) == [LONG]


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress], ids=["gzip", "xz"])
def test_a_packed_file_is_not_judged_by_its_first_rows(tmp_path, monkeypatch, compress):
    monkeypatch.setattr(limits, "MAX_BYTES", 7 * 10**6)
    values = np.random.default_rng(0).random(15_000).tolist()
    content = "a,b\n" + f"0,{'x' * 100}\n" * 50_000 + "".join(f"{value},y\n" for value in values)
    (tmp_path / "data").write_bytes(compress(content.encode()))
    assert gj.read_data(tmp_path / "data")["a"].tolist() == [0] * 50_000 + values


def test_empty_lines_and_lines_within_a_cell_are_not_counted_as_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 8)
    (tmp_path / "data").write_text("a,b\n" + '1,"x\ny"\n\n\n' * 4)
    assert gj.read_data(tmp_path / "data").shape == (4, 2)
