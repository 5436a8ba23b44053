"""Run some stored replications again, and judge any that come out otherwise."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gmmjax.errors import quoted
from gmmjax.procedures.custom import Custom
from gmmjax.study.experiment import Columns
from gmmjax.study.kernel import Span
from gmmjax.study.preparation import GridGroup
from gmmjax.study.storage.fingerprint import Header, has_same_trace

#: The fewest are enough where the traces vouch for all the code. Otherwise an eighth is run, within these.
_FEWEST, _MOST = 32, 1000
#: An optimiser or a near tie may end otherwise on other hardware, so this share of results may differ.
_STRAYS = 0.01
_TOLERANCES = {"float64": 1e-6, "float32": 1e-3}


class Part(NamedTuple):
    header: Header
    span: Span
    columns: Columns


class Cause(Enum):
    #: Of the user's; whatever a new release cannot account for.
    EDIT = auto()
    #: Another JAX draws or rounds otherwise. Old and new replications still have one law.
    JAX = auto()
    #: Another gmmjax computes something else from the same data.
    CORRECTION = auto()


class Disagreement(NamedTuple):
    symptom: str
    cause: Cause


def disagreement(
    parts: Sequence[Part], group: GridGroup, now: Header, run: Callable[[Span], Columns]
) -> Disagreement | None:
    """``parts`` have the same releases and traces, and are in order."""
    before, experiment = parts[0].header, group.kernel.experiment

    def vouched(name: str) -> bool:
        """The user's own measures are under the name "", and rest on every procedure."""
        own = [name] if experiment.measures is None else experiment.procedures
        subjects = ["draw", "truth", "measures", *(f"procedure {one}" for one in own)]
        return all(has_same_trace(before, now, subject) for subject in subjects)

    def is_custom(name: str) -> bool:
        return isinstance(experiment.procedures.get(name), Custom)

    certain = before["releases"] == now["releases"] and all(map(vouched, experiment.procedures))
    stored, again = _run_again(parts, certain, run, can_cut=experiment.measures is None)
    differing = {
        (name, field)
        for name, field in stored.keys() & again.keys()
        if _share_differing(stored[name, field], again[name, field], before["precision"])
        > (0 if is_custom(name) and not vouched(name) else _STRAYS)
    }
    differing = set(stored) if stored.keys().isdisjoint(again) else differing
    owners = sorted({name for name, _ in differing})
    if not owners:
        return None
    if any(name and field == "truth" for name, field in differing):
        return Disagreement("the truth has changed", Cause.EDIT)

    (old_gmmjax, old_jax, _), (new_gmmjax, new_jax, _) = (h["releases"].split(", ") for h in (before, now))
    same_estimates = {name for name, field in stored.keys() - differing if field == "estimate"}

    def is_unedited(name: str) -> bool:
        # The first format has no traces. Since then, absorbed effects have come to cost degrees of freedom.
        return vouched(name) or (not is_custom(name) and (name in same_estimates or group.absorbs))

    unedited = all(map(is_unedited, owners))
    if old_jax != new_jax and (not same_estimates or (unedited and old_gmmjax == new_gmmjax)):
        cause = Cause.JAX
    else:
        cause = Cause.CORRECTION if unedited and old_gmmjax != new_gmmjax else Cause.EDIT
    if owners == [""] or (set(owners) == {name for name, _ in stored} and cause is not Cause.CORRECTION):
        return Disagreement("the design (draw) or the procedures give other results now", cause)
    reason = ", since absorbed effects cost degrees of freedom" * (
        cause is Cause.CORRECTION and group.absorbs
    )
    return Disagreement(f"the procedure {quoted(owners)} gives other results now{reason}", cause)


def _run_again(
    parts: Sequence[Part], certain: bool, run: Callable[[Span], Columns], can_cut: bool
) -> tuple[Columns, Columns]:
    """Stored and new results for the same replications. Sums over a part cannot be cut."""
    total = sum(span.stop - span.start for _, span, _ in parts)
    left = wanted = _FEWEST if certain else min(max(total // 8, 2 * _FEWEST), _MOST)
    # From both ends, since the first release let an edit in the middle of a study pass.
    from_ends = sorted(range(len(parts)), key=lambda i: min(i, len(parts) - 1 - i))
    stored, again = [], []
    for _, span, columns in (parts[i] for i in from_ends[: 1 if certain else None]):
        if left <= 0:
            break
        if can_cut:
            span = Span(span.start, min(span.stop, span.start + (wanted if len(parts) == 1 else wanted // 2)))
            columns = {name: values[: span.stop - span.start] for name, values in columns.items()}
        stored.append(columns)
        again.append(run(span))
        left -= span.stop - span.start
    return _joined(stored), _joined(again)


def _joined(pieces: list[Columns]) -> Columns:
    names = [name for name in pieces[0] if all(name in piece for piece in pieces)]
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in names}


def _share_differing(old: np.ndarray, new: np.ndarray, precision: str) -> float:
    if old.shape != new.shape:
        return 1.0
    typical = np.median(np.abs(old[np.isfinite(old)].astype(float))) if np.isfinite(old).any() else 0
    tolerance = _TOLERANCES[precision]
    close = np.isclose(old, new, rtol=tolerance, atol=tolerance * typical + 1e-12, equal_nan=True)
    return float((~close).reshape(*old.shape[:2], -1).any(2).mean())
