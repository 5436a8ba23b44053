"""A folder of finished parts of one study. Each file stands alone and says which study it belongs to."""

import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gmmjax.data.writing import PathLike, check_writable
from gmmjax.engine.identity import describe, digest
from gmmjax.errors import InputError, StorageError, quoted
from gmmjax.study.archive import DamagedFile, read_archive, write_archive
from gmmjax.study.experiment import Columns, Experiment
from gmmjax.study.grid import Point, label
from gmmjax.study.kernel import Span
from gmmjax.study.preparation import Prepared

_PATTERN = "part-*.npz"
_PARTS_OF_DESIGN = {"draw": "the design (draw)", "truth": "the truth"}


class Checkpoint:
    """Reads the folder once, refusing it if it holds another study."""

    def __init__(self, folder: PathLike, experiment: Experiment, points: Sequence[Point], seed: int) -> None:
        self.folder = Path(folder).expanduser()
        grid = [sorted((name, label(value)) for name, value in point.items()) for point in points]
        self._study = {
            "seed": seed,
            "precision": experiment.precision,
            "grid": digest(repr(grid).encode()),
            "draw": describe(experiment.draw),
            "truth": describe(experiment.truth),
            "measures": describe(experiment.measures),
            "procedures": {name: describe(procedure) for name, procedure in experiment.procedures.items()},
            "python": list(sys.version_info[:2]),
        }
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"Cannot make the checkpoint folder {str(folder)!r}: {error.strerror}."
            ) from error
        check_writable(self.folder / "part.npz")
        self._files = [file for path in sorted(self.folder.glob(_PATTERN)) if (file := self._read(path))]

    def parts(self, group: Prepared, reps: int) -> tuple[dict[Span, Columns], bool]:
        """The group's stored parts that fit in ``reps``, and whether they are surely this design's."""
        found: dict[Span, Columns] = {}
        certain, reached = True, 0
        mine = [file for file in self._files if file[0]["points"] == _points_digest(group)]
        self._files = [file for file in self._files if file[0]["points"] != _points_digest(group)]
        for header, columns in sorted(mine, key=lambda file: (file[0]["start"], -file[0]["stop"])):
            certain &= self._is_certain(header, group)
            if reached <= header["start"] and header["stop"] <= reps:
                found[Span(header["start"], header["stop"])], reached = columns, header["stop"]
        if jax.process_count() > 1:
            _require_same_on_every_host(sorted(found))
        return found, certain

    def confirm(self, stored: Columns, again: Columns) -> None:
        """Refuse the folder unless a stored part comes out the same when it is run again."""
        same = stored.keys() <= again.keys() and all(
            values.shape == again[name].shape
            # An optimiser may end elsewhere on other hardware, so a few replications may differ.
            and np.isclose(values, again[name], rtol=1e-5, atol=1e-8, equal_nan=True).mean() >= 0.98
            for name, values in stored.items()
        )
        if not same:
            raise self._refusal("the design (draw) has changed: its replications come out differently now")

    def write(self, group: Prepared, part: Span, columns: Columns) -> None:
        if jax.process_index():
            return
        header = self._study | {"trace": group.kernel.traced_design, "points": _points_digest(group)}
        header |= {"start": part.start, "stop": part.stop, "columns": list(columns)}
        path = self.folder / f"part-{group.numbers[0]}-{part.start}-{part.stop}.npz"
        try:
            write_archive(path, "checkpoint", header, list(columns.values()))
        except StorageError as error:
            raise StorageError(f"{error} {self.advice}") from error

    @property
    def advice(self) -> str:
        return f"The finished work is in {str(self.folder)!r}; run the same study again to resume."

    def _read(self, path: Path) -> tuple[dict[str, Any], Columns] | None:
        try:
            header, arrays = read_archive(path, "checkpoint")
        except DamagedFile as error:
            warnings.warn(f"{error} Its replications will be run again.", stacklevel=2)
            return None
        for name in ("seed", "precision"):
            if header[name] != self._study[name]:
                raise self._refusal(f"the {name} was {header[name]} and is now {self._study[name]}")
        if header["grid"] != self._study["grid"]:
            raise self._refusal("the grid has changed")
        if self._differs(header, header["measures"], self._study["measures"]):
            raise self._refusal("the measures function has changed")
        before, now = header["procedures"], self._study["procedures"]
        if changed := [
            name for name in before | now if self._differs(header, before.get(name), now.get(name))
        ]:  # type: ignore[attr-defined]
            raise self._refusal(f"the procedure {quoted(changed)} was changed, added or removed")
        return header, dict(zip(map(tuple, header["columns"]), arrays, strict=True))

    def _is_certain(self, header: dict[str, Any], group: Prepared) -> bool:
        """An edit that leaves the trace alone does no harm; a new trace may be a library's doing."""
        if header["trace"] != group.kernel.traced_design:
            for name, words in _PARTS_OF_DESIGN.items():
                if self._differs(header, header[name], self._study[name]):
                    raise self._refusal(f"{words} has changed")
        return (header["trace"], header["python"]) == (group.kernel.traced_design, self._study["python"])

    def _differs(self, header: dict[str, Any], before: Any, now: Any) -> bool:
        if header["python"] != self._study["python"]:
            # The digest of a function's code changes with Python's version.
            before, now = (re.sub(r":[0-9a-f]{16}", "", str(text)) for text in (before, now))
        return before != now

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint in {str(self.folder)!r} belongs to another study: {cause}. Undo the change, or "
            "use another folder. Nothing in this one was touched."
        )


def _points_digest(group: Prepared) -> str:
    return digest(repr(group.numbers).encode())


def _require_same_on_every_host(spans: list[Span]) -> None:
    from jax.experimental import multihost_utils

    mark = np.frombuffer(digest(repr(spans).encode()).encode(), np.uint8)
    if (multihost_utils.process_allgather(mark) != mark).any():
        raise StorageError(
            "The hosts see different checkpoint files. Put the folder on a file system they share."
        )
