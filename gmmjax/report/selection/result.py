"""The result of a selection."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.criteria.base import Criterion
from gmmjax.data.writing import PathLike
from gmmjax.engine.records import Status, map_sets, take_sets
from gmmjax.errors import EstimationError
from gmmjax.models.base import Model
from gmmjax.report.fit.result import Fit
from gmmjax.report.selection.set_frames import failure_counts, failure_note, frame_of
from gmmjax.report.selection.verdicts import IGNORES_SELECTION, require_focus, verdicts
from gmmjax.report.summary import Result, Summary, Table
from gmmjax.search.request import Request
from gmmjax.search.stages import Searched


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Result):
    """What :func:`select` returns.

    Attributes
    ----------
    selected
        The chosen moments, in the model's order and without controls.
    score
        Their score; lower is better. For downward and upward testing it is J.
    fit
        Their :class:`Fit`.
    ranking
        The best sets, best first: ``moments``, ``size``, ``score``, each estimate and its ``_se``, and J.
        FMSC adds ``squared_bias`` and ``variance``.
    best_by_size
        The same columns, for the best set of each size.
    n_sets
        The number of candidate sets.
    failures
        How many of them failed, by status.
    notes
        The warnings that the summary prints.
    """

    selected: tuple[str, ...]
    score: float
    fit: Fit
    ranking: pd.DataFrame
    best_by_size: pd.DataFrame
    n_sets: int
    failures: dict[str, int]
    notes: tuple[str, ...]
    _criterion: Criterion
    _request: Request
    #: What the summary has simulated, by level.
    _intervals: dict[float, tuple[list[Table], str]] = field(default_factory=dict)

    @classmethod
    def _of(
        cls, model: Model, criterion: Criterion, request: Request, found: Searched, top: int
    ) -> "Selection":
        choice, names = found.judged.choice, model._names
        method = replace(request.method, keep_controls=False)
        failures = failure_counts(found.stages[0].finalists.failures)
        for stage in found.stages:
            require_focus(stage)
            if stage.judged.choice.fit.status != Status.OK:
                # The stable fit of that set usually fails too, and can name the cause.
                model._estimates(np.asarray(stage.judged.choice.fit.included), method)
                raise EstimationError(f"No set could be selected. {failure_note(failures)}")
        ranked = _ranked(found, model, model._small_sample(method)[0])
        notes = (
            *model._notes(method.cov),
            failure_note(failures),
            *verdicts(criterion, found, names),
            IGNORES_SELECTION,
        )
        return cls(
            selected=names.of_mask(choice.fit.included),
            score=float(choice.score),
            fit=Fit._of(model, np.asarray(choice.fit.included), method, notes=(IGNORES_SELECTION,)),
            ranking=ranked[:top],
            best_by_size=ranked.drop_duplicates("size").sort_values("size", ignore_index=True),
            n_sets=request.space.n_sets,
            failures=failures,
            notes=tuple(filter(None, notes)),
            _criterion=criterion,
            _request=request,
        )

    def simulated_interval(
        self, interval: Any = "two_step", *, target: Any = None, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """Intervals that allow for the selection: ``estimate``, ``lower`` and ``upper`` by target.

        Parameters
        ----------
        interval
            ``"two_step"``, ``"one_step"``, ``"no_bias"`` or a :class:`SimulatedInterval`, which says what
            they assume and which criteria they serve.
        target
            A parameter's name, a JAX function of the parameters, or a list of them. By default it is FMSC's
            target, or else every parameter but the controls.
        level, seed
            The coverage, and the seed of the draws.
        """
        from gmmjax.inference.post_selection.table import simulated_table

        model, estimate = self.fit._model, self.fit.params.to_numpy()
        return simulated_table(
            model, self._request, estimate, interval, target=target, level=level, seed=seed
        )

    def summary(self, level: float = 0.95) -> Summary:
        """The chosen set, its estimates, the best sets, and any warnings.

        After FMSC it also shows the target's ordinary interval and its two-step :meth:`simulated_interval`.
        """
        fit, method = self.fit, self._request.method
        facts = {
            "Selected": self.selected,
            "Score": f"{self.score:.8g}",
            "Estimator": method.estimator.label,
            **fit._model._setting(method.cov),
            "Sets searched": self.n_sets,
        }
        shown = self.ranking.drop(columns=["cragg_donald", "j_stat"], errors="ignore")
        tables = [
            replace(fit._table(level), title="Estimates on the selected set"),
            Table(shown.set_axis(shown.index + 1), "The best sets"),
        ]
        notes = dict.fromkeys([*self.notes, *fit.notes])
        if self._criterion._question == "focus":
            from gmmjax.report.selection.target_intervals import target_intervals

            if level not in self._intervals:
                self._intervals[level] = target_intervals(fit, self._request, level)
            intervals, note = self._intervals[level]
            tables[1:1], notes[note] = intervals, None
        return Summary._of(f"Selection by {self._criterion.label}", facts, tables, list(notes))

    def to_frame(self) -> pd.DataFrame:
        """The ranking."""
        return self.ranking.copy()

    def plot(self, path: PathLike | None = None, *, parameter: str | None = None) -> Any:
        """Plot the best score of each size, and the best sets' estimates over a grid of their moments.

        ``parameter`` is the first by default. Returns a matplotlib figure, and saves it if ``path`` is given.
        """
        from gmmjax.report import plots
        from gmmjax.report.selection.figures import best_sets

        names, label = self.fit._model._names, self._criterion.label
        figure = best_sets(self.ranking, self.best_by_size, names, label, parameter)
        return plots.save(figure, path)


def _ranked(found: Searched, model: Model, scale: float) -> pd.DataFrame:
    """The winner, then the other usable finalists from best to worst."""
    fits, judged, winner = found.finalists.fits, found.judged, found.judged.choice.fit
    is_winner = (fits.included == winner.included[:, None]).all(0)
    order = np.lexsort((fits.size, judged.order, ~judged.eligible, ~is_winner))
    order = order[np.isfinite(judged.order[order])]
    extra = {"score": judged.scores[order]} | {name: values[order] for name, values in judged.columns.items()}
    frame = frame_of(take_sets(fits, order), model._names, scale, extra)
    if not is_winner[order].any():
        # A failed pretest keeps the full set, which need not be among the finalists.
        alone = map_sets(lambda values: values[..., None], winner)
        first = frame_of(alone, model._names, scale, {"score": judged.choice.score[None]})
        frame = pd.concat([first, frame], ignore_index=True)[frame.columns]
    return frame.drop(columns="status")
