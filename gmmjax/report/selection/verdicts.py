"""What a reader must be told about a selection."""

import numpy as np

from gmmjax.choices.method import Method
from gmmjax.criteria.base import Criterion
from gmmjax.engine.arrays import Array, chi2_sf
from gmmjax.engine.records import Status
from gmmjax.errors import EstimationError, Message, Option, Spelled, quoted
from gmmjax.models.base import Model, Names
from gmmjax.models.linear.model import LinearIV, on_host
from gmmjax.report.selection.brief import Brief
from gmmjax.search.request import Request
from gmmjax.search.stages import Searched

#: On the scale of J, a gap under this is less than strong evidence for the better set.
_NEARLY_AS_GOOD = 6.0
_CLEARLY_DIFFERENT = 1.96
#: A note doubts the moments if J rejects them at this level.
J_LEVEL = 0.05
#: Among more candidates than this, a note gives a set in brief, in about so many characters.
_MOST_SPELT_OUT, _ROOM_IN_NOTE = 30, 120
_CORRELATION_LEVEL = 0.01

IGNORES_SELECTION = (
    "Ordinary standard errors and intervals ignore the selection, and may cover far less often than they "
    "claim."
)
PERFECT_FIT = (
    "The model fits perfectly, so any score, weight or J of a set is rounding error. Check the model."
)


def perfect_fit_note(model: Model, method: Method) -> str:
    """For a result with no ``Fit`` to ask. Nonlinear and panel models refuse a perfect fit."""
    return PERFECT_FIT * (isinstance(model, LinearIV) and on_host(model)._fits_perfectly(method))


def verdicts(criterion: Criterion, found: Searched, names: Names) -> list[str]:
    notes = []
    choice = found.judged.choice
    if criterion._after is not None and found.earlier is not None:
        survivors = names.of_mask(found.earlier.judged.choice.fit.included)
        notes += [f"{criterion._after.label} kept {_in_words(survivors, names, 40)} for the second search."]
        notes += verdicts(criterion._after, found.earlier, names)
    if "screened_out" in choice.facts:
        notes.append(_screen(choice.facts, names))
    if "weak" in choice.facts:
        notes.append(_pretest(choice.facts))
    if criterion._question == "validity" and not choice.facts.get("weak", False):
        notes += [_unsupported(found), _unreliable(found, names)]
    elif criterion._question == "relevance" and found.earlier is None:
        notes.append(_assumed_valid(found))
    return [note for note in notes if note]


def spoiled_by_dropped(model: Model, criterion: Criterion, request: Request, found: Searched) -> str:
    """A dropped instrument's direct effect stays in the error, where it spoils those correlated with it."""
    if (criterion._after or criterion)._question != "validity" or not isinstance(model, LinearIV):
        return ""
    kept, model = np.asarray(found.stages[0].judged.choice.fit.included), on_host(model)
    dropped = request.space.union & ~kept
    if type(model) is not LinearIV or model._left_out == "controls" or not dropped.any():
        return ""
    z = model._standardized(request.method).z
    crossed = z[:, kept].T @ z / model.nobs
    r_squared = (crossed * np.linalg.lstsq(crossed[:, kept], crossed)[0]).sum(0)
    related = dropped & (chi2_sf(model.nobs * r_squared, kept.sum()) < _CORRELATION_LEVEL)
    if not related.any():
        return ""
    one = related.sum() == 1
    had_room = kept.sum() + min(request.space.lengths, default=1) <= request.space.width
    how = "dropped as invalid" if had_room else "left out"
    return Message(
        f"{quoted(model._names.of_mask(related), most=4)} {'was' if one else 'were'} {how}, but "
        f"{'is' if one else 'are'} correlated with the instruments kept. A direct effect on "
        f"{model._names.dependent} would spoil those too, and J may not show it: see ",
        Option("left_out", "controls"),
        ".",
    )


