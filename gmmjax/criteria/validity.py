"""Andrews' criteria and testing procedures, which look for the largest set of valid moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmmjax.choices.user_code import explained
from gmmjax.choices.validation import positive, probability
from gmmjax.criteria.base import Context, Criterion, Rule
from gmmjax.criteria.penalties import HQIC_CONSTANT, kappa
from gmmjax.engine.arrays import Array, Numeric, chi2_quantile, is_traced, namespace
from gmmjax.engine.records import SetFit
from gmmjax.engine.runtime.kernel_cache import call_user
from gmmjax.engine.subsets.shortlist import Scorer
from gmmjax.errors import InputError
from gmmjax.models.base import Names


@dataclass(frozen=True)
class _BySampleSize:
    """A user's function at each value that n may take. There are several if a study draws the clusters."""

    values: tuple[Any, ...]
    #: The n of the first value; the others follow it one by one.
    least: int = 0

    @classmethod
    def of(cls, sample_sizes: Sequence[Any], values: Sequence[Any]) -> "_BySampleSize":
        return cls(tuple(values), sample_sizes[0] if len(values) > 1 else 0)

    def at(self, n: Numeric, rows: Array) -> Array:
        if len(rows) == 1:
            return rows[0]
        xp = namespace(n)
        return xp.asarray(rows)[xp.maximum(xp.asarray(n).astype(int) - self.least, 0)]


@dataclass(frozen=True)
class Validity(Criterion):
    """Base of the validity criteria."""

    @property
    def _question(self) -> str:
        return "validity"


@dataclass(frozen=True)
class _WithBonus(Validity):
    """J less a bonus for each over-identifying restriction."""

    def _bonus(self, restrictions: Array, nobs: Numeric) -> Array:
        raise NotImplementedError

    def _bind(self, context: Context) -> Rule:
        p, nobs = context.problem.n_params, context.problem.law.sample_size
        return Rule(Scorer(lambda fits: fits.j_chi2, lambda size: -self._bonus(size - p, nobs)))


@dataclass(frozen=True)
class GMMBIC(_WithBonus):
    """``J - (|c| - p) ln n`` (``"gmm_bic"``). It finds the largest valid set as n grows."""

    @property
    def label(self) -> str:
        return "GMM-BIC"

    def _bonus(self, restrictions: Array, nobs: Numeric) -> Array:
        return restrictions * kappa("bic", nobs)


@dataclass(frozen=True)
class GMMAIC(_WithBonus):
    """``J - 2 (|c| - p)`` (``"gmm_aic"``). It may drop valid moments however large n is."""

    @property
    def label(self) -> str:
        return "GMM-AIC"

    def _bonus(self, restrictions: Array, nobs: Numeric) -> Array:
        return restrictions * kappa("aic", nobs)


@dataclass(frozen=True)
class GMMHQIC(_WithBonus):
    """``J - (|c| - p) Q ln ln n`` (``"gmm_hqic"``).

    Parameters
    ----------
    constant
        Q. Any value above 2 finds the largest valid set as n grows.
    """

    constant: float = HQIC_CONSTANT

    def __post_init__(self) -> None:
        positive("constant", self.constant)

    @property
    def label(self) -> str:
        return "GMM-HQIC"

    def _bonus(self, restrictions: Array, nobs: Numeric) -> Array:
        return restrictions * kappa("hqic", nobs, self.constant)


@dataclass(frozen=True)
class MSC(_WithBonus):
    """``J - bonus(|c| - p, n)``: Andrews' moment selection criterion with a bonus of your own.

    Parameters
    ----------
    bonus
        A function of the number of over-identifying restrictions and of n, such as
        ``lambda df, n: df * math.sqrt(n)``.
    """

    bonus: Callable[[Any, Any], Any]
    _user_functions = ("bonus",)

    def __post_init__(self) -> None:
        if not callable(self.bonus):
            raise InputError(f"bonus must be a function such as lambda df, n: 3 * df, not {self.bonus!r}.")

    def _for(self, names: Names, sample_sizes: Sequence[Any]) -> Criterion:
        restrictions = range(len(names.moments) - len(names.params) + 1)
        with explained("The bonus"):
            values = [[call_user(self.bonus, df, n) for df in restrictions] for n in sample_sizes]
            if is_traced(values):
                return self
        if np.ndim(values) != 2 or not np.isfinite(np.array(values, float)).all():
            raise InputError("The bonus must return one finite number for each df from 0 upwards.")
        return _TabulatedBonus(_BySampleSize.of(sample_sizes, [tuple(map(float, row)) for row in values]))

    def _bonus(self, restrictions: Array, nobs: Numeric) -> Array:
        return call_user(self.bonus, restrictions, nobs)


