"""What a paper's module provides, and how it runs its studies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

import gmmjax as gj


@dataclass(frozen=True)
class Run:
    """The user's options. ``reps`` is ``None`` for the paper's own count."""

    reps: int | None = None
    seed: int = 0
    checkpoint: Any = None
    compute: Any = None
    progress: bool | None = None
    _studies: dict[str, "gj.Study"] = field(default_factory=dict, compare=False)

    def simulate(
        self, name: str, draw: Any, procedures: Any, *, paper_reps: int, **options: Any
    ) -> "gj.Study":
        """One study, run once. ``name`` is its folder in the checkpoint, so no other study may share it."""
        if name not in self._studies:
            self._studies[name] = gj.simulate(
                draw,
                procedures,
                reps=paper_reps if self.reps is None else self.reps,
                seed=self.seed,
                checkpoint=None if self.checkpoint is None else Path(self.checkpoint) / name,
                compute=self.compute,
                progress=self.progress,
                **options,
            )
        return self._studies[name]


@dataclass(frozen=True)
class Figure:
    """One of a paper's plots."""

    title: str
    #: Gives a row for each point, with the columns named below, ``value`` and ``mc_se``.
    curves: Callable[[Run], pd.DataFrame]
    x: str
    ylabel: str
    hue: str | None = None
    panel: tuple[str, ...] = ()
    #: The height of a dotted line, such as the nominal coverage.
    reference: float | None = None
    #: The label of the x axis, where the column's name will not do.
    xlabel: str | None = None


@dataclass(frozen=True)
class Paper:
    """A paper's tables and figures. Its printed cells stand in ``published/<name>.csv``."""

    citation: str
    #: Takes the key columns of the wanted cells, and returns a frame with the same index and the columns
    #: ``value``, ``mc_se``, ``paper_reps``, ``unit`` (the printed rounding unit) and ``share_of`` (1 for a
    #: share, 100 for a percentage, else 0). An optional column ``note`` explains a known difference.
    cells: Callable[[pd.DataFrame, Run], pd.DataFrame]
    figures: Mapping[str, Figure] = field(default_factory=dict)
    #: The number of the paper's only table, if its cells have no column ``table``.
    only_table: str | None = None
