"""The outcome of a hypothesis test."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from gmmjax.engine.covariance.law import Law
from gmmjax.errors import EstimationError, Message, counted


class UndefinedError(EstimationError):
    """These data give a statistic no value. The message is the reason, as a clause."""


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test statistic with its reference law.

    Attributes
    ----------
    name
        Which test this is, such as ``"Sargan"``.
    stat, pval
        The statistic and its p-value; NaN if the test is undefined.
    df
        The degrees of freedom; for an F test, the numerator's.
    df_denom
        The denominator's degrees of freedom for an F test, else ``None``.
    null
        The null hypothesis, in words.
    reason
        Why the test is undefined, or ``None``.
    distribution
        The reference law, such as ``"chi2(2)"`` or ``"F(2, 424)"``. Under ``finite_sample``, ``stat``
        follows a multiple of an F or a Beta law, such as ``"scaled F(19, 31)"``.

    Examples
    --------
    >>> chi2_test("Sargan", 1.115043, 2)
    Sargan: chi2(2) = 1.115, p = 0.5726
    >>> undefined_test("Sargan", "exactly identified")
    Sargan: undefined (exactly identified)
    """

    name: str
    stat: float
    df: int
    pval: float
    df_denom: int | None = None
    null: str = ""
    reason: str | None = None
    distribution: str = ""

    @property
    def _outcome(self) -> str:
        """The test without its name, as summaries print it."""
        if self.reason is not None:
            return Message("undefined (", self.reason, ")")
        size = f"{self.stat:,.3f}" if self.stat < 1e9 else f"{self.stat:.3e}"
        pval = "p < 0.0001" if self.pval < 1e-4 else f"p = {self.pval:.4f}"
        return f"{self.distribution} = {size}, {pval}" if self.distribution else f"{size}, {pval}"

    def __repr__(self) -> str:
        return f"{self.name}: " + self._outcome


def chi2_test(name: str, stat: float, df: int, null: str = "") -> HypothesisTest:
    from scipy.special import chdtrc

    pval = float(chdtrc(df, max(stat, 0)))
    return HypothesisTest(name, float(stat), int(df), pval, null=null, distribution=f"chi2({df})")


def f_test(name: str, stat: float, df: int, df_denom: int, null: str = "") -> HypothesisTest:
    from scipy.special import fdtrc

    pval = float(fdtrc(df, df_denom, max(stat, 0)))
    law = f"F({df}, {df_denom})"
    return HypothesisTest(name, float(stat), int(df), pval, int(df_denom), null, distribution=law)


def judged_test(
    name: str, stat: float, df: int, null: str, law: Law, df_denom: int | None = None
) -> HypothesisTest:
    """The test of an asymptotically chi-square statistic, on the F scale if ``df_denom`` is given."""
    test = (
        chi2_test(name, stat, df, null) if df_denom is None else f_test(name, stat / df, df, df_denom, null)
    )
    if law.units is None:
        return test
    left = float(law.units) - df
    if not left > 0:
        return undefined_test(name, f"too few independent units for {counted(df, 'restriction')}", df, null)
    family = (
        f"F({df}, {round(left, 1):.12g})" if law.centred else f"Beta({df / 2:g}, {round(left / 2, 1):.12g})"
    )
    multiple = law.stretch * law.units / left * (df if df_denom is None else 1)
    is_plain = law.centred and math.isclose(multiple, 1)
    return replace(
        test, pval=float(law.pvalue(stat, df)), distribution=family if is_plain else f"scaled {family}"
    )


def undefined_test(name: str, reason: str, df: int = 0, null: str = "") -> HypothesisTest:
    return HypothesisTest(name, math.nan, int(df), math.nan, null=null, reason=reason)


def attempted_test(
    name: str, statistic: Callable[[], float], df: int, null: str, law: Law, df_denom: int | None = None
) -> HypothesisTest:
    """As :func:`judged_test`; or why there is no test."""
    try:
        return judged_test(name, statistic(), df, null, law, df_denom)
    except UndefinedError as reason:
        return undefined_test(name, str(reason), df, null)
