"""What a command says on stderr, and how it ends."""

import contextlib
import os
import sys
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import typer

from gmmjax.cli.advice import in_flags
from gmmjax.data.writing import printable
from gmmjax.errors import GmmjaxError, InputError, StorageError

FAILED, BAD_INPUT, NOT_WRITTEN, INTERRUPTED, PIPE_CLOSED = 1, 2, 3, 130, 141


def say(message: str) -> None:
    line = printable(message)
    if sys.stderr.isatty():
        line = textwrap.fill(
            line, 100, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
        )
    print(line, file=sys.stderr, flush=True)


def note(message: object) -> None:
    say(f"Note: {in_flags(message)}")


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Show warnings as notes, and end any failure with one message and its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            yield
    except BrokenPipeError:
        # Python would otherwise complain again when it flushes stdout on the way out.
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(PIPE_CLOSED) from None
    except KeyboardInterrupt as interruption:
        say(in_flags(interruption) or "Interrupted.")
        raise typer.Exit(INTERRUPTED) from None
    except Exception as error:
        if os.environ.get("GMMJAX_TRACEBACK"):
            raise
        say(f"Error: {_explanation(error)}")
        codes = {InputError: BAD_INPUT, StorageError: NOT_WRITTEN}
        raise typer.Exit(next((codes[kind] for kind in codes if isinstance(error, kind)), FAILED)) from None


def _explanation(error: Exception) -> str:
    if isinstance(error, GmmjaxError):
        return in_flags(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "There is not enough memory. Use fewer rows or columns, or give a lower --memory-limit."
    return (
        f"gmmjax met a fault that it did not expect ({type(error).__name__}: {str(error)[:300]}). "
        "Set GMMJAX_TRACEBACK=1 to see where."
    )


def _show_warning(message: Warning | str, *_origin: Any, **_more: Any) -> None:
    note(message)
