"""Random tables, and the ways in which people save them.

A table is a dict of lists, whose cells are floats, integers, text or None.
"""

import bz2
import gzip
import io
import lzma
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import xlwt
from pyarrow import parquet

NAMES = ["wage", "educ", "PAR1", "x_1", "BZh9", "Rar", "école", "RDX2", "total_pay", "id", "z", "NA"]
WORDS = ["AL", "North", "Zürich", "São Paulo", "a, b", "x;y", 'the "A" team', "e5", "T", "1a", "São|Tomé"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_table(rng, long_integers=True):
    n = int(pick(rng, [6, 12, 40, 230]))
    kinds = {
        "floats": lambda: [float(f"{x:.15g}") for x in rng.normal(size=n) * 10.0 ** rng.integers(-8, 12)],
        "singles": lambda: (rng.integers(-9000, 9000, n) / 64).tolist(),
        "counts": lambda: rng.integers(-5, pick(rng, [2, 100, 10**6]), n).tolist(),
        "words": lambda: [pick(rng, WORDS) for _ in range(n - 1)] + ["North"],
        "codes": lambda: ["1.1", "1.10", *(f"1.{i}" for i in rng.integers(1, 30, n - 2))],
        "padded codes": lambda: [
            "07",
            "7",
            *(f"{i:0{rng.integers(1, 4)}}" for i in rng.integers(0, 30, n - 2)),
        ],
    }
    if long_integers:
        kinds["identifiers"] = lambda: [10**17 + int(i) for i in rng.integers(0, 50, n)]
    chosen = ["floats", "counts", *(pick(rng, list(kinds)) for _ in range(rng.integers(4)))]
    table = {}
    for name, kind in zip(rng.permutation(NAMES).tolist(), chosen, strict=False):
        table[name] = cells = kinds[kind]()
        if kind != "counts" and rng.random() < 0.5:
            cells[rng.integers(2, n - 1)] = None
    return table


def rows_of(table):
    return [list(table), *map(list, zip(*table.values(), strict=True))]


def as_csv(rng, table):
    delimiter, gap = pick(rng, ",;\t|"), pick(rng, ["", ".", "NA", "#N/A", "NULL"])
    mark, quote_all = pick(rng, ".," if delimiter == ";" else "."), rng.random() < 0.2

    def field(cell):
        if cell is None:
            return gap
        text = repr(cell).replace(".", mark) if isinstance(cell, float) else str(cell)
        return '"' + text.replace('"', '""') + '"' if quote_all or isinstance(cell, str) else text

    lines = [delimiter.join(map(field, row)) for row in rows_of(table)]
    lines[0] = lines[0] if quote_all or rng.random() < 0.5 else lines[0].replace('"', "")
    lines = pick(rng, [[], [], ["A survey", ""]]) + lines + pick(rng, [[], [""], ["", ""]])
    encoding = pick(rng, ["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return pick(rng, ["\n", "\r\n", "\r"]).join(lines).encode(encoding)


def as_xlsx(rng, table):
    book, target = openpyxl.Workbook(), io.BytesIO()
    for row in [[]] * rng.integers(3) + rows_of(table):
        book.active.append(row)
    book.save(target)
    return target.getvalue()


def as_xls(rng, table):
    book, target = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Data")
    for number, row in enumerate(rows_of(table), int(rng.integers(3))):
        for place, cell in enumerate(row):
            sheet.write(number, place, cell)
    book.save(target)
    return target.getvalue()


def as_stata(rng, table):
    frame, target, version = pd.DataFrame(), io.BytesIO(), pick(rng, [118, 119])
    for name, cells in table.items():
        if isinstance(cells[0], str):
            frame[name] = pd.Series([cell or "" for cell in cells], dtype=object)
        else:
            frame[name] = pa.array(cells, pick(rng, arrow_types(cells, for_stata=True))).to_pandas()
    long_strings = [name for name in frame if frame[name].dtype == object and rng.random() < 0.5]
    frame.to_stata(target, write_index=False, version=version, convert_strl=long_strings)
    return target.getvalue()


def as_parquet(rng, table):
    target = io.BytesIO()
    parquet.write_table(
        as_arrow(rng, table),
        target,
        row_group_size=pick(rng, [5, 1000]),
        compression=pick(rng, ["none", "snappy", "zstd"]),
        use_dictionary=bool(rng.integers(2)),
    )
    return target.getvalue()


def as_arrow(rng, table):
    columns = {}
    for name, cells in table.items():
        kind = pick(rng, arrow_types(cells))
        if isinstance(cells[0], str):
            gap = pick(rng, [None, ""])
            cells = [cell or gap for cell in cells]
        elif pa.types.is_decimal(kind):
            cells = [None if cell is None else Decimal(cell) for cell in cells]
        columns[name] = pa.array(cells, kind)
    return pa.table(columns)


def arrow_types(cells, for_stata=False):
    """The types that hold all these cells exactly."""
    present = [cell for cell in cells if cell is not None]
    if isinstance(present[0], str):
        return [pa.string(), pa.large_string(), pa.dictionary(pa.int32(), pa.string())]
    if isinstance(present[0], bool):
        return [pa.bool_()]
    if isinstance(present[0], float):
        return [pa.float64(), *[pa.float32()] * all(float(np.float32(cell)) == cell for cell in present)]
    largest = max(map(abs, present))
    signed = [pa.int8()] * (largest <= 100) + [pa.int32()] * (largest < 2**30)
    others = [pa.int64(), pa.decimal128(20, 0), pa.decimal128(24, 2), *[pa.uint64()] * (min(present) >= 0)]
    return signed if for_stata else signed + others


def zipped(content):
    target = io.BytesIO()
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", content)
    return target.getvalue()


#: Each writer, and whether its format can hold an integer of 18 digits.
WRITERS = {as_csv: True, as_parquet: True, as_stata: False, as_xlsx: False, as_xls: False}
PACKERS = [lambda content: gzip.compress(content, mtime=0), bz2.compress, lzma.compress, zipped]
