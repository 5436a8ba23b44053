"""A panel's labels: from a specification to its instruments, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gmmjax.engine.arrays import Array
from gmmjax.engine.subsets.space import Positions
from gmmjax.models.base import Names
from gmmjax.models.panel.instruments import Instrument
from gmmjax.models.panel.specification import IV_COLUMNS, GMMStyle, IVStyle, Specification, without_lag


@dataclass(frozen=True, kw_only=True)
class PanelNames(Names):
    """The model's own moments come first. The rest belong to weaker specifications alone."""

    specification: Specification
    instruments: tuple[Instrument, ...]
    n_own: int
    #: Each moment that some of the model's own determine, with those. A set that has them leaves it out.
    redundant: tuple[tuple[int, Positions], ...] = ()

    @property
    def n_spare(self) -> int:
        return len(self.moments) - self.n_own

    def of_gmm(self, entry: GMMStyle) -> np.ndarray:
        """The mask of a GMM-style variable's instruments."""
        kinds, sources, lags, _ = self._fields
        in_range = (kinds == "gmm") & (lags >= entry.first) & (entry.last is None or lags <= entry.last)
        in_levels = (kinds == "levels") & (lags == self.specification.level_lag(entry.first)) & entry.levels
        return np.asarray((sources == entry.variable) & (in_range | in_levels))

    def of_iv(self, entry: IVStyle) -> np.ndarray:
        _, sources, _, equations = self._fields
        return np.asarray((sources == entry.term) & np.isin(equations, IV_COLUMNS[entry.equations]))

    def independent(self, masks: np.ndarray) -> np.ndarray:
        """``masks`` (k, ...) without the moments that others in the same set determine."""
        masks = masks.copy()
        for position, causes in self.redundant:
            masks[position] &= ~masks[list(causes)].all(0)
        return masks

    def lags_of(self, variable: str, mask: Array | bool = True) -> list[int]:
        """The lags at which a variable instruments the transformed equation."""
        kinds, sources, lags, _ = self._fields
        return sorted(set(lags[(kinds == "gmm") & (sources == variable) & mask].tolist()))

    def specification_of(self, mask: Array) -> Specification | None:
        """The specification whose instruments these are, if there is one."""
        mask, given = np.asarray(mask), self.specification
        if (mask == (np.arange(len(mask)) < self.n_own)).all():
            return given
        kinds, sources, _, equations = self._fields
        gmm, iv = [], []
        for entry in given.gmm:
            if lags := self.lags_of(entry.variable, mask):
                last = entry.last if lags[-1] == self.lags_of(entry.variable)[-1] else lags[-1]
                levels = bool((mask & (kinds == "levels") & (sources == entry.variable)).any())
                gmm.append(entry._replace(first=lags[0], last=last, levels=levels))
        for term, _ in given.iv:
            used = set(equations[mask & (kinds == "iv") & (sources == term)])
            iv.append(IVStyle(term, next((key for key, own in IV_COLUMNS.items() if used == set(own)), None)))
        held = np.any([np.zeros_like(mask), *map(self.of_gmm, gmm), *map(self.of_iv, iv)], axis=0)
        return (
            replace(given, gmm=tuple(gmm), iv=tuple(iv)) if (self.independent(held) == mask).all() else None
        )

    def in_brief(self, moments: Sequence[str]) -> str | None:
        """A specification in a few characters, such as ``n 2-4 +levels; w 1-3; iv k``."""
        mask = np.isin(self.moments, moments)
        if (found := self.specification_of(mask)) is None:
            return None
        parts = [
            f"{entry.variable} {entry.first}-{'all' if entry.last is None else entry.last}"
            + " +levels" * entry.levels
            for entry in found.gmm
        ]
        suffixes = {"separate": " +levels", "levels": " in levels", "shared": " in both", "differences": ""}
        terms = [f"{term}{suffixes[equations]}" for term, equations in found.iv if equations]
        return "; ".join(parts + [f"iv {', '.join(terms)}"] * bool(terms))

    @cached_property
    def _fields(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(values) for values in zip(*self.instruments, strict=True))[1:]


def groups_of(instruments: tuple[Instrument, ...]) -> dict[str, np.ndarray]:
    """``"levels"``, and each variable's ``gmm(x)``, ``levels(x)`` and ``iv(x)``, as masks."""
    members: dict[str, list[int]] = {}
    for position, (_, kind, source, _, equation) in enumerate(instruments):
        names = {
            "gmm": [f"gmm({source})"],
            "levels": [f"gmm({source})", f"levels({source})", "levels"],
            "iv": [f"iv({without_lag(source)[0]})", *["levels"] * (equation == "levels")],
        }
        for name in names[kind]:
            members.setdefault(name, []).append(position)
    return {name: np.isin(np.arange(len(instruments)), members[name]) for name in sorted(members, key=_order)}


def named_groups(own: tuple[Instrument, ...]) -> tuple[tuple[str, str, Positions], ...]:
    """The names that stand for several of the model's own moments."""
    masks = groups_of(own)
    in_levels = masks.get("levels", np.zeros(len(own), bool))
    masks["differences"] = ~in_levels & np.array([instrument.equation != "shared" for instrument in own])
    for name in [name for name in masks if name.startswith("gmm(")]:
        masks[f"differences{name[3:]}"] = masks[name] & ~in_levels
    return tuple(
        (
            "equation" if "(" not in name else "variable" if name.startswith("gmm(") else "term",
            name,
            tuple(np.flatnonzero(mask).tolist()),
        )
        for name, mask in masks.items()
        if mask.any()
    )


def _order(group: str) -> int:
    return ("levels", "gmm(", "levels(", "iv(").index("".join(group.partition("(")[:2]))
