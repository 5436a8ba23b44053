"""A progress bar on stderr for long work."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any, TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 1.0


def tracked(items: Iterable[T], total: int, label: str, show: bool | None = None) -> Iterator[T]:
    """Yield ``items``. By default the bar appears in terminals and notebooks, once the work proves long."""
    appears = time.monotonic() + (0 if show else _QUIET_SECONDS)
    if show is None:
        show = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    with ExitStack() as stack:
        bar = None
        for done, item in enumerate(items, start=1):
            if show and bar is None and done < total and time.monotonic() >= appears:
                bar = stack.enter_context(_bar())
                bar.add_task(label, total=total)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)
            yield item


def _bar() -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(console=console, transient=console.is_terminal, redirect_stdout=False)
