"""A folder of finished parts of one study. Each file stands alone and says which study it belongs to."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from gmmjax.choices.covariances import Cluster
from gmmjax.data.writing import PathLike, check_writable
from gmmjax.engine.runtime.contents import digest
from gmmjax.errors import InputError, Option, StorageError, counted, quoted
from gmmjax.study.experiment import Columns, Experiment
from gmmjax.study.grid import GridPoint
from gmmjax.study.kernel import Span
from gmmjax.study.preparation import GridGroup
from gmmjax.study.storage.archive import DamagedFile, read_archive, write_archive
from gmmjax.study.storage.fingerprint import (
    Header,
    change_of_code,
    change_of_setting,
    fingerprint,
    group_header,
    predates_finite_sample_laws,
)
from gmmjax.study.storage.replay import Cause, Part, disagreement


class Checkpoint:
    """Reads the folder once, refusing it if it holds another study."""

    def __init__(
        self, folder: PathLike, experiment: Experiment, points: Sequence[GridPoint], seed: int
    ) -> None:
        self.folder = Path(folder).expanduser()
        self._study = fingerprint(experiment, points, seed)
        self._headers: dict[tuple[int, ...], Header] = {}
        self._is_finished, self._finished_reps = False, 0
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"Cannot make the checkpoint folder {str(folder)!r}: {error.strerror}."
            ) from error
        self._parts = [part for path in sorted(self.folder.glob("part-*.npz")) if (part := self._read(path))]
        #: The axes that the stored run traced. Tracing the same ones groups the points as its files do.
        self.traced: list[str] | None = self._parts[0].header["traced"] if self._parts else None
        #: The experiment to run, which is the one that the stored parts were made with.
        self.experiment = self._under_stored_laws(experiment)
        if self.experiment is not experiment:
            self._study = fingerprint(self.experiment, points, seed)

    def claim(self, groups: Sequence[GridGroup], reps: int) -> None:
        """Refuse the folder if the headers show that a stored part belongs to none of these groups."""
        self._headers = {group.numbers: self._study | group_header(group) for group in groups}
        for part in self._parts:
            header = self._headers.get(tuple(part.header["points"]))
            cause = change_of_code(part.header, header or self._study)
            if cause or not header:
                raise self._refusal(cause or "the design (draw) or the grid has changed")
        self._is_finished = all(_count(_fitting(self._of(group), reps)) == reps for group in groups)
        self._finished_reps = min(_unbroken(self._of(group)) for group in groups)

    def parts(self, group: GridGroup, reps: int, run: Callable[[Span], Columns]) -> dict[Span, Columns]:
        """Hand over the group's stored parts that fit in ``reps``, once ``run`` has reproduced some."""
        mine = self._of(group)
        self._parts = [part for part in self._parts if tuple(part.header["points"]) != group.numbers]
        by_origin: dict[str, list[Part]] = {}
        for part in mine:
            by_origin.setdefault(repr((part.header["releases"], part.header.get("traces"))), []).append(part)
        if jax.process_count() > 1:
            _require_same_on_every_host(sorted(part.span for part in mine))
        for parts in by_origin.values():
            self._confirm(parts, group, run)
        if not self._is_finished:
            check_writable(self.folder / "part.npz")
        return {part.span: part.columns for part in _fitting(mine, reps)}

    def write(self, group: GridGroup, part: Span, columns: Columns) -> None:
        if jax.process_index():
            return
        header = self._headers[group.numbers] | {
            "start": part.start,
            "stop": part.stop,
            "columns": list(columns),
        }
        path = self.folder / f"part-{group.numbers[0]}-{part.start}-{part.stop}.npz"
        try:
            write_archive(path, "checkpoint", header, list(columns.values()))
        except StorageError as error:
            raise StorageError(f"{error} {self.advice}") from error

    @property
    def advice(self) -> str:
        return f"The finished work is in {str(self.folder)!r}; run the same study again to resume."

    def _of(self, group: GridGroup) -> list[Part]:
        mine = (part for part in self._parts if tuple(part.header["points"]) == group.numbers)
        return sorted(mine, key=lambda part: (part.span.start, -part.span.stop))

    def _under_stored_laws(self, experiment: Experiment) -> Experiment:
        """Clusters have come to take a finite-sample law by default. One study must not use both."""
        changed = {
            name: replace(procedure, cov=replace(cov, finite_sample=False))  # type: ignore[call-arg]
            for name, procedure in experiment.procedures.items()
            if isinstance(cov := getattr(procedure, "cov", None), Cluster)
            and cov.finite_sample
            and any(predates_finite_sample_laws(part.header, name) for part in self._parts)
        }
        if not changed:
            return experiment
        warnings.warn(
            f"The checkpoint in {str(self.folder)!r} was made with asymptotic laws for clusters, so it "
            f"resumes with cov=Cluster(finite_sample=False) in {quoted(changed)}. Write that to silence this "
            "warning. For the finite-sample laws, which are now the default, use another folder.",
            stacklevel=5,
        )
        return replace(experiment, procedures=experiment.procedures | changed)

    def _read(self, path: Path) -> Part | None:
        try:
            header, arrays = read_archive(path, "checkpoint")
        except DamagedFile as error:
            warnings.warn(f"{error} Its replications will be run again.", stacklevel=2)
            return None
        if cause := change_of_setting(header, self._study):
            raise self._refusal(cause)
        columns = dict(zip(map(tuple, header["columns"]), arrays, strict=True))
        return Part(header, Span(header["start"], header["stop"]), columns)

    def _confirm(self, parts: list[Part], group: GridGroup, run: Callable[[Span], Columns]) -> None:
        if (found := disagreement(parts, group, self._headers[group.numbers], run)) is None:
            return
        before, now = parts[0].header["releases"], self._study["releases"]
        if found.cause is Cause.EDIT:
            raise self._refusal(
                found.symptom + f". It was written with {before}, and this is {now}" * (before != now)
            )
        finding = (
            f"The checkpoint in {str(self.folder)!r} holds {counted(_count(parts), 'replication')} from "
            f"{before}. No change to the study was found, but with {now}, {found.symptom}."
        )
        if found.cause is Cause.CORRECTION and not self._is_finished:
            reading = (" ", Option("reps", self._finished_reps), " gives the stored figures.")
            raise InputError(
                f"{finding} Old and corrected results cannot be mixed. Use another folder, or finish the "
                "study with the release that began it. Nothing in this one was touched.",
                *(reading if self._finished_reps else ()),
            )
        warnings.warn(
            f"{finding} The stored replications are kept; use another folder to run them again.", stacklevel=2
        )

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint in {str(self.folder)!r} belongs to another study: {cause}. Undo the change, or "
            "use another folder. Nothing in this one was touched."
        )


def _fitting(parts: list[Part], reps: int) -> list[Part]:
    """Of parts in order, those that end within ``reps`` and overlap no earlier one."""
    found, reached = [], 0
    for part in parts:
        if reached <= part.span.start and part.span.stop <= reps:
            found.append(part)
            reached = part.span.stop
    return found


def _unbroken(parts: list[Part]) -> int:
    """How many replications parts in order hold before their first gap."""
    reached = 0
    for _, span, _ in parts:
        reached = span.stop if span.start == reached else reached
    return reached


def _count(parts: list[Part]) -> int:
    return sum(part.span.stop - part.span.start for part in parts)


def _require_same_on_every_host(spans: list[Span]) -> None:
    from jax.experimental import multihost_utils

    mark = np.frombuffer(digest(repr(spans).encode()).encode(), np.uint8)
    if (multihost_utils.process_allgather(mark) != mark).any():
        raise StorageError(
            "The hosts see different checkpoint files. Put the folder on a file system they share."
        )
