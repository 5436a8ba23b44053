"""Where a command's results go."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.cli import messages, records
from gmmjax.cli.advice import in_flags
from gmmjax.cli.options.flags import SWITCH, panel
from gmmjax.data import writing
from gmmjax.errors import InputError, StorageError

output_flag = panel("Output")
Plot = Annotated[str | None, output_flag("Draw a plot: .png, .pdf or .svg.", "FILE")]
Level = Annotated[float, output_flag("The coverage of intervals.", "P")]

#: A file that a command writes besides --out: its path if it was asked for, and its possible extensions.
Extra = tuple[str | None, tuple[str, ...] | None]
_SUFFIXES = (".txt", ".html", ".tex", ".csv", ".json")


@dataclass(frozen=True)
class Report:
    """A command's results, in the three shapes that people and programs want."""

    summaries: Sequence[Any]
    #: The main table, for CSV files.
    frame: Any
    record: Mapping[str, Any]

    def showing(self, *summaries: Any) -> "Report":
        return replace(self, summaries=summaries)

    def plus(self, summary: Any, **entries: Any) -> "Report":
        """With a further summary, and its entries in the record."""
        return Report([*self.summaries, summary], self.frame, {**self.record, **entries})


@dataclass(frozen=True)
class Output:
    out: Annotated[
        list[str] | None, output_flag("Also write .txt, .html, .tex, .csv or .json; repeatable.", "FILE")
    ] = None
    json: Annotated[bool, output_flag("Print one JSON object instead of tables.", SWITCH, "--json")] = False

    def check(self, source: str | None, *extras: Extra) -> None:
        """Refuse before the work what could not be written after it."""
        taken = set()
        for path, suffixes in (*((path, _SUFFIXES) for path in self.out or ()), *extras):
            if path is None:
                continue
            target = writing.check_writable(path)
            if source and _same_file(source, target):
                raise InputError(f"Writing {path!r} would overwrite the input. Choose another name.")
            if suffixes:
                writing.checked_suffix(path, suffixes)
            if target in taken:
                raise InputError(f"{path!r} is named for two outputs. Give each its own file.")
            taken.add(target)

    def show(self, summary: Any) -> None:
        """Print an early result while the work goes on."""
        if not self.json:
            _print(f"{_joined([summary])}\n")

    def deliver(
        self,
        report: Report,
        extras: Iterable[tuple[str | None, Callable[[str], object]]] = (),
        shown: int = 0,
    ) -> None:
        """Print all but the first ``shown`` summaries, and write the files. One failure stops no other."""

        def write(path: str) -> None:
            suffix = writing.checked_suffix(path, _SUFFIXES)
            if suffix == ".csv":
                writing.write_frame(report.frame, path)
            elif suffix == ".json":
                writing.write_text(records.to_json(report.record) + "\n", path)
            else:
                _joined(report.summaries).save(path)

        failures: list[Exception] = []
        try:
            for line in report.record.get("notes", ()) if self.json else ():
                messages.note(line)
            _print(records.to_json(report.record) if self.json else _joined(report.summaries[shown:]))
        except OSError as error:
            failures.append(error)
        written = []
        for path, writer in (*((path, write) for path in self.out or ()), *extras):
            try:
                if path is not None:
                    writer(path)
                    written.append(path)
            except gj.GmmjaxError as error:
                failures.append(error)
        if written:
            messages.say(f"Wrote {', '.join(written)}.")
        for failure in failures[:-1]:
            if not isinstance(failure, BrokenPipeError):
                messages.say(f"Error: {in_flags(failure)}")
        if failures:
            raise failures[-1]


def _joined(summaries: Sequence[Any]) -> Any:
    return gj.Summary._joined(summaries, in_flags)


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StorageError(f"Cannot write the results: {error.strerror}.") from error


def _same_file(source: str, target: os.PathLike[str]) -> bool:
    source = os.path.expanduser(source)
    return os.path.exists(source) and os.path.exists(target) and os.path.samefile(source, target)
