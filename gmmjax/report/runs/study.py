"""The result of a Monte Carlo study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.data.writing import PathLike
from gmmjax.engine.records import status_labels
from gmmjax.errors import InputError, Message, Spelled, counted, unknown_name
from gmmjax.report.summary import Summary, Table
from gmmjax.study.experiment import FIELDS
from gmmjax.study.measures import results_of
from gmmjax.study.results import Results

_SHOWN = ("median_bias", "median", "rmse", "coverage", "median_width", "mean_size")
_MOST_PRINTED_ROWS = 60


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What :func:`simulate` returns. Each frame starts with a column for each axis of the grid."""

    _results: Results

    @property
    def reps(self) -> int:
        """The number of replications at each grid point."""
        return self._results.reps

    @property
    def seed(self) -> int:
        return self._results.seed

    @property
    def grid(self) -> pd.DataFrame:
        """A row for each grid point."""
        return pd.DataFrame(self._results.points)

    def summary(self) -> pd.DataFrame:
        """A row for each figure: ``procedure``, ``measure``, ``parameter``, ``value`` and its ``mc_se``.

        The measures are ``mean_bias``, ``median_bias``, ``rmse``, ``iqr``, ``coverage``, ``median_width`` and
        the count of ``failures``. A selecting procedure adds ``mean_size``, and ``inclusion`` for each
        moment, which ``parameter`` then names. Failed replications are left out of every other figure.
        """
        return self._labelled(self._results.figures)

    def to_frame(self) -> pd.DataFrame:
        """The same frame as :meth:`summary`."""
        return self.summary()

    def frequencies(self) -> pd.DataFrame:
        """How often each set was chosen: ``procedure``, ``selected`` (a tuple), ``value`` and ``mc_se``."""
        return self._labelled(self._results.frequencies)

    def replications(self) -> pd.DataFrame:
        """A row for each replication, procedure and parameter: its status, estimate, set and measures."""
        if not self._results.samples:
            raise InputError(
                "This study holds no per-replication results. Save it with replications=True, and run it "
                "without a measures function."
            )
        frames = [
            _replication_rows(fields, sample.params, sample.moments).assign(point=number, procedure=procedure)
            for sample in self._results.samples
            for number, procedure, fields in results_of(sample)
        ]
        frame = pd.concat(frames).sort_values("point", kind="stable", ignore_index=True)
        return self._labelled(frame[["point", "procedure", *frame.columns.drop(["point", "procedure"])]])

    def table(self, measures: Any = None) -> Summary:
        """Some measures side by side, as text, HTML, LaTeX or CSV; by default the main ones."""
        return self._table(measures, None)

    def plot(self, measure: str | None = None, *, x: str | None = None, path: PathLike | None = None) -> Any:
        """Plot a measure, with Monte Carlo bands, along the axis ``x``; other axes make panels.

        Returns a matplotlib figure, and saves it if ``path`` is given.
        """
        from gmmjax.report import plots

        measure = self._measures(measure)[0]
        rows = self.summary().loc[lambda frame: frame["measure"] == measure]
        axes = [name for name, values in self.grid.items() if values.nunique() > 1]
        if x is not None and x not in self.grid:
            raise unknown_name("axis of the grid", x, self.grid)
        x = x or next(iter(axes), "procedure")
        panels = [name for name in [*axes, "parameter"] if name != x and rows[name].nunique() > 1]
        hue = "procedure" if x != "procedure" and rows["procedure"].any() else None
        figure = plots.curves(rows, x=x, hue=hue, panel=panels or None, ylabel=measure.replace("_", " "))
        return plots.save(figure, path)

    def save(self, path: PathLike, *, replications: bool = False) -> None:
        """Write the study, atomically; with ``replications``, the result of each replication too."""
        self._results.write(path, replications)

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """Read a study that :meth:`save` wrote."""
        return cls(Results.read(path))

    def __repr__(self) -> str:
        return str(self._table(None, _MOST_PRINTED_ROWS))

    def _repr_html_(self) -> str:
        return self._table(None, _MOST_PRINTED_ROWS).to_html()

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        grid = self.grid.iloc[frame["point"]].reset_index(drop=True)
        return pd.concat([grid, frame.drop(columns="point")], axis=1)

    def _measures(self, wanted: Any) -> list[str]:
        known = list(self._results.figures["measure"].unique())
        if wanted is None:
            return [name for name in _SHOWN if name in known] or known[:-1]
        names = [wanted] if isinstance(wanted, str) else list(wanted)
        for name in set(names) - set(known):
            raise unknown_name("measure", name, known)
        return names

    def _table(self, measures: Any, most_rows: int | None) -> Summary:
        figures, names = self._results.figures, self._measures(measures)
        rows = figures[figures["measure"].isin(names)]
        several = rows.groupby("measure")["parameter"].transform("nunique") > 1
        heading = rows["measure"].where(~several, rows["measure"] + " " + rows["parameter"])
        order = sorted(
            heading.unique(), key=lambda text: names.index(rows["measure"][heading == text].iloc[0])
        )
        keys = rows[["point", "procedure"]].drop_duplicates()
        wide = rows.assign(heading=heading).pivot(
            index=["point", "procedure"], columns="heading", values="value"
        )
        wide = self._labelled(wide.loc[pd.MultiIndex.from_frame(keys), order].reset_index())
        wide = wide.drop(columns=[] if wide["procedure"].any() else "procedure").rename_axis(columns=None)
        notes: list[str] = [
            Message(Spelled("summary()", "--out FILE.csv"), " gives every figure with its Monte Carlo error.")
        ]
        if failed := int(figures["value"][figures["measure"] == "failures"].sum()):
            notes.insert(0, f"{counted(failed, 'fit')} failed, and count only in the measure 'failures'.")
        if most_rows and len(wide) > most_rows:
            notes.insert(0, f"The first {most_rows} of {len(wide):,} rows are shown.")
        facts = {"Replications": self.reps, "Seed": self.seed}
        return Summary._of("Monte Carlo study", facts, [Table(wide[:most_rows], index=False)], notes)


def _replication_rows(
    fields: dict[str, np.ndarray], params: tuple[str, ...], moments: tuple[str, ...]
) -> pd.DataFrame:
    reps, p = fields["estimate"].shape
    status = np.repeat(fields["status"], p)
    frame = pd.DataFrame({"replication": np.repeat(np.arange(reps), p), "parameter": np.tile(params, reps)})
    frame["status"] = status_labels(status)
    for name in ["estimate", "std_error", *(name for name in fields if name not in FIELDS)]:
        if name in fields:
            values = np.broadcast_to(fields[name].reshape(reps, -1), (reps, p)).ravel()
            frame[name] = np.where(status == 0, values, np.nan)
    if "included" in fields:
        masks, index = np.unique(fields["included"], axis=0, return_inverse=True)
        sets = pd.Series([tuple(moments[i] for i in np.flatnonzero(mask)) for mask in masks] + [()])
        frame["selected"] = sets.to_numpy()[np.where(status == 0, np.repeat(index.ravel(), p), -1)]
    return frame