def require_focus(found: Searched) -> None:
    """Raise if FMSC or ``WorstCase`` had nothing to measure bias against."""
    facts = found.judged.choice.facts
    if "target_slope" not in facts:
        return
    if (status := Status(int(facts.get("valid_status", Status.OK)))) != Status.OK:
        raise EstimationError(
            f"FMSC needs the estimate on the valid moments alone, and that fit failed ({status.label}). Fit "
            "them with ",
            Spelled("fit(model, valid)", "'gmmjax fit'"),
            " to see why, and name other or more moments in valid.",
        )
    if (status := Status(int(facts["full_status"]))) not in (Status.OK, Status.SINGULAR):
        raise EstimationError(
            "The sets cannot be ranked: the criterion takes the moments' covariance at the estimate on all "
            f"of them, and that fit failed ({status.label}). Run ",
            Spelled("fit(model)", "'gmmjax fit'"),
            " to see why.",
        )
    if not 0 < facts["target_slope"] < np.inf:
        moments = "the valid moments" if "valid_status" in facts else "all the moments"
        raise EstimationError(
            f"The sets cannot be ranked: the target's gradient at the estimate on {moments} is zero or not "
            "finite. Use a target that varies smoothly with the parameters there."
        )


def _screen(facts: dict[str, Array], names: Names) -> str:
    failed, test = (
        names.of_mask(facts["screened_out"]),
        f"first-stage screen, at |t| = {facts['least_t']:.3g}",
    )
    return f"Kept as controls by the {test}: {quoted(failed)}." if failed else f"All passed the {test}."


def _pretest(facts: dict[str, Array]) -> str:
    statistic = f"The Cragg-Donald F of all instruments is {facts['cragg_donald']:.2f}"
    if np.isnan(facts["stock_yogo"]):
        return f"{statistic}, and Stock and Yogo give no critical value for so few: all were kept."
    outcome = (
        "They may be weak, so all were kept." if facts["weak"] else "They pass, so the selection went ahead."
    )
    return f"{statistic}, against Stock and Yogo's {facts['stock_yogo']:.2f}. {outcome}"


def _unsupported(found: Searched) -> str:
    fit = found.judged.choice.fit
    if "passes" in found.judged.columns and not found.judged.columns["passes"][found.judged.eligible].any():
        return (
            "No over-identified set is supported: the J test rejects even the smallest candidates. The least "
            "rejected is shown; do not rely on it."
        )
    if fit.size > fit.n_params or not (found.finalists.fits.size > fit.n_params).any():
        return ""
    return (
        "No over-identified set is supported: the data do not single out a correct set. Exactly identified "
        "sets cannot be tested, so they tie, and the first is shown; do not rely on it."
    )


def _unreliable(found: Searched, names: Names) -> str:
    """Andrews' check: sets that score nearly as well as the winner, yet tell another story."""
    fits, judged, winner = found.finalists.fits, found.judged, found.judged.choice.fit
    if "passes" in found.judged.columns:
        close = judged.eligible & found.judged.columns["passes"] & (fits.size == winner.size)
    else:
        close = judged.eligible & (judged.scores <= judged.choice.score + _NEARLY_AS_GOOD)
    variance = (
        np.einsum("ii...->i...", fits.variance[..., close]) + np.diag(winner.variance)[:, None]
    ) / fits.nobs
    gaps = np.abs(fits.params[:, close] - winner.params[:, None]) / np.sqrt(variance)
    if not gaps.size or not gaps.max() > _CLEARLY_DIFFERENT:
        return ""
    parameter, rival = np.unravel_index(gaps.argmax(), gaps.shape)
    other = _in_words(names.of_mask(fits.included[:, close][:, rival]), names)
    return (
        f"The selection is unreliable: the set of {other} "
        f"scores nearly as well, but estimates {names.params[parameter]!r} at "
        f"{fits.params[:, close][parameter, rival]:.4g} instead of {winner.params[parameter]:.4g}."
    )


def _assumed_valid(found: Searched) -> str:
    note = "A relevance criterion takes every candidate as valid."
    usable = np.flatnonzero(np.isfinite(found.judged.order))
    if not len(usable):
        return note
    largest = usable[found.finalists.fits.size[usable].argmax()]
    restrictions = found.finalists.fits.size[largest] - found.finalists.fits.n_params
    if restrictions and (pval := chi2_sf(found.finalists.fits.j_chi2[largest], restrictions)) < J_LEVEL:
        return Message(
            f"{note} The J test of the largest set doubts that (p = {pval:.3g}): see ",
            Spelled("ValidThenRelevant", "--validity-first"),
            ".",
        )
    return note


def _in_words(moments: tuple[str, ...], names: Names, most: int = 12) -> str:
    if len(names.moments) > _MOST_SPELT_OUT and not names.in_brief(moments):
        return f"{Brief.of(names).of_set(moments, _ROOM_IN_NOTE)}"
    return quoted([brief] if (brief := names.in_brief(moments)) else moments, most)
