"""The result of averaging."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gmmjax.choices.validation import seed_number, whole_number
from gmmjax.data.writing import PathLike
from gmmjax.errors import InputError, Spelled
from gmmjax.inference.post_selection.risk import Risk
from gmmjax.report.summary import Result, Summary, Table


@dataclass(frozen=True, repr=False, eq=False)
class Averaged(Result):
    """What :func:`average` returns.

    It has no standard errors: the weights are random, so the average is neither unbiased nor normal.

    Attributes
    ----------
    params
        The averaged estimates by name, controls first.
    weights
        Each listed set's weight, indexed by its moments. With :class:`Exponential` these are the heaviest
        sets, heaviest first; otherwise the valid moments and then all of them.
    sets
        A row for each of those: ``moments``, ``size``, ``weight`` and its estimates but the controls'. With
        :class:`Exponential` it also has the columns of a selection's ranking.
    inclusion
        For each moment, the total weight of the sets that hold it, listed or not.
    effective_sets
        One over the sum of all the squared weights: 1 if one set has all the weight.
    n_sets, failures
        The number of candidate sets, and how many of them failed, by status. Those take no weight.
    nobs
        The number of rows used.
    statistics
        For two sets, ``trace`` and ``max_eigenvalue`` of ``A = Y (V_1 - V_2)``, the ``distance`` D between
        the estimates, and ``j_stat`` and ``j_pval`` on all the moments. Empty with :class:`Exponential`.
    notes
        The warnings that the summary prints.
    """

    params: pd.Series
    sets: pd.DataFrame
    inclusion: pd.Series
    effective_sets: float
    n_sets: int
    failures: dict[str, int]
    nobs: int
    notes: tuple[str, ...]
    _title: str
    _facts: dict[str, object]
    _tables: tuple[Table, ...]
    #: The estimates that ``to_frame`` sets beside the average.
    _beside: dict[str, np.ndarray]
    statistics: dict[str, float] = field(default_factory=dict)
    _risk: Risk | None = None
    _simulated: Callable[..., pd.DataFrame] | None = None

    @property
    def weights(self) -> pd.Series:
        """Each listed set's weight, indexed by its moments."""
        index = pd.Index(self.sets["moments"], tupleize_cols=False)
        return pd.Series(self.sets["weight"].to_numpy(), index, name="weight", copy=True)

    @property
    def dominates(self) -> bool | None:
        """Whether ``tr A >= 4 max eig A > 0`` in this sample; ``None`` with :class:`Exponential`.

        If that holds in the population, :class:`EmpiricalOptimal` has no more asymptotic risk than the valid
        moments alone, however wrong the others are.
        """
        return None if self._risk is None else self._risk.dominates

    def to_frame(self) -> pd.DataFrame:
        """A row for each parameter: the average, beside the heaviest set's estimate or the two it mixes."""
        return pd.DataFrame({"estimate": self.params, **self._beside})

    def summary(self) -> Summary:
        """The average, the weights, and any warnings."""
        tables = [Table(self.to_frame(), "Estimates"), *self._tables]
        return Summary._of(self._title, self._facts, tables, self.notes)

    def simulated_interval(
        self, interval: Any = "two_step", *, target: Any = None, level: float = 0.95, seed: int = 0
    ) -> pd.DataFrame:
        """For :class:`Exponential` weights, the intervals of :meth:`Selection.simulated_interval`."""
        if self._simulated is None:
            raise InputError(
                "No interval is known to hold for these weights. For inference, fit the valid moments "
                "alone, or average with ",
                Spelled("Exponential(FMSC(target, valid))", "--criterion fmsc"),
                ".",
            )
        return self._simulated(interval, target=target, level=level, seed=seed)

    def risk_difference(self, violations: Any = None, *, draws: int = 50_000, seed: int = 0) -> pd.DataFrame:
        """Simulate the asymptotic risk of these weights, less that of the valid moments alone.

        This is g(h) of Cheng, Liao and Shi's Theorem 5.1, at the estimated G and Omega. Below 0, averaging
        gains. It is for :class:`EmpiricalOptimal`, :class:`JamesStein` and :class:`Pretest`.

        Parameters
        ----------
        violations
            How far the doubtful moments are from holding, in standard errors: the square root of the
            non-centrality that they add to J. The default is a grid from 0 to 12.
        draws, seed
            The number of normal draws, which all the rows share, and their seed.

        Returns
        -------
        DataFrame
            ``direction``, ``violation``, the difference ``value`` and its ``mc_se``, and ``relative_risk``,
            the ratio of the two risks. The directions are those of the violation that biases the estimate on
            all moments most, and least, and of the one that the data show.
        """
        if self._risk is None:
            raise InputError("The risk difference is for EmpiricalOptimal, JamesStein and Pretest weights.")
        try:
            sizes = np.linspace(0, 12, 49) if violations is None else np.array(violations, float).ravel()
        except (TypeError, ValueError):
            sizes = np.array([])
        if not len(sizes) or not np.isfinite(sizes).all() or (sizes < 0).any():
            raise InputError(f"violations must be finite numbers of 0 or more, not {violations!r}.")
        directions = self._risk.directions()
        points = np.concatenate([np.outer(sizes, vector) for vector in directions.values()])
        value, error = self._risk.differences(points, whole_number("draws", draws, 2), seed_number(seed)).T
        keys = pd.MultiIndex.from_product([directions, sizes], names=["direction", "violation"])
        columns = {"value": value, "mc_se": error, "relative_risk": 1 + value / self._risk.valid_risk}
        return pd.DataFrame(columns, keys).reset_index()

    def plot(self, path: PathLike | None = None) -> Any:
        """Plot each moment's total weight; or for two sets, the relative risk from :meth:`risk_difference`.

        Returns a matplotlib figure, and saves it if ``path`` is given.
        """
        from gmmjax.report import plots

        if self._risk is None:
            label = "Total weight of the sets that hold the moment"
            return plots.save(plots.shares(self.inclusion, title=self._title, label=label), path)
        curves, x = self.risk_difference(), "Violation of the doubtful moments, in standard errors"
        curves = curves.assign(mc_se=curves["mc_se"] / self._risk.valid_risk).rename(columns={"violation": x})
        options = {"title": self._title, "ylabel": "Risk relative to the valid moments alone"}
        figure = plots.curves(
            curves, x=x, y="relative_risk", hue="direction", log_x=False, reference=1, **options
        )
        return plots.save(figure, path)
