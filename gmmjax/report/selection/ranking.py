"""A search's finalists as frames."""

import numpy as np
import pandas as pd

from gmmjax.engine.records import Status, map_sets, take_sets
from gmmjax.models.base import Model
from gmmjax.report.selection.proof import proven_rows
from gmmjax.report.selection.set_frames import failure_counts, frame_of
from gmmjax.search.stages import Searched


def ranked(found: Searched, model: Model, scale: float, top: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The ``top`` usable finalists, the winner first; and the best one of each size."""
    fits, judged, winner = found.finalists.fits, found.judged, found.judged.choice.fit
    is_winner = (fits.included == winner.included[:, None]).all(0)
    order = np.lexsort((fits.size, judged.order, ~judged.eligible, ~is_winner))
    order = order[np.isfinite(judged.order[order])]
    leaders = np.unique(fits.size[order], return_index=True)[1]
    order = order[np.union1d(np.arange(min(top, len(order))), leaders)]
    extra = {"score": judged.scores[order]} | {name: values[order] for name, values in judged.columns.items()}
    extra["proven"] = proven_rows(found, order)
    frame = frame_of(take_sets(fits, order), model._names, scale, extra)
    if not is_winner[order].any():
        # A failed pretest keeps the full set, which need not be among the finalists.
        alone = map_sets(lambda values: values[..., None], winner)
        first = frame_of(
            alone, model._names, scale, {"score": judged.choice.score[None], "proven": np.ones(1, bool)}
        )
        frame = pd.concat([first, frame], ignore_index=True)[frame.columns]
    by_size = frame.drop_duplicates("size").sort_values("size", ignore_index=True)
    return _tidied(frame[:top]), _tidied(by_size)


def failures_of(found: Searched) -> tuple[dict[str, int], bool]:
    """The failed sets by status, and whether they are those of the whole space or of the finalists alone."""
    fits, counted = found.finalists.fits, found.finalists.failures
    if counted is not None:
        return failure_counts(counted), True
    status = np.where(
        (fits.status == Status.OK) & (found.judged.order == np.inf), Status.NONFINITE, fits.status
    )
    return failure_counts(np.bincount(status, minlength=len(Status))), found.finalists.whole


def _tidied(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns=["status", "proven"] if frame["proven"].all() else "status")
