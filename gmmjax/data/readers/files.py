"""Opening a local file: its limits, its compression and its kind."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from gmmjax.errors import GmmjaxError, InputError, quoted, unknown_name

#: The largest text or Stata file, and the most that any compressed file may unpack to.
MAX_BYTES = 4 * 10**9
#: The most that an Excel workbook may unpack to.
MAX_WORKBOOK_BYTES = 10**9
#: Rows times the columns that are read.
MAX_CELLS = 250 * 10**6

_CHUNK = 2**24
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\0": lzma.open}
_KINDS = {
    "Parquet": rb"PAR1",
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
}
_FOREIGN = {
    "an SPSS file": rb"\$FL[23]",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*",
    "an R data file": rb"RD[XA]\d\n|X\n\0\0\0",
    "a Python pickle, which could run code": rb"\x80[\x02-\x05]",
    "a PDF document": rb"%PDF",
    "a web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)",
    "JSON": rb"\s*(\[\s*)?\{\s*\"",
    "compressed in a way that gmmjax cannot undo": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|\x1f\x8b",
}
_SAVE_AS = "Save the data as CSV, Stata, Excel or Parquet."


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if it is compressed."""
    with contextlib.ExitStack() as stack:
        try:
            file: IO[bytes] = stack.enter_context(open(_local(path), "rb"))
        except OSError as error:
            raise InputError(f"{error.strerror}.") from error
        with blaming("compressed file"):
            if (packed := _packed_contents(file)) is not None:
                unpacked = stack.enter_context(tempfile.SpooledTemporaryFile(max_size=16 * _CHUNK))
                _unpack(file, stack.enter_context(packed), unpacked)
                file = unpacked
        yield file


def kind_of(file: IO[bytes]) -> str:
    start = _start(file)
    if not start:
        raise InputError("The file is empty.")
    for description, signature in _FOREIGN.items():
        if re.match(signature, start):
            raise InputError(f"It is {description}. {_SAVE_AS}")
    kind = next((kind for kind, signature in _KINDS.items() if re.match(signature, start)), "text")
    if kind != "Parquet":  # whose columns are read one by one
        check_bytes(_size(file), MAX_BYTES, "It has")
    return kind


def check_bytes(size: float, limit: int, subject: str) -> None:
    if size > limit:
        raise InputError(
            f"{subject} {size / 1e9:,.1f} GB, and the limit is {limit / 1e9:g} GB. "
            "Save only the columns you need, or save it as Parquet."
        )


def check_cells(n_rows: int, n_columns: int) -> None:
    if n_rows * n_columns > MAX_CELLS:
        raise InputError(
            f"{n_rows:,} rows of {n_columns:,} columns pass the limit of {MAX_CELLS:,} cells. "
            "Read fewer columns, or take a sample of the rows."
        )


@contextlib.contextmanager
def blaming(kind: str) -> Iterator[None]:
    """Parsers meet a damaged file with errors of every type; make them one that names the cause."""
    try:
        yield
    except (GmmjaxError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        detail = str(error).partition("\n")[0][:160] or type(error).__name__
        raise InputError(
            f"This {kind} is damaged, cut short or locked by a password ({detail}). Save or copy it again."
        ) from error


def _local(path: str | os.PathLike[str]) -> Path:
    if re.match(r"[A-Za-z][\w+.-]+://", os.fspath(path)):
        raise InputError("gmmjax reads local files only. Download it first.")
    local = Path(os.path.expanduser(path))
    if os.path.isdir(local):
        raise InputError("It is a folder. Name a file in it.")
    if not os.path.exists(local):
        nearby = os.listdir(local.parent) if os.path.isdir(local.parent) else []
        hint = re.search(r" Did you mean .*?\?", str(unknown_name("file", local.name, nearby)))
        raise InputError(f"There is no such file.{hint[0] if hint else ''}")
    if not os.path.isfile(local):
        raise InputError("It is a pipe or a device. Save the data in a file first.")
    return local


def _packed_contents(file: IO[bytes]) -> IO[bytes] | None:
    start = re.sub(rb"^BZh\d", b"BZh9", _start(file))
    for signature, open_packed in _COMPRESSIONS.items():
        if start.startswith(signature):
            return open_packed(file)
    if not start.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(file)
    members = [item for item in archive.infolist() if not item.is_dir() and "__MACOSX/" not in item.filename]
    names = [member.filename for member in members]
    if "[Content_Types].xml" in names:
        return None
    if "mimetype" in names:
        raise InputError(f"It is an OpenDocument file. {_SAVE_AS}")
    if len(members) != 1:
        raise InputError(f"The archive holds {quoted(names, most=5)}. Unpack the one to read.")
    check_bytes(members[0].file_size, MAX_BYTES, "It unpacks to")
    return archive.open(members[0])


def _unpack(file: IO[bytes], contents: IO[bytes], target: IO[bytes]) -> None:
    packed_size, size = os.fstat(file.fileno()).st_size, 0
    while chunk := contents.read(_CHUNK):
        size += len(chunk)
        # The rate so far shows a file that is far too large long before the limit is reached.
        projected = size * packed_size / file.tell()
        if size > MAX_BYTES or (size >= 4 * _CHUNK and projected > 1.25 * MAX_BYTES):
            check_bytes(max(size, projected), MAX_BYTES, "It unpacks to about")
        try:
            target.write(chunk)
        except OSError as error:
            raise InputError(f"It cannot be unpacked in the temporary folder: {error.strerror}.") from error


def _start(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(256)
    file.seek(0)
    return start


def _size(file: IO[bytes]) -> int:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size
