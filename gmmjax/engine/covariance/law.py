"""The law of a statistic that inverts an estimated S, such as J, a Wald statistic or Stock and Wright's S.

Asymptotically it is chi-square(d). If S comes from only G independent units it is Hotelling's instead:
G B / (1 - B) for a centred S and G B for an uncentred one, where B is Beta(d / 2, (G - d) / 2).
"""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np

from gmmjax.engine.arrays import Array, Numeric, chi2_quantile, chi2_sf, namespace
from gmmjax.engine.covariance.quantiles import beta_quantile, chi2_series, chi2_with_same_tail, special


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Law:
    """``Law(n)`` is the asymptotic law. Its methods take NumPy or JAX arrays."""

    #: The n of a criterion's penalty: the rows, or the clusters or periods that they fall into.
    sample_size: Numeric
    #: G, or ``None`` for the chi-square law.
    units: Numeric | None = None
    centred: bool = field(default=True, metadata={"static": True})
    #: The statistic is this multiple of Hotelling's.
    stretch: Numeric = 1.0
    #: What ``chi2_scale`` looks up, a column for each d from 1.
    series: Array | None = None

    @classmethod
    def student(cls, df: int) -> Self:
        """Under this law a statistic with one degree of freedom is the square of Student's t."""
        return cls(df + 1, df + 1, stretch=df / (df + 1))

    @property
    def is_finite(self) -> bool:
        return self.units is not None

    def pvalue(self, stat: Numeric, df: Numeric) -> Array:
        if self.units is None:
            return chi2_sf(stat, df)
        rest = namespace(self, stat).exp(-self._log_ratio(stat))
        return special(self, stat, df).betainc((self.units - df) / 2, df / 2, rest)

    def critical(self, level: float, df: Numeric) -> Array:
        """The value that the statistic stays under with probability ``level``."""
        if self.units is None:
            return chi2_quantile(level, df)
        share = beta_quantile(level, df / 2, (self.units - df) / 2)
        return self.stretch * self.units * (share / (1 - share) if self.centred else share)

    def tabulated(self, most_df: int) -> Self:
        """Ready for ``chi2_scale`` with up to this many degrees of freedom."""
        law = self if self.units is None else replace(self, series=chi2_series(self.units, max(most_df, 1)))
        return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, dtype=float), law)

    def chi2_scale(self, stat: Array, df: Array) -> Array:
        """The chi-square(df) quantile of the statistic's p-value, which rises with the statistic."""
        if self.units is None:
            return stat
        assert self.series is not None, "the law must be tabulated first"
        return chi2_with_same_tail(self._log_ratio(stat), df, self.units, self.series)

    def with_centring(self, centred: bool) -> Self:
        return replace(self, centred=centred)

    def given(self, j_stat: Numeric, restrictions: Numeric) -> Self:
        """The law of what further restrictions add to this J, under the same S."""
        if self.units is None:
            return self
        left = self.units - restrictions
        return replace(self, units=left, stretch=(self.units + (j_stat if self.centred else -j_stat)) / left)

    def of_wald(self, j_stat: Numeric = 0.0, restrictions: Numeric = 0) -> Self:
        """The law of a Wald statistic. After an efficient step it depends on J too (Hwang 2021)."""
        if self.units is None:
            return self
        centred_j = self.units * namespace(self, j_stat).expm1(self._log_ratio(j_stat))
        return self.with_centring(True).given(centred_j, restrictions)

    def _log_ratio(self, stat: Numeric) -> Array:
        """-ln(1 - B)."""
        assert self.units is not None
        xp = namespace(self, stat)
        share = xp.maximum(stat, 0) / (self.stretch * self.units)
        # An uncentred statistic reaches G only where S is not a plain sum of squares, or by rounding.
        below_one = 1 - np.finfo(share.dtype).eps
        return xp.log1p(share) if self.centred else -xp.log1p(-xp.minimum(share, below_one))
