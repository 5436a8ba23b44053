"""The strength of any set of a search's candidates, which may be collinear or outnumber the rows."""

import math
from dataclasses import replace

import numpy as np

from gmmjax.choices.method import Method
from gmmjax.engine.arrays import in_float64
from gmmjax.inference.diagnostics.effective_f import effective_f
from gmmjax.inference.diagnostics.reduced_form import TOLERANCE, ReducedForm
from gmmjax.inference.diagnostics.strength import StrengthTest, cragg_donald_f
from gmmjax.models.linear.model import LinearIV, on_host

#: Staiger and Stock's rule of thumb, which only prompts a look at the proper tests.
LOOKS_WEAK = 10
FILL_THE_ROWS = "as many candidates as rows"


@in_float64
def joint_strength(model: LinearIV, mask: np.ndarray, method: Method) -> StrengthTest:
    """The best F that does not invert S, so that it exists with more instruments than clusters."""
    form = _form_of_span(on_host(model), mask, method)
    if form.p > 1:
        name, test = "Cragg-Donald F", cragg_donald_f
    else:
        name, test = (
            ("First-stage F", cragg_donald_f) if method.homoskedastic else ("Effective F", _effective)
        )
    if form.classical_df(form.k) < 1:
        return StrengthTest(name, math.nan, reason=FILL_THE_ROWS)
    return replace(test(form), name=name)


def _effective(form: ReducedForm) -> StrengthTest:
    return effective_f(form, critical_values=False)


def _form_of_span(model: LinearIV, mask: np.ndarray, method: Method) -> ReducedForm:
    sample = model._fit_inputs(method)
    rows, p = sample.rows, len(model._names.params)
    z = rows.z if mask.all() else rows.z[:, mask]
    # Cross-products are several times quicker than QR, and accurate enough for a statistic that is only read.
    sizes, directions = np.linalg.eigh(z.T @ z / model.nobs)
    spanned = sizes > TOLERANCE
    to_basis = directions[:, spanned] / np.sqrt(sizes[spanned])
    z_scale = np.diagonal(rows.to_instruments, len(model._names.controls))[mask]
    return ReducedForm(
        model=model,
        method=method,
        instruments=model._names.of_mask(mask),
        z=z @ to_basis,
        w=np.asarray(rows.w),
        long_run=sample.long_run,
        to_instruments=to_basis / z_scale[:, None],
        x_scale=np.asarray(rows.x_scale),
        origin=np.asarray(rows.to_coefficients[-p:, -1]),
        unit=np.asarray(rows.y_scale / rows.x_scale),
        perfect_fit=False,
    )
