"""Whether a stored part belongs to the study at hand.

Three kinds of evidence are weighed. *Facts* are the options, code and variables that the study reads; each
is compared only under the release that it depends on. The *trace* of the design shows an edit to be harmless.
Where neither settles it, some stored replications are *run again*.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from gmmjax.engine.runtime.content_hash import PYTHON, describe, digest, facts
from gmmjax.errors import quoted
from gmmjax.study.experiment import Columns, Experiment
from gmmjax.study.grid import GridPoint
from gmmjax.version import __version__

Header = dict[str, Any]

#: Part of the stored format, so it cannot change.
_DIGITS = 9
_SUBJECTS = {
    "grid": "the grid",
    "draw": "the design (draw)",
    "truth": "the truth",
    "measures": "the measures function",
}
#: An optimiser or a near tie may end otherwise on other hardware, so this share of results may differ.
_STRAYS = 0.01
_TOLERANCES = {"float64": 1e-6, "float32": 1e-3}


def fingerprint(experiment: Experiment, points: Sequence[GridPoint], seed: int) -> Header:
    subjects = {
        "grid": {axis: [point[axis] for point in points] for axis in sorted(points[0])},
        "draw": experiment.draw,
        "truth": experiment.truth,
        "measures": experiment.measures,
    }
    return {
        "seed": seed,
        "precision": experiment.precision,
        "releases": f"gmmjax {__version__}, jax {jax.__version__}, {PYTHON}",
        "exact": digest(describe((subjects, experiment.procedures)).encode()),
        **{name: _facts(value) for name, value in subjects.items()},
        "procedures": {name: _facts(procedure) for name, procedure in experiment.procedures.items()},
    }


def change(before: Header, now: Header, any_release: bool = False) -> str | None:
    """The first change in words, or ``None``. Without two traces, the design and the truth are left out."""
    for name in ("seed", "precision"):
        if before[name] != now[name]:
            return f"the {name} was {before[name]} and is now {now[name]}"
    if others := sorted(before["procedures"].keys() ^ now["procedures"].keys()):
        return f"the procedure {quoted(others)} was added or removed"
    pairs = {
        words: (before[name], now[name])
        for name, words in _SUBJECTS.items()
        if name not in ("draw", "truth") or now.get("trace", before["trace"]) != before["trace"]
    }
    pairs |= {
        f"the procedure {name!r}": (old, now["procedures"][name])
        for name, old in before["procedures"].items()
    }
    for subject, (old, new) in pairs.items():
        for path, (text, release) in old.items():
            if path in new and new[path][0] != text and (any_release or new[path][1] == release):
                return f"{subject} has changed{_detail(path, text, new[path][0])}"
    return None


def is_certain(before: Header, now: Header) -> bool:
    return all(before[name] == now[name] for name in ("releases", "exact", "trace"))


def disagreement(stored: Columns, again: Columns, precision: str) -> str | None:
    """What comes out otherwise when stored replications are run again, in words; or ``None``."""

    def agrees(old: np.ndarray, new: np.ndarray) -> bool:
        if old.shape != new.shape:
            return False
        typical = np.median(np.abs(old[np.isfinite(old)].astype(float))) if np.isfinite(old).any() else 0
        tolerance = _TOLERANCES[precision]
        close = np.isclose(old, new, rtol=tolerance, atol=tolerance * typical + 1e-12, equal_nan=True)
        return bool(close.reshape(*old.shape[:2], -1).all(2).mean() >= 1 - _STRAYS)

    shared = stored.keys() & again.keys()
    differing = {name for name in shared if not agrees(stored[name], again[name])} if shared else set(stored)
    owners = {procedure for procedure, _ in differing}
    if not differing:
        return None
    if any(procedure and field == "truth" for procedure, field in differing):
        return "the truth has changed"
    if owners != {procedure for procedure, _ in stored}:
        return f"the procedure {quoted(sorted(owners))} gives other results now"
    return "the design (draw) or the procedures give other results now"


def _facts(value: Any) -> dict[str, list[str]]:
    return {fact.path.lstrip("."): [fact.text, fact.release] for fact in facts(value, "", _DIGITS)}


def _detail(path: str, before: str, now: str) -> str:
    if path.endswith("<code>"):
        owner = path.removesuffix("<code>").rstrip(".")
        return f" in the code of {owner}" if owner else " in its code"
    if "#" in before + now:
        return f" in the values of {path}" if path else ""
    return f" ({path or 'it'} was {before} and is now {now})"
