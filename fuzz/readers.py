"""Try read_data on random files: python -m fuzz.readers --seconds 600 --seed 0

A sound file must give its table. One with an odd cell must give the other cells, or say why not. A damaged
one must end in a frame or an InputError, and if it carries a checksum, in the right frame.
"""

import io
import tempfile
import warnings
import zipfile
from pathlib import Path

import pandas as pd

from fuzz import runner
from fuzz.tables import PACKERS, WRITERS, as_csv, as_parquet, as_xlsx, pick, random_table
from gmmjax.data.reading import read_data
from gmmjax.errors import InputError

ODD_CELLS = [
    *(
        "NA",
        "n/a",
        ".",
        "-",
        "1,5",
        "1.234",
        "1,234",
        "(5)",
        "5%",
        "$3",
        "1e999",
        "0x1F",
        "1_0",
        "TRUE",
        "١٢",
    ),
    *(
        "Total",
        "2020-01-31",
        "31/31/2020",
        "a\nb",
        '"',
        "9" * 40,
        "1 2",
        "=1+1",
        "inf",
        "-0",
        "1e",
        "x" * 999,
    ),
]
SPLINTERS = [
    b'"',
    b",",
    b";",
    b"\n",
    b"\r",
    b"\0",
    b"\xff\xfe",
    b"\xff" * 4,
    b"9" * 12,
    b"<",
    b"-",
    b"e",
    b" ",
]
OPTIONS = {
    "sheet": [1, 2, 0, "Data", -1],
    "encoding": ["utf-8", "utf-16", "cp1250", "utf-7", "idna"],
    "delimiter": [",", ";", " ", "tab", "é", "\0", "1", "\\"],
    "decimal": [".", ","],
    "header_row": [1, 2, 5, 10**9],
    "missing": [[-1], [0.5, "AL"], ["inf", "1e999", "nan"], [10**30], [""], ["1e99999999999999999999"]],
    "text": [["wage"], "id"],
    "columns": [["wage"], [], lambda name: len(name) < 4],
}


def read(content, **options):
    """The frame or the refusal, and what was told."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        (Path(folder) / "data").write_bytes(content)
        try:
            result = read_data(Path(folder) / "data", **options)
        except InputError as error:
            result = error
    return result, [str(warning.message) for warning in told]


def differences(frame, table, spared=None):
    """The cells whose meaning has changed, but for the ``spared`` one. Text may stand for its number."""
    if list(frame) != list(table) or len(frame) != len(next(iter(table.values()))):
        return [f"{list(frame)}, {len(frame)} rows"]
    return [
        (name, row, written, found)
        for name, cells in table.items()
        for row, (written, found) in enumerate(zip(cells, frame[name].tolist(), strict=True))
        if (name, row) != spared and not _means(found, written, as_text=spared and spared[0] == name)
    ]


def _means(found, written, as_text):
    if written is None or pd.isna(found):
        return written is None and pd.isna(found)
    if as_text and isinstance(found, str) and not isinstance(written, str):
        return found == str(written) or float(found.replace(",", ".")) == written
    return found == written


def sound_file(rng):
    write = pick(rng, list(WRITERS))
    table = random_table(rng, WRITERS[write])
    content = write(rng, table)
    frame, told = read(pick(rng, PACKERS)(content) if rng.random() < 0.2 else content)
    assert isinstance(frame, pd.DataFrame), (write.__name__, frame)
    assert not (changed := differences(frame, table)), (write.__name__, changed[:3], told)
    return "sound"


def odd_cell(rng):
    write = pick(rng, [as_csv, as_csv, as_xlsx])
    table = random_table(rng, WRITERS[write])
    name = pick(rng, list(table))
    row = int(rng.integers(len(table[name])))
    table[name][row] = odd = pick(rng, ODD_CELLS)
    try:
        frame, told = read(write(rng, table))
    except UnicodeEncodeError:  # the writer's code page lacks a letter
        return "unwritable"
    if isinstance(frame, InputError):
        return "refused"
    if row < 2 and table[name][1 - row] in ("1.1", "1.10", "07", "7"):
        return "read"  # with one of its two spellings gone, a column of codes may be one of numbers
    changed = differences(frame, table, (name, row))
    assert not changed or any("UTF-8" not in note for note in told), (write.__name__, odd, changed[:3])
    return "read"


def damaged_file(rng):
    write = pick(rng, [*WRITERS, as_csv, as_parquet])
    table = random_table(rng, WRITERS[write])
    content = write(rng, table)
    if rng.random() < 0.2:
        frame, _ = read(_damaged(rng, packed := pick(rng, PACKERS)(content), keep=10))
        assert isinstance(frame, InputError) or not differences(frame, table), packed[:6]
    else:
        options = {name: pick(rng, values) for name, values in OPTIONS.items() if rng.random() < 0.06}
        frame, _ = read((_damaged_inside if write is as_xlsx else _damaged)(rng, content), **options)
    return "refused" if isinstance(frame, InputError) else "read"


def _damaged(rng, content, keep=0):
    """With a few bytes after the first ``keep`` changed, added, copied or cut."""
    content = bytearray(content)
    for _ in range(rng.integers(4)):
        at = int(rng.integers(keep, max(len(content), keep + 1)))
        piece = pick(rng, [pick(rng, SPLINTERS), rng.bytes(1), content[at // 2 : at // 2 + 30], b""])
        content[at : at + pick(rng, [len(piece)] * 4 + [0, 7, len(content)])] = piece
    return bytes(content)


def _damaged_inside(rng, workbook):
    source, target = zipfile.ZipFile(io.BytesIO(workbook)), io.BytesIO()
    victim = pick(rng, source.namelist() + ["xl/worksheets/sheet1.xml"] * 9)
    with zipfile.ZipFile(target, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, _damaged(rng, source.read(name)) if name == victim else source.read(name))
    return target.getvalue()


def one_case(rng):
    return pick(rng, [sound_file, odd_cell, damaged_file, damaged_file])(rng)


if __name__ == "__main__":
    runner.run(one_case, __doc__)
