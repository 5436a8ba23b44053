"""Opening a local file: its limits, its compression and its kind."""

import bz2
import contextlib
import gzip
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import IO, NamedTuple

from gmmjax.data import limits
from gmmjax.errors import GmmjaxError, InputError, quoted, unknown_name

Stream = IO[bytes] | BufferedIOBase

_CHUNK = 2**22
_IN_MEMORY = 2**27
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Stream]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    rb"BZh\d1AY&SY": bz2.BZ2File,
    rb"\xfd7zXZ\0": lzma.LZMAFile,
}
# Each signature is long enough that no column name starts with it.
_KINDS = {
    "Parquet": rb"PAR1([^\r\n]*\Z|(?s:.*)[\x00-\x08\x0e-\x19])",
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta><|[\x66-\x73][\x00-\x02]\x01",
}
_FOREIGN = {
    "an SPSS file": rb"\$FL[23]@\(#\)",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "an R data file": rb"RD[XA]\d\n[XA]\n|X\n\0\0\0",
    "a Python pickle, which could run code": rb"\x80[\x02-\x05]",
    "a PDF document": rb"%PDF-\d",
    "a web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)(\s|>(?![,;|]))",
    "JSON": rb"\s*(\[\s*)?\{\s*\"",
    "compressed in a way that gmmjax cannot undo": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x8b",
}
_SAVE_AS = "Save the data as CSV, Stata, Excel or Parquet."


class OpenFile(NamedTuple):
    """A file's bytes, unpacked if it is compressed."""

    contents: IO[bytes]
    size: int
    size_on_disk: int


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[OpenFile]:
    with contextlib.ExitStack() as stack:
        try:
            file: IO[bytes] = stack.enter_context(open(_local(path), "rb"))
        except OSError as error:
            raise InputError(f"{error.strerror}.") from error
        size_on_disk = _size(file)
        with blaming("compressed file"):
            if (packed := _packed_contents(file, limits.allowance(size_on_disk))) is not None:
                unpacked = stack.enter_context(tempfile.SpooledTemporaryFile(max_size=_IN_MEMORY))
                with packed:
                    _unpack(file, size_on_disk, packed, unpacked)
                file = unpacked
        yield OpenFile(file, _size(file), size_on_disk)


def kind_of(file: OpenFile) -> str:
    start = _start(file.contents)
    if not start:
        raise InputError("The file is empty.")
    for description, signature in _FOREIGN.items():
        if re.match(signature, start):
            raise InputError(f"It is {description}. {_SAVE_AS}")
    kind = next((kind for kind, signature in _KINDS.items() if re.match(signature, start)), "text")
    if kind != "Parquet":  # whose columns are read one by one
        limits.check_bytes(file.size, limits.MAX_BYTES, "It has")
    return kind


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


def _packed_contents(file: IO[bytes], most_bytes: int) -> Stream | None:
    start = _start(file)
    for signature, open_packed in _COMPRESSIONS.items():
        if re.match(signature, start):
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
    limits.check_bytes(members[0].file_size, most_bytes, "It unpacks to")
    return archive.open(members[0])


def _unpack(file: IO[bytes], size_on_disk: int, contents: Stream, target: IO[bytes]) -> None:
    most_bytes, size, is_measured = limits.allowance(size_on_disk), 0, False
    while chunk := contents.read(_CHUNK):
        size += len(chunk)
        limits.check_bytes(size, most_bytes, "It unpacks to")
        # At this rate the file would be too large, but its first rows may be unlike the rest. So measure
        # it, which is quick and fills no disk, before going on.
        if not is_measured and size * size_on_disk > most_bytes * file.tell():
            total = size
            while more := len(contents.read(_CHUNK)):
                total += more
                limits.check_bytes(total, most_bytes, "It unpacks to")
            contents.seek(size)
            is_measured = True
        try:
            target.write(chunk)
        except OSError as error:
            raise InputError(f"It cannot be unpacked in the temporary folder: {error.strerror}.") from error


def _start(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(4096)
    file.seek(0)
    return start


def _size(file: IO[bytes]) -> int:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return size