@dataclass(frozen=True)
class _TabulatedBonus(_WithBonus):
    table: _BySampleSize

    def _bonus(self, restrictions: Array, nobs: Numeric) -> Array:
        xp = namespace(restrictions, nobs)
        row = xp.asarray(self.table.at(nobs, np.array(self.table.values)), restrictions.dtype)
        return row[xp.maximum(restrictions, 0).astype(int)]


@dataclass(frozen=True)
class _Testing(Validity):
    level: Any = 0.05
    _user_functions = ("level",)

    def __post_init__(self) -> None:
        if not callable(self.level) and not isinstance(self.level, _BySampleSize):
            probability("level", self.level)

    def _for(self, names: Names, sample_sizes: Sequence[Any]) -> Criterion:
        if not callable(self.level):
            return self
        levels = tuple(float(call_user(self.level, int(n))) for n in sample_sizes)
        # A level that is out of range only for very few clusters should not stop the others.
        probability("level", levels[-1])
        return replace(self, level=levels[0] if len(levels) == 1 else _BySampleSize.of(sample_sizes, levels))

    def _bind(self, context: Context) -> Rule:
        problem = context.problem
        restrictions = np.arange(problem.n_moments + 1) - problem.n_params
        table = self.level if isinstance(self.level, _BySampleSize) else _BySampleSize((self.level,))
        levels = np.array(table.values)[:, None]
        critical = table.at(problem.law.sample_size, chi2_quantile(1 - levels, np.maximum(restrictions, 1)))

        def share_of_critical(fits: SetFit) -> Array:
            return fits.j_chi2 / namespace(fits, critical).asarray(critical, fits.j_stat.dtype)[fits.size]

        def passes(fits: SetFit) -> Array:
            return share_of_critical(fits) <= 1

        def order(fits: SetFit) -> Array:
            """Sets that pass, by size and then by J; then the others."""
            return share_of_critical(fits) / 2 - passes(fits) * fits.size

        return Rule(
            Scorer(order),
            eligible=self._eligible(passes),
            reported=lambda fits: fits.j_stat,
            columns=lambda fits: {"passes": passes(fits)},
        )

    def _eligible(self, passes: Callable[[SetFit], Array]) -> Callable[[SetFit, Array], Array] | None:
        return None


@dataclass(frozen=True)
class Downward(_Testing):
    """Downward testing (``"downward"``): the smallest J of the largest size where a set passes the J test.

    Parameters
    ----------
    level
        The test's level, or a function of n. It must shrink with n for the choice to be consistent.
    """

    @property
    def label(self) -> str:
        return "downward testing"


@dataclass(frozen=True)
class Upward(_Testing):
    """Upward testing (``"upward"``): as :class:`Downward`, but some set of every smaller size must pass too.

    Parameters
    ----------
    level
        As for :class:`Downward`.
    """

    @property
    def label(self) -> str:
        return "upward testing"

    def _eligible(self, passes: Callable[[SetFit], Array]) -> Callable[[SetFit, Array], Array]:
        def below_first_rejection(fits: SetFit, usable: Array) -> Array:
            xp, beyond = namespace(fits), len(fits.included) + 1
            passed = ((fits.size == np.arange(beyond)[:, None]) & usable & passes(fits)).any(1)
            first_rejected = xp.where(usable & ~passed[fits.size], fits.size, beyond).min()
            return fits.size <= xp.maximum(first_rejected - 1, xp.where(usable, fits.size, beyond).min())

        return below_first_rejection
