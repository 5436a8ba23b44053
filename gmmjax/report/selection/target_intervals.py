"""The part of an FMSC summary that sets the corrected interval beside the ordinary one."""

import pandas as pd

from gmmjax.criteria.focus.fmsc import FMSC
from gmmjax.errors import EstimationError, Message, Spelled
from gmmjax.inference.post_selection.simulated import MOST_SETS
from gmmjax.inference.post_selection.table import simulated_table
from gmmjax.report.fit.result import Fit
from gmmjax.report.summary import Table
from gmmjax.search.request import Request

#: Above this, printing a result would take too long.
_MOST_SETS_UNASKED = 2**10


def target_intervals(fit: Fit, request: Request, level: float) -> tuple[list[Table], str]:
    """The table, if there is one, and the note that goes with it."""
    criterion, n_sets = request.criterion, request.space.n_sets
    if not isinstance(criterion, FMSC):
        return [], ""
    if n_sets > MOST_SETS:
        return [], f"An interval that allows for the selection takes at most {MOST_SETS:,} sets: use blocks."
    if n_sets > _MOST_SETS_UNASKED:
        return [], Message(
            Spelled("simulated_interval()", "--interval"),
            " gives an interval that allows for the selection; it takes a while.",
        )
    try:
        corrected = simulated_table(fit._model, request, fit.params.to_numpy(), level=level)
    except EstimationError as error:
        return [], str(error)
    if isinstance(criterion.target, str):
        ordinary = fit.to_frame(level).loc[[criterion.target]]
    else:
        ordinary = fit.delta_method(criterion.target, level=level)
    frame = pd.concat([ordinary[corrected.columns], corrected]).set_axis(["ordinary", "corrected"])
    note = (
        "The corrected interval is the simulated two-step one. It allows for the selection and for bias from "
        "the suspect moments, provided that the valid moments are valid and strong."
    )
    return [Table(frame, f"{100 * level:g}% intervals for {corrected.index[0]}")], note
