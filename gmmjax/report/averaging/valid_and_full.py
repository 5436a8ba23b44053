"""An average of the estimates on the valid moments and on all, put in words and frames."""

import numpy as np
import pandas as pd

from gmmjax.choices.method import Method
from gmmjax.criteria.averaging.valid_and_full import EmpiricalOptimal, JamesStein, ValidFullWeights
from gmmjax.engine.arrays import chi2_sf
from gmmjax.engine.averaging.valid_and_full import Contrast, ValidAndFull
from gmmjax.inference.post_selection.risk import Risk
from gmmjax.models.base import Model
from gmmjax.report.averaging.result import Averaged
from gmmjax.report.selection.verdicts import perfect_fit_note
from gmmjax.report.summary import Table


def average_of_valid_and_full(
    model: Model, weights: ValidFullWeights, method: Method, pair: ValidAndFull
) -> Averaged:
    names, nobs = model._names, int(model.nobs)
    contrast, p, k = pair.contrast, len(names.params), len(names.moments)
    valid = tuple(names.moments[i] for i in weights._positions(names))
    weight = float(weights._weight(contrast, k - p))
    risk = Risk.of(weights, pair, weights._loss_root(names), nobs, len(valid) - p)

    sets = pd.DataFrame(
        {"moments": [valid, names.moments], "size": [len(valid), k], "weight": [1 - weight, weight]}
    )
    labels = [f"{name}_estimate" if name in sets else name for name in names.params]
    sets = sets.join(pd.DataFrame(np.stack([pair.valid[-p:], pair.full[-p:]]), columns=labels))
    statistics = {
        "trace": float(contrast.trace),
        "max_eigenvalue": float(contrast.largest),
        "distance": float(contrast.distance),
        "j_stat": float(contrast.j_stat),
        "j_pval": float(chi2_sf(contrast.j_chi2, k - p)),
    }
    facts = {
        "Valid": valid,
        "In doubt": tuple(name for name in names.moments if name not in valid),
        "Weight on all moments": weight,
        **model._setting(method.cov),
        "J on all moments": f"{contrast.j_stat:.4g} on {k - p} df, p = {statistics['j_pval']:.4f}",
        "Dominance condition": "holds" if risk.dominates else "does not hold",
    }
    parts = {"tr A": contrast.trace, "max eig A": contrast.largest, "D": contrast.distance}
    parts_table = Table(
        pd.DataFrame([parts], dtype=float), "Variance saved (A) and distance (D)", index=False
    )
    notes = (
        *model._notes(method.cov),
        perfect_fit_note(model, method),
        _dominance_note(weights, contrast, risk),
        _units_note(weights, p),
        "No standard error or interval is known to hold for this estimator.",
    )
    return Averaged(
        params=pd.Series(
            pair.valid + weight * (pair.full - pair.valid), list(model.param_names), name="estimate"
        ),
        sets=sets,
        inclusion=pd.Series(np.where(np.isin(names.moments, valid), 1, weight), names.moments, name="weight"),
        effective_sets=1 / (weight**2 + (1 - weight) ** 2),
        n_sets=2,
        failures={},
        nobs=nobs,
        statistics=statistics,
        notes=tuple(filter(None, notes)),
        _title=f"Average by {weights.label}",
        _facts=facts,
        _tables=(parts_table,),
        _beside={"valid": np.asarray(pair.valid), "all": np.asarray(pair.full)},
        _risk=risk,
    )


def _dominance_note(weights: ValidFullWeights, contrast: Contrast, risk: Risk) -> str:
    if isinstance(weights, JamesStein) and contrast.trace <= 2 * contrast.largest:
        return "tr A <= 2 max eig A, so the James-Stein weight is 0 however close the estimates are."
    if not isinstance(weights, EmpiricalOptimal):
        pretest = (
            "A pretest can have far more risk than the valid moments alone, whatever the condition says."
        )
        return "" if isinstance(weights, JamesStein) else pretest
    if risk.dominates:
        return (
            "tr A >= 4 max eig A in this sample. If so in the population, the average has no more asymptotic "
            "risk than the valid moments alone, however wrong the others are."
        )
    return (
        "The average may have more risk than the valid moments alone; the plot shows how much. Dominance "
        "needs tr A >= 4 max eig A, and so at least four parameters in the loss and four moments in doubt."
    )


def _units_note(weights: ValidFullWeights, p: int) -> str:
    if weights.loss is not None or p == 1 or not isinstance(weights, EmpiricalOptimal | JamesStein):
        return ""
    return "The loss adds up the parameters' squared errors, so the weight depends on their units."
