"""The result of a Monte Carlo study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.choices.validation import one_of, whole_number
from gmmjax.data.writing import PathLike
from gmmjax.engine.records import status_labels
from gmmjax.errors import InputError, Message, Option, Spelled, counted, unknown_name
from gmmjax.report.runs.study_table import study_table
from gmmjax.report.summary import Summary, Table
from gmmjax.study.experiment import FIELDS
from gmmjax.study.measures import results_of
from gmmjax.study.results import Results

_SHOWN = ("median_bias", "median", "rmse", "coverage", "median_width", "mean_size")
_MOST_PRINTED_ROWS = 60
_IN_PARENTHESES = "Monte Carlo standard errors in parentheses."
_ERRORS_ELSEWHERE = Message(
    Spelled("summary()", "--out FILE.csv"), " gives every figure with its Monte Carlo error."
)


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

    def table(
        self,
        measures: Any = None,
        *,
        columns: str = "measure",
        mc_se: bool = False,
        decimals: int | None = None,
    ) -> Summary:
        """A table of some measures, as text, HTML, LaTeX or CSV.

        Parameters
        ----------
        measures
            A name or a list of them; by default the main ones.
        columns
            What runs across the page: ``"measure"``; ``"procedure"``, as papers print it; or an axis of the
            grid.
        mc_se
            Put each figure's Monte Carlo error under it, in parentheses.
        decimals
            Decimal places, for every measure.
        """
        one_of("choice of columns", columns, ("measure", "procedure", *self.grid))
        if decimals is not None:
            whole_number(Option("decimals", bare=True), decimals, least=0)
        table = study_table(
            self.summary(), list(self.grid), self._measures(measures), columns, mc_se, decimals
        )
        return self._page(table, [_IN_PARENTHESES if mc_se else _ERRORS_ELSEWHERE])

    def plot(
        self,
        measure: str | None = None,
        *,
        x: str | None = None,
        path: PathLike | None = None,
        same_scale: bool = True,
        reference: float | None = None,
    ) -> Any:
        """Plot a measure along the axis ``x``, in Monte Carlo bands; other axes make panels.

        Parameters
        ----------
        measure, x
            By default the first of each.
        path
            Where to save the matplotlib figure, which is also returned.
        same_scale
            Give the panels one vertical scale. A measure in a parameter's own units gets one a parameter.
        reference
            The height of a dotted line. By default a coverage gets its nominal level, and a bias 0.
        """
        from gmmjax.report import plots

        measure = self._measures(measure)[0]
        rows = self.summary().loc[lambda frame: frame["measure"] == measure]
        axes = [name for name, values in self.grid.items() if values.nunique() > 1]
        if x is not None and x not in self.grid:
            raise unknown_name("axis of the grid", x, self.grid)
        x = x or next(iter(axes), "procedure")
        panels = [name for name in [*axes, "parameter"] if name != x and rows[name].nunique() > 1]
        is_share = measure.endswith("coverage") or measure == "inclusion"
        figure = plots.curves(
            rows,
            x=x,
            hue="procedure" if x != "procedure" and rows["procedure"].any() else None,
            panel=panels or None,
            ylabel=measure.replace("_", " "),
            reference=self._references(measure, rows["procedure"]) if reference is None else reference,
            same_scale=same_scale and (is_share or "parameter"),
        )
        return plots.save(figure, path)

    def save(self, path: PathLike, *, replications: bool = False) -> None:
        """Write the study, atomically; with ``replications``, the result of each replication too."""
        self._results.write(path, replications)

    @classmethod
    def load(cls, path: PathLike) -> "Study":
        """Read a study that :meth:`save` wrote."""
        return cls(Results.read(path))

    def __repr__(self) -> str:
        return str(self._brief())

    def _repr_html_(self) -> str:
        return self._brief().to_html()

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
        if not names:
            raise InputError("measures is empty. Name one, or leave it out for the main ones.")
        return names

    def _references(self, measure: str, procedures: pd.Series) -> dict[float, str]:
        """The heights that a good procedure attains, with their names in the legend."""
        if measure.endswith("coverage"):
            levels = procedures.map(self._results.levels).dropna().unique()
            return {level: f"nominal {100 * level:g}%" for level in sorted(levels)}
        return {0.0: ""} if measure in ("mean_bias", "median_bias") else {}

    def _brief(self) -> Summary:
        frame = study_table(
            self.summary(), list(self.grid), self._measures(None), "measure", False, None
        ).frame
        cut = f"The first {_MOST_PRINTED_ROWS} of {len(frame):,} rows are shown."
        notes = [cut * (len(frame) > _MOST_PRINTED_ROWS), _ERRORS_ELSEWHERE]
        return self._page(Table(frame[:_MOST_PRINTED_ROWS], index=False), notes)

    def _page(self, table: Table, notes: list[str]) -> Summary:
        figures = self._results.figures
        if failed := int(figures["value"][figures["measure"] == "failures"].sum()):
            notes.insert(-1, f"{counted(failed, 'fit')} failed, and count only in the measure 'failures'.")
        return Summary._of(
            "Monte Carlo study", {"Replications": self.reps, "Seed": self.seed}, [table], notes
        )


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
