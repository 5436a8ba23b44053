"""The result of a selection."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.choices.validation import one_of
from gmmjax.criteria.base import Criterion
from gmmjax.criteria.focus.worst_case import WorstCase
from gmmjax.data.writing import PathLike
from gmmjax.engine.records import Status
from gmmjax.errors import EstimationError, InputError, Option
from gmmjax.inference.confidence_set import ConfidenceSet
from gmmjax.models.base import Model, Names
from gmmjax.report.fit.lookup import fit_of
from gmmjax.report.fit.result import Fit
from gmmjax.report.selection.assessment import Assessment
from gmmjax.report.selection.brief import Brief
from gmmjax.report.selection.one_screen import FEWEST_MOMENTS, MOST_SETS, ranking_table, shorter_forms
from gmmjax.report.selection.proof import Proof, count_of, size_note
from gmmjax.report.selection.ranking import failures_of, ranked
from gmmjax.report.selection.sensitivity import Sensitivity, bias_aware_set, bias_aware_table
from gmmjax.report.selection.set_frames import failure_note
from gmmjax.report.selection.verdicts import (
    IGNORES_SELECTION,
    PERFECT_FIT,
    require_focus,
    spoiled_by_dropped,
    verdicts,
)
from gmmjax.report.summary import Result, Summary, Table
from gmmjax.search.request import Request, room_in
from gmmjax.search.stages import Searched

#: A summary of many moments leaves out the controls' estimates if there are more than this.
_MOST_CONTROLS = 4
_ROOM_IN_TABLE = 60
_PLOTS = ("sets", "instruments", "sensitivity")


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Result):
    """What :func:`select` returns.

    Attributes
    ----------
    selected
        The chosen moments, in the model's order and without controls.
    model
        The name of the chosen model, if there were several. The ranking then has ``model`` and ``df`` too.
    score
        Their score; lower is better. For downward and upward testing it is J.
    proven
        Whether the search has shown that no candidate set is better.
    bound
        No set scores below this; ``-inf`` if nothing is known.
    search
        The search that ran: ``"exhaustive"``, ``"pruned"`` or ``"local"``.
    fit
        Their :class:`Fit`.
    ranking
        The best sets, best first: ``moments``, ``size``, ``score``, each estimate and its ``_se``, and J.
        FMSC adds ``squared_bias`` and ``variance``, and ``WorstCase`` adds ``worst_bias`` and ``variance``.
        If a set that the search passed over might belong above some row, a column ``proven`` says which
        rows are sure.
    n_sets
        The number of candidate sets.
    failures, failures_complete
        How many of them failed, by status; and whether that counts them all, or only the search's finalists.
    notes
        The warnings that the summary prints.
    """

    selected: tuple[str, ...]
    score: float
    proven: bool
    bound: float
    search: str
    fit: Fit
    ranking: pd.DataFrame
    n_sets: int
    failures: dict[str, int]
    failures_complete: bool
    notes: tuple[str, ...]
    #: The model of all the candidates. The fit's own has those left out among its controls, if they are kept.
    _model: Model
    _assessment: Assessment
    _criterion: Criterion
    _request: Request
    _by_size: pd.DataFrame
    #: Gives the best set of every size, where the search could have enumerated them and did not.
    _in_full: Callable[[], Searched] | None
    #: What the summary has simulated, by level.
    _intervals: dict[float, tuple[list[Table], str]] = field(default_factory=dict)
    model: str | None = None
    #: The labels of each of several models.
    _rivals: dict[str, Names] = field(default_factory=dict)

    @classmethod
    def _of(
        cls,
        model: Model,
        criterion: Criterion,
        request: Request,
        found: Searched,
        top: int,
        in_full: Callable[[], Searched] | None = None,
    ) -> "Selection":
        choice, names = found.judged.choice, model._names
        method = replace(request.method, keep_controls=False)
        failures, complete = failures_of(found.stages[0])
        for stage in found.stages:
            require_focus(stage)
            if stage.judged.choice.fit.status != Status.OK:
                # The stable fit of that set usually fails too, and can name the cause.
                model._estimates(np.asarray(stage.judged.choice.fit.included), method)
                raise EstimationError(f"No set could be selected. {failure_note(failures, complete)}")
        ranking, by_size = ranked(found, model, model._small_sample(method)[0], top)
        proof = Proof.of(found)
        fit = fit_of(model, np.asarray(choice.fit.included), method, notes=(IGNORES_SELECTION,))
        assessment = Assessment.of(model, request.space, criterion, fit)
        notes = (
            proof.note(float(choice.score)),
            *model._notes(method.cov),
            PERFECT_FIT * fit._estimates.perfect_fit,
            failure_note(failures, complete),
            size_note(request.space, int(choice.fit.size), room_in(model)),
            *verdicts(criterion, found, names),
            spoiled_by_dropped(model, criterion, request, found),
            *assessment.warnings,
            IGNORES_SELECTION,
        )
        return cls(
            selected=names.of_mask(choice.fit.included),
            score=float(choice.score),
            proven=proof.proven,
            bound=proof.bound,
            search=proof.search,
            fit=fit,
            ranking=ranking,
            n_sets=request.space.n_sets,
            failures=failures,
            failures_complete=complete,
            notes=tuple(filter(None, notes)),
            _model=model,
            _assessment=assessment,
            _criterion=criterion,
            _request=request,
            _by_size=by_size,
            _in_full=in_full if found.finalists.abridged else None,
        )

    @property
    def specification(self) -> dict[str, object] | None:
        """For a panel, the arguments of :class:`DynamicPanel` that give the selected set; else ``None``."""
        return getattr(self.fit, "specification", None)

    @property
    def best_by_size(self) -> pd.DataFrame:
        """The ranking's columns, for the best set of each size. Asking may start a longer search."""
        return self._by_size if self._in_full is None else self._by_size_in_full

    @cached_property
    def _by_size_in_full(self) -> pd.DataFrame:
        assert self._in_full is not None
        model = self._model
        return ranked(self._in_full(), model, model._small_sample(self.fit._method)[0], 1)[1]

    @property
    def _proof(self) -> str:
        return f"{'yes' if self.proven else 'no'} ({self.search} search)"

    @property
    def _every_note(self) -> list[str]:
        """Those of the selection and of its fit, each once."""
        return list(dict.fromkeys([*self.notes, *self._assessment.notes_of_fit]))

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

        model, estimate = self._model, self.fit.params.to_numpy()
        return simulated_table(
            model, self._request, estimate, interval, target=target, level=level, seed=seed
        )

    def bias_aware_interval(self, level: float = 0.95) -> ConfidenceSet:
        """After :class:`WorstCase`: an interval for its target that allows for the bias and for the choice.

        In large samples it covers with probability ``level`` or more, for any violations within the bounds.
        """
        return bias_aware_set(self.fit, self._request, self.ranking, level)

    def sensitivity(self, level: float = 0.95) -> Sensitivity:
        """After :class:`WorstCase`: the choice and its interval as all the bounds are scaled up or down."""
        return Sensitivity._of(self.fit, self._request, level)

    def summary(self, level: float = 0.95) -> Summary:
        """The chosen set, its estimates, strength and J, the best sets, and any warnings.

        After FMSC it also shows the target's ordinary interval and its two-step :meth:`simulated_interval`;
        after ``WorstCase``, its :meth:`bias_aware_interval`. With 30 candidates or more, the text is
        shortened to fit 40 lines, unless ``top`` is above 10. It keeps every warning.
        """
        fit, method, names = self.fit, self._request.method, self._model._names
        brief, estimates = (
            Brief.of(names),
            replace(fit._table(level), title="Estimates on the selected set"),
        )
        if brief.is_needed and len(names.controls) > _MOST_CONTROLS:
            title = f"{estimates.title}, without its {len(names.controls):,} controls"
            estimates = Table(estimates.frame.drop(list(names.controls)), title)
        facts = {
            "Model": self.model,
            "Selected": brief.of_set(self.selected),
            "Specification": self.specification and repr(self.specification),
            "Score": f"{self.score:.8g}",
            "Proven best": self._proof,
            "Estimator": method.estimator.label,
            **self._model._setting(method.cov),
            "Sets searched" if self.search == "exhaustive" else "Candidate sets": count_of(self.n_sets),
            **self._assessment.facts,
        }
        intervals, note = self._target_intervals(level)
        tables, direct = [estimates, *intervals], fit._direct_tables(level)
        ranking = self.ranking.drop(columns=["cragg_donald", "j_stat"], errors="ignore")
        if self._rivals:
            pairs = zip(ranking["model"], ranking["moments"], strict=True)
            sets = [Brief.of(self._rivals[name]).of_set(members, _ROOM_IN_TABLE) for name, members in pairs]
            shown = ranking.assign(moments=sets)
        else:
            shown = brief.as_changes(ranking, self.selected)
        return Summary._of(
            f"Selection by {self._criterion.label}",
            facts,
            [*tables, *direct, ranking_table(shown)],
            list(dict.fromkeys([*self._every_note, note])),
            shorter_forms(brief, self.selected, facts, tables, direct, ranking) if self._may_shorten else (),
        )

    @property
    def _may_shorten(self) -> bool:
        names = self._model._names
        lists_moments = not (self._rivals or names.in_brief(self.selected))
        return lists_moments and len(names.moments) >= FEWEST_MOMENTS and len(self.ranking) <= MOST_SETS

    def _target_intervals(self, level: float) -> tuple[list[Table], str]:
        """What a summary adds for a criterion that has a target, and a note on it."""
        if isinstance(self._criterion, WorstCase):
            return bias_aware_table(self.fit, self._request, self.ranking, level)
        if self._criterion._question != "focus":
            return [], ""
        from gmmjax.report.selection.target_intervals import target_intervals

        if level not in self._intervals:
            self._intervals[level] = target_intervals(self.fit, self._request, level)
        return self._intervals[level]

    def to_frame(self) -> pd.DataFrame:
        """The ranking."""
        return self.ranking.copy()

    def plot(
        self,
        path: PathLike | None = None,
        *,
        parameter: str | None = None,
        kind: str | None = None,
    ) -> Any:
        """Draw the selection, with 95% intervals. Returns a matplotlib figure, and saves it at any ``path``.

        Parameters
        ----------
        parameter
            The one whose estimates are drawn; the first by default.
        kind
            ``"sets"``: the best score of each size, and the best sets' estimates and moments.
            ``"instruments"``: each instrument's own estimate, with the chosen ones marked.
            ``"sensitivity"``: the plot of :meth:`sensitivity`, which is the default after ``WorstCase``
            unless ``parameter`` is given.
        """
        from gmmjax.report import plots
        from gmmjax.report.selection.figures import best_sets, each_instrument

        if kind is None:
            kind = "sensitivity" if isinstance(self._criterion, WorstCase) and parameter is None else "sets"
        one_of("kind", kind, _PLOTS)
        if kind == "sensitivity":
            if parameter is not None:
                raise InputError(
                    "This plot shows the criterion's target. Leave out ", Option("parameter", parameter), "."
                )
            return self.sensitivity().plot(path)
        if kind == "instruments":
            figure = each_instrument(self._model, self._request.method, self.fit, parameter, self.proven)
            return plots.save(figure, path)
        names, label = self._model._names, self._criterion.label
        ranking = self.ranking[self.ranking["model"] == self.model] if self._rivals else self.ranking
        figure = best_sets(ranking, self.best_by_size, names, self.fit, label, parameter, self.proven)
        return plots.save(figure, path)
