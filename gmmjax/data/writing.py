"""Writing files so that a failure leaves the earlier file whole."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gmmjax.errors import InputError, StorageError, quoted

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]
FRAME_SUFFIXES = (".csv", ".tsv", ".parquet")
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
#: How a formula starts, after any spaces or quotes. East Asian spreadsheets take the wide signs too.
_FORMULA = r"""(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])"""


def check_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written; return the file it stands for, with links followed."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.isdir(target):
        cause = "it is a folder. Give a file name"
    elif not os.path.isdir(target.parent):
        cause = f"the folder {str(target.parent)!r} does not exist. Create it first"
    elif os.path.exists(target) and not os.path.isfile(target):
        cause = "it is not an ordinary file"
    elif not os.access(target.parent, os.W_OK | os.X_OK):
        cause = f"you have no permission to write in {str(target.parent)!r}"
    elif os.path.exists(target) and not os.access(target, os.W_OK):
        cause = "the file is read-only"
    else:
        return target
    raise StorageError(f"Cannot write {os.fspath(path)!r}: {cause}.")


def checked_suffix(path: PathLike, allowed: tuple[str, ...]) -> str:
    """The extension that decides the format of ``path``."""
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InputError(
            f"Cannot tell which format to write from the name {os.fspath(path)!r}. "
            f"End it with one of {quoted(allowed)}."
        )
    return suffix


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path to write, which takes the place of ``path`` once it is complete on disk.

    The temporary file is hidden, lies beside ``path`` and has its extension.
    """
    target = check_writable(path)
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        _flush(temporary, os.O_RDWR)
        os.replace(temporary, target)
    except StorageError:
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full. Free some space and run again" if full else error.strerror or error
        kept = " The earlier file is unchanged." if os.path.exists(target) else ""
        raise StorageError(f"Cannot write {os.fspath(path)!r}: {cause}.{kept}") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    with contextlib.suppress(OSError):  # not every system can flush a folder
        _flush(target.parent, os.O_RDONLY)


def write_text(text: str, path: PathLike) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_frame(frame: pd.DataFrame, path: PathLike, *, index: bool = False) -> None:
    """Write a frame, at full precision, as CSV, TSV or Parquet according to the extension."""
    suffix = checked_suffix(path, FRAME_SUFFIXES)
    if suffix == ".parquet":
        with replacing(path) as temporary:
            frame.to_parquet(temporary, index=index)
    else:
        write_text(frame_to_csv(frame, index=index, delimiter="\t" if suffix == ".tsv" else ","), path)


def frame_to_csv(frame: pd.DataFrame, *, index: bool = False, delimiter: str = ",") -> str:
    """CSV text in which no cell, name or label is a formula to a spreadsheet."""
    import pandas as pd

    safe = frame.rename(index=spreadsheet_cell, columns=spreadsheet_cell)
    safe.index.names = [spreadsheet_cell(name) for name in safe.index.names]
    safe.columns.names = [spreadsheet_cell(name) for name in safe.columns.names]
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            cells = [spreadsheet_cell(value) for value in frame.iloc[:, position]]
            safe.isetitem(position, pd.Series(cells, index=safe.index, dtype=object))
    # The writer quotes any cell that holds a character of the line ending, so this one protects semicolons.
    return safe.to_csv(index=index, sep=delimiter, lineterminator=";\n").replace(";\n", "\n")


def spreadsheet_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run. Numbers stay as they are.

    Where ``;`` separates, a spreadsheet starts a new cell after it, even inside our quotation marks.

    >>> print(spreadsheet_cell("=1"), spreadsheet_cell("a;=2+2"), spreadsheet_cell("-1.5"))
    '=1 a;'=2+2 -1.5
    """
    if isinstance(value, list | tuple):
        value = ", ".join(map(str, value))
    if not isinstance(value, str):
        return value
    text = printable(value)
    return text if _is_number(text) else re.sub(rf"(^|;){_FORMULA}", r"\1'", text)


def printable(text: str) -> str:
    """Text on one line, with control characters, such as terminal escapes, spelt out."""
    if text.isprintable():
        return text
    spaced = (" " if letter.isspace() else letter for letter in text)
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in spaced)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return text[-1] in "0123456789."


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
