"""What a finished study holds, and its stored form."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.data.writing import PathLike
from gmmjax.study import measures
from gmmjax.study.grid import GridPoint, label
from gmmjax.study.runner import Replications
from gmmjax.study.storage.archive import read_archive, write_archive


@dataclass(frozen=True)
class Results:
    """The frames number their grid points in a column ``point``."""

    reps: int
    seed: int
    #: Each grid point's labels.
    points: list[GridPoint]
    #: The results of the replications; empty if they were not kept.
    samples: Sequence[Replications] = ()
    #: Set where the frames cannot be worked out from ``samples``.
    stored_figures: pd.DataFrame | None = None
    stored_frequencies: pd.DataFrame | None = None
    #: The nominal level of each procedure's intervals, where it is known.
    levels: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        samples: Sequence[Replications],
        points: Sequence[GridPoint],
        reps: int,
        seed: int,
        own_measures: bool,
        levels: dict[str, float],
    ) -> "Results":
        labels = [{name: label(value) for name, value in point.items()} for point in points]
        if not own_measures:
            return cls(reps, seed, labels, samples, levels=levels)
        rows = [figure for sample in samples for figure in measures.own_figures(sample, reps)]
        return cls(reps, seed, labels, stored_figures=_frame(rows, measures.Estimated))

    @cached_property
    def figures(self) -> pd.DataFrame:
        if self.stored_figures is not None:
            return self.stored_figures
        return _frame(
            [row for sample in self.samples for row in measures.standard_figures(sample)], measures.Estimated
        )

    @cached_property
    def frequencies(self) -> pd.DataFrame:
        if self.stored_frequencies is not None:
            return self.stored_frequencies
        return _frame(
            [row for sample in self.samples for row in measures.frequencies(sample)], measures.Frequency
        )

    def write(self, path: PathLike, replications: bool) -> None:
        samples = self.samples if replications else ()
        frames = {"figures": self.figures, "frequencies": self.frequencies}
        header = {
            "reps": self.reps,
            "seed": self.seed,
            "points": self.points,
            "levels": self.levels,
            **{name: frame.iloc[:, :-2].to_dict("list") for name, frame in frames.items()},
            "samples": [sample._asdict() | {"columns": list(sample.columns)} for sample in samples],
        }
        arrays = [frame[["value", "mc_se"]].to_numpy(float) for frame in frames.values()]
        write_archive(
            path, "study", header, arrays + [v for sample in samples for v in sample.columns.values()]
        )

    @classmethod
    def read(cls, path: PathLike) -> "Results":
        header, arrays = read_archive(path, "study")
        remaining = iter(arrays)

        def frame(name: str, kind: Any) -> pd.DataFrame:
            keys = (map(label, header[name][column]) for column in kind._fields[:-2])
            return _frame(list(zip(*keys, *next(remaining).T, strict=True)), kind)

        figures, frequencies = frame("figures", measures.Estimated), frame("frequencies", measures.Frequency)
        samples = [
            Replications(
                tuple(sample["numbers"]),
                tuple(sample["params"]),
                tuple(sample["moments"]),
                {(procedure, field): next(remaining) for procedure, field in sample["columns"]},
            )
            for sample in header["samples"]
        ]
        points = [{name: label(value) for name, value in point.items()} for point in header["points"]]
        levels = header.get("levels", {})
        return cls(header["reps"], header["seed"], points, samples, figures, frequencies, levels)


def _frame(rows: Sequence[tuple], kind: Any) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=kind._fields).astype(
        {"point": np.int64, "value": float, "mc_se": float}
    )
    return frame.sort_values("point", kind="stable", ignore_index=True)
