"""The specifications that a search of a panel visits: all that assume no more than the model does."""

import math
from functools import lru_cache

import numpy as np

from gmmjax.choices.sets import Specifications
from gmmjax.engine.subsets.space import Positions, mask_of
from gmmjax.errors import InputError, Option, Spelled, counted
from gmmjax.models.panel.names import PanelNames
from gmmjax.models.panel.specification import GMMStyle, IVStyle, without_lag

#: Above this many specifications, fewer last lags are tried, unless the user has named them.
_ENOUGH = 2**15
_MOST = 2**18
#: Which of a variable's last lags to try besides the deepest, counted from the shallowest; finest first.
_COARSER = ((0, 1, 2, 3, 5, 7, 11, 15), (0, 1, 3, 7), (0, 2), (0,), ())


@lru_cache(maxsize=8)
def candidates(names: PanelNames, sets: Specifications) -> tuple[Positions, ...]:
    """Each distinct specification's moments, the smallest first."""
    k, p = len(names.moments), len(names.params)
    keep = mask_of(names.positions(sets.keep), k)
    for steps in (None, *_COARSER):
        choices = [_choices(names, variable, sets, steps, keep) for variable in _variables(names)]
        count = math.prod(options.shape[1] for options in choices)
        if count <= _ENOUGH or sets.last_lags is not None:
            break
    if count > _MOST:
        raise InputError(
            f"This panel has {count:,} specifications, and the limit is {_MOST:,}. Settle some choices with ",
            Option("last_lags", of="Specifications"),
            ", ",
            Spelled("Specifications(timing=False)", "--fix-timing"),
            " or ",
            Option("keep", of="Specifications"),
            ".",
        )
    masks = np.zeros((k, 1), bool)
    for options in choices:
        masks = (masks[:, :, None] | options[:, None]).reshape(k, -1)
    # The kept moments are a candidate even if they are no specification: FMSC measures against them.
    masks = np.column_stack([names.independent(masks), keep])
    sizes = masks.sum(0)
    identified = (sizes >= p) & masks[keep].all(0)
    if not identified.any():
        raise InputError(
            "No specification both holds the moments in ",
            Option("keep", bare=True),
            f" and has enough for {counted(p, 'parameter')}. Keep fewer, or allow deeper lags.",
        )
    if sizes[identified].min() > (sets.max_size or k):
        raise InputError(
            Option("max_size", sets.max_size),
            f" is below the {sizes[identified].min():,} moments of the smallest specification. Raise it, or "
            "build the model with ",
            Option("collapse", True),
            ".",
        )
    order = np.flatnonzero(identified & (sizes <= (sets.max_size or k)))
    order = order[np.argsort(sizes[order], kind="stable")]
    return tuple(dict.fromkeys(tuple(np.flatnonzero(mask).tolist()) for mask in masks.T[order]))


def _variables(names: PanelNames) -> list[str]:
    specification = names.specification
    sources = [*(entry.variable for entry in specification.gmm), *(entry.term for entry in specification.iv)]
    return list(dict.fromkeys(without_lag(source)[0] for source in sources))


def _choices(
    names: PanelNames, variable: str, sets: Specifications, steps: tuple[int, ...] | None, keep: np.ndarray
) -> np.ndarray:
    """The ways (k, ways) to use one variable, GMM-style and IV-style, that hold its part of ``keep``."""
    specification, nothing = names.specification, np.zeros(len(names.moments), bool)
    terms = [entry for entry in specification.iv if without_lag(entry.term)[0] == variable]

    def columns(entry: IVStyle, levels: bool | None) -> np.ndarray:
        """A column that both equations share is split in two, unless it is to be kept."""
        given = names.of_iv(entry)
        is_kept = entry.equations == "shared" and keep[given].any()
        return given if is_kept else names.of_iv(_in_equations(entry, levels))

    exogenous = [
        np.any([nothing, *(columns(entry, levels) for entry in terms)], axis=0)
        for levels in ((False, True) if sets.levels else (None,))
    ]
    # Each way, and whether it keeps the model's own timing. Only then may the variable be IV-style too.
    ways = [(nothing, True)]
    for entry in specification.gmm:
        if without_lag(entry.variable)[0] == variable:
            ways = [
                (mask | names.of_gmm(weaker), own and weaker.first == entry.first)
                for mask, own in ways
                for weaker in _weaker(names, entry, sets, steps)
            ]
    masks = [mask | iv for mask, own in ways for iv in exogenous * own + [nothing] * sets.timing]
    needed = keep & np.any(masks, axis=0)
    distinct = {mask.tobytes(): mask for mask in masks if mask[needed].all()}
    return np.array(list(distinct.values()), bool).reshape(-1, len(nothing)).T


def _weaker(
    names: PanelNames, entry: GMMStyle, sets: Specifications, steps: tuple[int, ...] | None
) -> list[GMMStyle]:
    firsts = entry.first_lags if sets.timing else entry.first_lags[:1]
    deepest = max(names.lags_of(entry.variable), default=entry.first)
    lasts = list(range(min(firsts[-1], deepest), deepest + 1))
    if sets.last_lags is not None:
        lasts = sorted(
            {deepest if last is None else min(max(last, lasts[0]), deepest) for last in sets.last_lags}
        )
    elif steps is not None:
        lasts = [last for step, last in enumerate(lasts) if step in steps or last == deepest]
    levels = (False, True) if sets.levels and entry.levels else (entry.levels,)
    return [
        entry._replace(first=first, last=last, levels=held)
        for first in firsts
        for last in lasts
        for held in levels
        if first <= last or first == entry.first
    ]


def _in_equations(entry: IVStyle, levels: bool | None) -> IVStyle:
    """With or without its moment in levels, as a column of its own; as it stands for ``None``."""
    if levels is None or entry.equations in (None, "differences"):
        return entry
    if entry.equations == "levels":
        return entry if levels else entry._replace(equations=None)
    return entry._replace(equations="separate" if levels else "differences")
