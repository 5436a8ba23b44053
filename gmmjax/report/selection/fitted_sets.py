"""The fits of all candidate sets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gmmjax.choices.method import Method
from gmmjax.engine.records import SetFit, Status, take_sets
from gmmjax.models.base import Model
from gmmjax.report.selection.set_frames import failure_counts, failure_note, frame_of
from gmmjax.report.selection.verdicts import perfect_fit_note
from gmmjax.report.summary import Result, Summary, Table

_SHOWN = 5


@dataclass(frozen=True, repr=False, eq=False)
class FittedSets(Result):
    """What :func:`fit_sets` returns. Sets come by size, then in the model's order; or as listed."""

    _model: Model
    _method: Method
    _fits: SetFit

    @property
    def n_sets(self) -> int:
        return len(self._fits.size)

    @property
    def nobs(self) -> int:
        return self._model.nobs

    @property
    def failures(self) -> dict[str, int]:
        """How many sets failed, by status."""
        return failure_counts(np.bincount(self._fits.status, minlength=len(Status)))

    @property
    def included(self) -> pd.DataFrame:
        """Which moments each set holds: a row for each set, and a column for each moment."""
        return pd.DataFrame(self._fits.included.T, columns=list(self._model._names.moments), copy=True)

    def to_frame(self) -> pd.DataFrame:
        """A row for each set: ``moments``, ``size``, each estimate and its ``_se``, J, and ``status``."""
        return self._frame(self._fits)

    def summary(self) -> Summary:
        """The counts, the range of the estimates, and the largest sets."""
        fits, names = self._fits, self._model._names
        worked = fits.status == Status.OK
        tables = []
        if worked.any():
            quantiles = np.quantile(fits.params[:, worked], [0, 0.25, 0.5, 0.75, 1], axis=1).T
            spread = pd.DataFrame(
                quantiles, index=list(names.params), columns=["least", "25%", "median", "75%", "most"]
            )
            tables.append(Table(spread, "Estimates over the sets"))
        largest = take_sets(fits, np.argsort(-fits.size, kind="stable")[:_SHOWN])
        shown = self._frame(largest)
        shown["moments"] = [names.in_brief(members) or members for members in shown["moments"]]
        tables.append(Table(shown, "The largest sets", index=False))
        facts = {
            "Estimator": self._method.estimator.label,
            **self._model._setting(self._method.cov),
            "Sets": self.n_sets,
        }
        return Summary._of(
            "Fits of all candidate sets",
            facts,
            tables,
            [
                *self._model._notes(self._method.cov),
                perfect_fit_note(self._model, self._method),
                failure_note(self.failures),
            ],
        )

    def _frame(self, fits: SetFit) -> pd.DataFrame:
        return frame_of(fits, self._model._names, self._model._small_sample(self._method)[0])
