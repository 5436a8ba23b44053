"""Finding the encoding of a text file."""

import codecs
import re
from typing import IO, Any

from gmmjax.data.options import tell
from gmmjax.errors import InputError, Option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NON_LATIN = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949", "cp950", "gb18030"]
_CHUNK = 2**20
_AS_WINDOWS = "gmmjax-cp1252"


def _as_windows(error: Any) -> tuple[str, int]:
    """Read a byte that the encoding lacks as Windows would, so that no two values become one."""
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_AS_WINDOWS, _as_windows)


def detect(file: IO[bytes]) -> tuple[str, str]:
    """The encoding, and the name of the handler for bytes that it lacks."""
    start = file.read(4096)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if marked not in (None, "utf-8"):
        return str(marked), "strict"
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le", "strict"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > len(start) / 20:
        raise InputError("It is not text, nor a Stata, Excel or Parquet file. Save the data as one of these.")
    sample = _first_that_is_not_utf8(file)
    if sample is None:
        return "utf-8", "strict"
    encoding = marked or _code_page(sample)
    reading = "stray bytes in it were read as cp1252" if encoding == "utf-8" else f"was read as {encoding}"
    tell(
        f"The file is not valid UTF-8, and {reading}. If names look wrong, give ",
        Option("encoding", placeholder="NAME"),
        ".",
    )
    return encoding, _AS_WINDOWS


def _first_that_is_not_utf8(file: IO[bytes]) -> bytes | None:
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    while chunk := file.read(_CHUNK):
        try:
            decoder.decode(chunk)
        except UnicodeDecodeError:
            return chunk
    return None


def _code_page(sample: bytes) -> str:
    text = sample.decode("utf-8", "replace")
    invalid = text.count("\N{REPLACEMENT CHARACTER}")
    if len(re.findall(r"[^\x00-\x7f]", text)) >= 4 * invalid:
        return "utf-8"
    # Accents in Latin text stand alone or in pairs; other scripts give long runs of high bytes.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    if sum(run for run in runs if run > 2) < sum(runs) / 3:
        return "cp1252"
    from charset_normalizer import from_bytes

    words = [field for field in re.split(rb"[,;\t\r\n]", sample) if not field.isascii()]
    best = from_bytes(b" ".join(words[:2000]), cp_isolation=_NON_LATIN).best()
    return best.encoding if best else "cp1252"
