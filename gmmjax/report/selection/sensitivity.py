"""What follows a selection by ``WorstCase``: its interval, and how that moves as the bounds are scaled."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gmmjax.choices.validation import probability
from gmmjax.criteria.focus.target import Target
from gmmjax.criteria.focus.worst_case import MOST_ENUMERATED, WorstCase
from gmmjax.data.writing import PathLike
from gmmjax.engine.arrays import in_float64
from gmmjax.errors import EstimationError, InputError, Message, Spelled
from gmmjax.inference.confidence_set import ConfidenceSet
from gmmjax.inference.post_selection.bias_aware import as_worst_case, half_length, uses_own_variance, widened
from gmmjax.inference.post_selection.sensitivity import candidates, envelope
from gmmjax.report.fit.result import Fit
from gmmjax.report.summary import Result, Summary, Table
from gmmjax.search.request import Request

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTTED_SCALES = 200


class BoundedEstimate(NamedTuple):
    """One set's estimate of the target, with its worst-case bias at the bounds as given."""

    moments: tuple[str, ...]
    estimate: float
    bias: float
    std_error: float
    #: The interval's coverage, and the critical value of the set's ordinary interval at that level.
    level: float
    critical: float

    @classmethod
    def of(cls, fit: Fit, criterion: WorstCase, bias: float, variance: float, level: float) -> Self:
        own = _ordinary(fit, criterion, level)
        variance *= fit._model._small_sample(fit._method)[0]
        std_error = own["std_error"] if uses_own_variance(fit._method) else math.sqrt(variance)
        # Any parameter gives the critical value, and the target may be flat at this set's estimate.
        last = fit.to_frame(level).iloc[-1]
        critical = (last["upper"] - last["lower"]) / (2 * last["std_error"])
        return cls(fit.moments, float(own["estimate"]), float(bias), float(std_error), level, float(critical))

    def limits(self, scale: float = 1.0) -> tuple[float, float]:
        spread = widened(self.std_error, self.critical, self.level)
        reach = float(half_length(scale * self.bias, spread, self.level))
        return self.estimate - reach, self.estimate + reach

    def scale_reaching_zero(self) -> float:
        from scipy.optimize import brentq

        def gap(scale: float) -> float:
            lower, upper = self.limits(scale)
            return max(lower, -upper)

        if gap(0) <= 0:
            return 0.0
        if not self.bias:
            return math.inf
        beyond = (abs(self.estimate) + 40 * self.std_error) / self.bias
        return brentq(gap, 0, beyond, xtol=1e-14 * beyond)


def _ordinary(fit: Fit, criterion: WorstCase, level: float) -> pd.Series:
    """The target's estimate, standard error and limits, as the fit reports them."""
    if isinstance(criterion.target, str):
        return fit.to_frame(level).loc[criterion.target]
    return fit.delta_method(criterion.target, level=level).iloc[0]


def bias_aware_set(fit: Fit, request: Request, ranking: pd.DataFrame, level: float) -> ConfidenceSet:
    criterion, level = as_worst_case(request.criterion), probability("level", level)
    found = BoundedEstimate.of(fit, criterion, ranking["worst_bias"][0], ranking["variance"][0], level)
    return ConfidenceSet(
        [found.limits()], level=level, param=Target(criterion.target).label, test="bias-aware"
    )


