"""A folder of finished parts of one study. Each file stands alone and says which study it belongs to."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from gmmjax.data.writing import PathLike, check_writable
from gmmjax.engine.runtime.content_hash import digest
from gmmjax.errors import InputError, StorageError
from gmmjax.study.experiment import Columns, Experiment
from gmmjax.study.grid import GridPoint
from gmmjax.study.kernel import Span
from gmmjax.study.preparation import GridGroup
from gmmjax.study.storage.archive import DamagedFile, read_archive, write_archive
from gmmjax.study.storage.fingerprint import Header, change, disagreement, fingerprint, is_certain

_MOST_RUN_AGAIN = 1000


class _Part(NamedTuple):
    header: Header
    span: Span
    columns: Columns


class Checkpoint:
    """Reads the folder once, refusing it if it holds another study."""

    def __init__(
        self, folder: PathLike, experiment: Experiment, points: Sequence[GridPoint], seed: int
    ) -> None:
        self.folder = Path(folder).expanduser()
        self._study = fingerprint(experiment, points, seed)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"Cannot make the checkpoint folder {str(folder)!r}: {error.strerror}."
            ) from error
        self._parts = [part for path in sorted(self.folder.glob("part-*.npz")) if (part := self._read(path))]
        #: The axes that the stored run traced. Tracing the same ones groups the points as its files do.
        self.traced: list[str] | None = self._parts[0].header["traced"] if self._parts else None

    def claim(self, groups: Sequence[GridGroup]) -> None:
        """Refuse the folder if the facts show that a stored part belongs to none of these groups."""
        by_points = {group.numbers: group for group in groups}
        for part in self._parts:
            group = by_points.get(tuple(part.header["points"]))
            cause = change(part.header, self._header(group) if group else self._study | {"trace": ""})
            if cause or not group:
                raise self._refusal(cause or "the design (draw) or the grid has changed")

    def parts(self, group: GridGroup, reps: int, run: Callable[[Span], Columns]) -> dict[Span, Columns]:
        """Hand over the group's stored parts that fit in ``reps``. ``run`` checks those in doubt."""
        mine = [part for part in self._parts if tuple(part.header["points"]) == group.numbers]
        self._parts = [part for part in self._parts if tuple(part.header["points"]) != group.numbers]
        found: dict[Span, Columns] = {}
        doubtful: dict[tuple[str, ...], _Part] = {}
        reached = 0
        for part in sorted(mine, key=lambda part: (part.span.start, -part.span.stop)):
            if not is_certain(part.header, self._header(group)):
                doubtful.setdefault(tuple(part.header[key] for key in ("releases", "exact", "trace")), part)
            if reached <= part.span.start and part.span.stop <= reps:
                found[part.span], reached = part.columns, part.span.stop
        if jax.process_count() > 1:
            _require_same_on_every_host([*found, *(part.span for part in doubtful.values())])
        for part in doubtful.values():
            self._confirm(part, group, run)
        if sum(span.stop - span.start for span in found) < reps:
            check_writable(self.folder / "part.npz")
        return found

    def write(self, group: GridGroup, part: Span, columns: Columns) -> None:
        if jax.process_index():
            return
        header = self._header(group) | {"start": part.start, "stop": part.stop, "columns": list(columns)}
        path = self.folder / f"part-{group.numbers[0]}-{part.start}-{part.stop}.npz"
        try:
            write_archive(path, "checkpoint", header, list(columns.values()))
        except StorageError as error:
            raise StorageError(f"{error} {self.advice}") from error

    @property
    def advice(self) -> str:
        return f"The finished work is in {str(self.folder)!r}; run the same study again to resume."

    def _header(self, group: GridGroup) -> Header:
        layout = {"points": group.numbers, "traced": list(group.inputs.points)}
        return self._study | layout | {"trace": group.kernel.traced_design}

    def _read(self, path: Path) -> _Part | None:
        try:
            header, arrays = read_archive(path, "checkpoint")
        except DamagedFile as error:
            warnings.warn(f"{error} Its replications will be run again.", stacklevel=2)
            return None
        if cause := change(header, self._study):
            raise self._refusal(cause)
        columns = dict(zip(map(tuple, header["columns"]), arrays, strict=True))
        return _Part(header, Span(header["start"], header["stop"]), columns)

    def _confirm(self, part: _Part, group: GridGroup, run: Callable[[Span], Columns]) -> None:
        header, span, stored = part
        if group.kernel.experiment.measures is None:
            span = Span(span.start, min(span.stop, span.start + _MOST_RUN_AGAIN))
            stored = {name: values[:_MOST_RUN_AGAIN] for name, values in stored.items()}
        if (symptom := disagreement(stored, run(span), header["precision"])) is None:
            return
        before, now = header["releases"], self._study["releases"]
        if before == now:
            raise self._refusal(symptom)
        if change(header, self._header(group), any_release=True):
            raise self._refusal(f"{symptom}. It was written with {before}, and this is {now}")
        warnings.warn(
            f"The checkpoint in {str(self.folder)!r} was written with {before}. The study's code is "
            f"unchanged, but with {now}, {symptom}. The stored replications are kept; use another folder to "
            "run them again.",
            stacklevel=2,
        )

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint in {str(self.folder)!r} belongs to another study: {cause}. Undo the change, or "
            "use another folder. Nothing in this one was touched."
        )


def _require_same_on_every_host(spans: list[Span]) -> None:
    from jax.experimental import multihost_utils

    mark = np.frombuffer(digest(repr(spans).encode()).encode(), np.uint8)
    if (multihost_utils.process_allgather(mark) != mark).any():
        raise StorageError(
            "The hosts see different checkpoint files. Put the folder on a file system they share."
        )
