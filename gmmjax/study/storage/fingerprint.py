"""What a stored part says of its study, and whether that shows the study to have changed.

The *trace* of a function is what it computes. Equal traces show an edit to be harmless, and unequal ones
under the same releases show a change. *Facts* are the options and variables in plain sight, which name it.
"""

from collections.abc import Sequence
from typing import Any

import jax

from gmmjax.engine.runtime.contents import digest
from gmmjax.engine.runtime.traces import Trace
from gmmjax.errors import quoted
from gmmjax.study.experiment import Experiment
from gmmjax.study.grid import GridPoint
from gmmjax.study.preparation import GridGroup
from gmmjax.study.storage.facts import data_text, facts, releases

Header = dict[str, Any]

_DESIGN = {"draw": "the design (draw)", "truth": "the truth", "measures": "the measures function"}
_SETTINGS = {"seed": "the seed", "precision": "the precision", "partitionable": "jax_threefry_partitionable"}


def fingerprint(experiment: Experiment, points: Sequence[GridPoint], seed: int) -> Header:
    """What all the parts of a study share."""
    return {
        "seed": seed,
        "precision": experiment.precision,
        "partitionable": getattr(jax.config, "jax_threefry_partitionable", True),
        "releases": releases(),
        "grid": facts({axis: [point[axis] for point in points] for axis in sorted(points[0])}),
        **{name: facts(getattr(experiment, name)) for name in _DESIGN},
        "procedures": {name: facts(procedure) for name, procedure in experiment.procedures.items()},
    }


def group_header(group: GridGroup) -> Header:
    """What the parts at one group of grid points add. A callback's trace does not show what it computes."""
    return {
        "points": group.numbers,
        "traced": list(group.inputs.points),
        "traces": {
            subject: {call: _digest(trace) for call, trace in calls.items()}
            for subject, calls in group.traces.items()
            if not any(trace.has_callback for trace in calls.values())
        },
    }


def change_of_setting(before: Header, now: Header) -> str | None:
    """The first change that shows before anything is traced, in words; or ``None``."""
    for name, words in _SETTINGS.items():
        if before.get(name, now[name]) != now[name]:
            return f"{words} was {before[name]} and is now {now[name]}"
    if others := sorted(before["procedures"].keys() ^ now["procedures"].keys()):
        return f"the procedure {quoted(others)} was added or removed"
    detail = _changed_fact(before["grid"], now["grid"])
    return None if detail is None else f"the grid has changed{detail}"


def change_of_code(before: Header, now: Header) -> str | None:
    """The first change to the design or to a procedure, in words; or ``None``."""
    subjects = [(name, words, before[name], now[name]) for name, words in _DESIGN.items()]
    subjects += [
        (f"procedure {name}", f"the procedure {name!r}", old, now["procedures"][name])
        for name, old in before["procedures"].items()
    ]
    for subject, words, old, new in subjects:
        same = has_same_trace(before, now, subject)
        if same:
            # A procedure's options are not in the traces of its functions.
            new = {
                path: fact for path, fact in new.items() if subject not in _DESIGN and not fact.in_function
            }
        if (detail := _changed_fact(old, new)) is not None:
            return f"{words} has changed{detail}"
        if same is False and before["releases"] == now["releases"]:
            return f"{words} has changed, in something that it calls or reads"
    return None


def has_same_trace(before: Header, now: Header, subject: str) -> bool | None:
    """``None`` if the two have no call in common, as with the first format, which stored no such traces."""
    old, new = (header.get("traces", {}).get(subject) for header in (before, now))
    if old is None or new is None or (old.keys().isdisjoint(new) and (old or new)):
        return None
    return all(old[call] == new[call] for call in old.keys() & new.keys())


def predates_finite_sample_laws(header: Header, procedure: str) -> bool:
    """Whether the procedure was stored with clusters, by a release whose only laws were asymptotic."""
    options = header["procedures"][procedure]
    return options.get("cov", [""])[0] == "Cluster" and "cov.finite_sample" not in options


def _digest(trace: Trace) -> str:
    return digest(repr((trace.words, list(map(data_text, trace.numbers)))).encode())


def _changed_fact(old: Header, new: Header) -> str | None:
    for path, (text, under, *_) in old.items():
        if path in new and new[path].text != text and new[path].releases in ("", under):
            return _detail(path, text, new[path].text)
    return None


def _detail(path: str, before: str, now: str) -> str:
    if path.endswith("<code>"):
        owner = path.removesuffix("<code>").rstrip(".")
        return f" in the code of {owner}" if owner else " in its code"
    if "#" in before + now:
        return f" in the values of {path}" if path else ""
    return f" ({path or 'it'} was {before} and is now {now})"
