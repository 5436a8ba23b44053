"""The specification tests of a dynamic panel, as xtabond2 computes them."""

import math
from dataclasses import replace

import numpy as np

from gmmjax.engine.panel.unit_covariance import totals
from gmmjax.engine.records import Status
from gmmjax.inference.hypothesis import HypothesisTest, chi2_test, judged_test, undefined_test
from gmmjax.models.panel.fit import SetOfPanel


def sargan(fitted: SetOfPanel) -> HypothesisTest:
    """The J test at the one-step estimate, for errors that are independent and alike."""
    step = fitted.steps.weighted(fitted.zz, 0.0)
    df, null = len(fitted.zz) - len(step.theta), "every moment is valid, and the errors are homoskedastic"
    if not df:
        return undefined_test("Sargan", "exactly identified", df, null)
    return chi2_test(
        "Sargan", float(fitted.nobs * step.distance / (step.v @ fitted.steps.ww @ step.v)), df, null
    )


def excluding_and_difference(
    fitted: SetOfPanel, tested: np.ndarray, label: str
) -> tuple[HypothesisTest, HypothesisTest]:
    """J without the moments in ``tested``, and the rise when they join. Both take the full set's S."""
    steps, full = fitted.steps, fitted.fitted.efficient
    kept = np.append(~tested[fitted.mask], np.ones(fitted.sample.n_controls, bool))
    kind = "Sargan" if fitted.method.homoskedastic else "Hansen"
    without, name = f"{kind} J without {label}", f"Difference-in-{kind} of {label}"
    df, df_kept, null = (
        int((~kept).sum()),
        int(kept.sum()) - len(full.theta),
        f"{label} are valid, given the rest",
    )
    rest = replace(steps, active=kept).weighted(full.factor @ full.factor.T, 0.0)
    if full.status != Status.OK or rest.status != Status.OK:
        singular, unidentified = (
            "the covariance of the moments is singular",
            "the rest do not identify the model",
        )
        reason = singular if full.status != Status.OK else unidentified
        return undefined_test(without, reason), undefined_test(name, reason, df, null)
    law, j_rest = fitted.long_run.law, fitted.nobs * float(rest.distance)
    rise = fitted.nobs * float(full.distance) - j_rest
    difference = judged_test(name, rise, df, null, law.given(j_rest, df_kept))
    if not df_kept:
        return undefined_test(without, "exactly identified"), difference
    return judged_test(without, j_rest, df_kept, "the rest are valid", law), difference


def serial_correlation(fitted: SetOfPanel, order: int) -> HypothesisTest:
    """Arellano and Bond's (1991) test on the first differences of the residuals, whatever the transform."""
    name, null = f"AR({order})", f"the differenced errors have no autocorrelation of order {order}"
    estimate, variance, _ = fitted.fitted
    differences, n = fitted.sample.differences(), fitted.nobs
    errors = np.tensordot(estimate.v, differences, 1)
    earlier = errors[:-order]
    products = (errors[order:] * earlier).sum(0)
    if not products.any():
        return undefined_test(name, f"no unit has differenced residuals {order} periods apart", null=null)
    rows = totals(
        np.column_stack([products, fitted.sample.rows.moments(estimate.v)]), fitted.long_run.centred(False)
    )
    # Each unit's part in the estimate's error, which moves the products by ``slope``.
    slope = np.einsum("tn,ptn->p", earlier, differences[:-1, order:])
    shifts = rows[:, 1:] @ (slope @ estimate.influence) / n
    from_estimate = shifts @ shifts if fitted.method.homoskedastic else slope @ variance @ slope / n
    spread = rows[:, 0] @ (rows[:, 0] - 2 * shifts) + from_estimate
    if not spread > 0:
        return undefined_test(name, "its estimated variance is not positive", null=null)
    z = float(products.sum() / math.sqrt(spread))
    return HypothesisTest(name, z, 1, math.erfc(abs(z) / math.sqrt(2)), null=null, distribution="z")
