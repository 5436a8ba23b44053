"""A progress bar on stderr for long work."""

import sys
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack
from typing import Any, TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 1.0


def tracked(
    items: Iterable[T], total: int, label: str | Callable[[], str], show: bool | None = None
) -> Generator[T, None, None]:
    """Yield ``items``. By default the bar appears in terminals and notebooks, once the work proves long.

    A ``label`` that is a function is read again after every item.
    """
    text = label if callable(label) else lambda: label
    asked, appears = show, time.monotonic() + _QUIET_SECONDS
    if show is None:
        show = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    with ExitStack() as stack:
        bar = stack.enter_context(_bar(text(), total)) if asked else None
        for done, item in enumerate(items, start=1):
            if show and bar is None and done < total and time.monotonic() >= appears:
                bar = stack.enter_context(_bar(text(), total))
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done, description=text())
            yield item


def _bar(label: str, total: int) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    bar = Progress(console=console, transient=console.is_terminal, redirect_stdout=False)
    bar.add_task(label, total=total)
    return bar