def bias_aware_table(
    fit: Fit, request: Request, ranking: pd.DataFrame, level: float
) -> tuple[list[Table], str]:
    """For a selection's summary: the interval beside the ordinary one, and a note."""
    criterion = as_worst_case(request.criterion)
    ordinary, aware = _ordinary(fit, criterion, level), bias_aware_set(fit, request, ranking, level)
    rows = {
        "ordinary": (ordinary["estimate"], np.nan, ordinary["lower"], ordinary["upper"]),
        "bias-aware": (ordinary["estimate"], ranking["worst_bias"][0], aware.lower, aware.upper),
    }
    frame = pd.DataFrame(rows, ["estimate", "worst bias", "lower", "upper"]).T
    note = Message(
        "The bias-aware interval allows for the selection and for any violations within the bounds, provided "
        "that the moments are strong. ",
        Spelled("sensitivity()", "--sensitivity"),
        " shows how it moves with the bounds.",
    )
    return [Table(frame, f"{100 * level:g}% intervals for {Target(criterion.target).label}")], note


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    """The choice and its bias-aware interval as every bound is multiplied by one scale.

    :meth:`Selection.sensitivity` returns it. Scale 1 is the bounds as given, and 0 trusts every moment.

    Attributes
    ----------
    target, level
        The target's name, and the intervals' coverage.
    breakdown
        The least scale at which the interval holds 0; infinite if there is none.
    proven
        Whether every set was scored, so that each scale's set is its best.
    notes
        The warnings that the summary prints.
    """

    target: str
    level: float
    breakdown: float
    proven: bool
    notes: tuple[str, ...]
    #: The scales at which the choice changes, from 0, and what is chosen from each on.
    _starts: tuple[float, ...]
    _choices: tuple[BoundedEstimate, ...]
    _moment_names: tuple[str, ...]

    @classmethod
    @in_float64
    def _of(cls, fit: Fit, request: Request, level: float) -> "Sensitivity":
        level = probability("level", level)
        starts, choices = zip(*_choices(fit, request, level), strict=True)
        reaching = (
            max(start, scale)
            for start, end, choice in zip(starts, (*starts[1:], math.inf), choices, strict=True)
            if (scale := choice.scale_reaching_zero()) < end
        )
        searched = (
            "There are too many sets to score them all, so these are the best that some searches found."
        )
        proven = request.space.n_sets <= MOST_ENUMERATED
        name, notes = Target(as_worst_case(request.criterion).target).label, () if proven else (searched,)
        breakdown = next(reaching, math.inf)
        return cls(name, level, breakdown, proven, notes, starts, choices, fit._model.moment_names)

    def to_frame(self, scales: ArrayLike | None = None) -> pd.DataFrame:
        """A row for each scale: ``moments``, ``estimate``, ``std_error``, ``worst_bias`` and the limits.

        By default the scales are 0, 1, ``breakdown``, and those at which the choice changes.
        """
        if scales is None:
            scales = sorted({*self._starts, 1.0, self.breakdown} - {math.inf})
        values = pd.to_numeric(np.ravel(scales), errors="coerce").astype(float)
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"scales must be finite numbers of 0 or more, not {scales!r}.")
        chosen = [self._choices[i] for i in np.searchsorted(self._starts, values, side="right") - 1]
        rows = [
            (
                scale,
                one.moments,
                one.estimate,
                one.std_error,
                scale * one.bias,
                *one.limits(scale),
            )
            for scale, one in zip(values, chosen, strict=True)
        ]
        columns = ["scale", "moments", "estimate", "std_error", "worst_bias", "lower", "upper"]
        frame = pd.DataFrame(rows, columns=columns)
        # At the breakdown scale one limit is 0 but for rounding.
        limits = frame[["lower", "upper"]]
        frame[limits.columns] = limits.mask(limits.abs().lt(1e-10 * frame["std_error"], axis=0), 0.0)
        return frame

    def summary(self) -> Summary:
        """The scale at which the interval first reaches 0, and each set from the scale at which it wins."""
        reaches = "never" if self.breakdown == math.inf else f"at {self.breakdown:.4g} times the bounds"
        facts = {
            f"The {100 * self.level:g}% interval reaches 0": reaches,
            "Proven best": "yes" if self.proven else "no",
        }
        title = f"Sensitivity of {self.target} to the bounds"
        return Summary._of(title, facts, [Table(self.to_frame(), index=False)], self.notes)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Plot the interval against the scale, above the moments that are chosen there.

        Returns a matplotlib figure, and saves it if ``path`` is given.
        """
        from gmmjax.report import plots

        end = max(2.0, 1.25 * (self.breakdown if self.breakdown < math.inf else self._starts[-1]))
        changes = np.array([start for start in self._starts[1:] if start < end])
        # A point just before each change makes the jump vertical.
        curve = self.to_frame(
            np.unique([*np.linspace(0, end, _PLOTTED_SCALES), *changes, *np.nextafter(changes, 0)])
        )
        included = pd.DataFrame(
            [np.isin(self._moment_names, moments) for moments in curve["moments"]], columns=self._moment_names
        )
        figure = plots.sensitivity(
            curve, included, target=self.target, level=self.level, zero=self.breakdown, proven=self.proven
        )
        return plots.save(figure, path)


def _choices(fit: Fit, request: Request, level: float) -> list[tuple[float, BoundedEstimate]]:
    """Only the sets that win somewhere are fitted. One whose fit fails gives way to the next best."""
    if not fit.std_errors.any():
        raise EstimationError(
            "There is no sensitivity analysis, because the fit leaves no sampling error. Check that the "
            "outcome is not an exact function of the regressors."
        )
    masks, bias, variance = candidates(fit._model, request)
    criterion = as_worst_case(request.criterion)
    fitted: dict[int, BoundedEstimate] = {}
    while unfitted := [i for _, i in envelope(bias, variance) if i not in fitted]:
        for i in unfitted:
            try:
                own = Fit._of(fit._model, masks[:, i], fit._method)
                fitted[i] = BoundedEstimate.of(own, criterion, bias[i], variance[i], level)
            except (InputError, EstimationError):
                variance[i] = np.nan
    return [(start, fitted[i]) for start, i in envelope(bias, variance)]
