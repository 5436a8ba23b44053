"""An exponentially weighted average, put in words and frames."""

from functools import partial

import numpy as np
import pandas as pd

from gmmjax.criteria.averaging.exponential import Exponential
from gmmjax.engine.averaging.weighted_sums import relative_weights
from gmmjax.errors import Message, Spelled
from gmmjax.inference.post_selection.table import simulated_table
from gmmjax.models.base import Model
from gmmjax.report.averaging.result import Averaged
from gmmjax.report.selection.brief import Brief
from gmmjax.report.selection.result import Selection
from gmmjax.report.selection.set_frames import failure_note
from gmmjax.report.selection.verdicts import PERFECT_FIT, verdicts
from gmmjax.report.summary import Table
from gmmjax.search.averaging.on_host import Pooled
from gmmjax.search.request import Request
from gmmjax.search.stages import Searched

_ALL_LISTED_UP_TO = 2**11
_SHOWN = 10


def n_listed(top: int | None, n_sets: int) -> int:
    return top or (n_sets if n_sets <= _ALL_LISTED_UP_TO else _SHOWN)


def average_of_sets(
    model: Model, weights: Exponential, request: Request, found: Searched, pooled: Pooled, top: int | None
) -> Averaged:
    n_sets, names, method = request.space.n_sets, model._names, request.method
    best, (sums, params) = (
        Selection._of(model, weights.criterion, request, found, n_listed(top, n_sets)),
        pooled,
    )

    sets = best.ranking[: 1 if found.judged.choice.facts.get("weak", False) else None].copy()
    sets.columns = [f"{name}_estimate" if name == "weight" else name for name in sets]
    sets.insert(
        2, "weight", relative_weights(sets["score"].to_numpy(), sums.best, weights.kappa) / sums.total
    )
    inclusion = pd.Series(np.minimum(sums.inclusion / sums.total, 1), names.moments, name="weight")
    shown = sets[: top or _SHOWN].drop(columns=["cragg_donald", "j_stat"], errors="ignore")
    if names.in_brief(best.selected):
        shown = Brief.of(names).as_changes(shown, best.selected)
    facts = {
        "Estimator": method.estimator.label,
        **model._setting(method.cov),
        "Candidate sets": n_sets,
        "Effective number of sets": float(sums.effective_sets),
    }
    exact = sets["weight"][sets["size"] == len(names.params)].sum()
    notes = (
        *model._notes(method.cov),
        PERFECT_FIT * best.fit._estimates.perfect_fit,
        failure_note(best.failures),
        *(
            [_untested_note(exact)]
            if weights.criterion._question == "validity"
            else verdicts(weights.criterion, found, names)
        ),
        Message(
            "An average has no ordinary standard errors. See ",
            Spelled("simulated_interval", "--interval"),
            " for intervals that allow for it.",
        ),
    )
    return Averaged(
        params=pd.Series(params, list(model.param_names), name="estimate"),
        sets=sets,
        inclusion=inclusion,
        effective_sets=float(sums.effective_sets),
        n_sets=n_sets,
        failures=best.failures,
        nobs=best.fit.nobs,
        notes=tuple(filter(None, notes)),
        _title=f"Average by {weights.label}",
        _facts=facts,
        _tables=(
            Table(shown.set_axis(shown.index + 1), "The heaviest sets"),
            Table(inclusion.to_frame(), "Total weight of the sets that hold each moment"),
        ),
        _beside={"heaviest_set": best.fit.params.to_numpy()},
        _simulated=partial(simulated_table, model, request, params.copy(), kappa=weights.kappa),
    )


def _untested_note(share: float) -> str:
    if share < 0.5:
        return ""
    return (
        f"Exactly identified sets have {share:.0%} of the weight. They cannot be tested, so the data do not "
        "support their moments; do not rely on the average."
    )
