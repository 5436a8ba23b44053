"""Which instruments a dynamic panel uses: the user's options, checked, and written back as options."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple, Self

import numpy as np

from gmmjax.choices.validation import name_tuple, one_of
from gmmjax.engine.panel.transforms import TRANSFORMS
from gmmjax.errors import InputError, Option, unknown_name

#: The first lag that is a valid instrument under each assumption.
TIMINGS = {"exogenous": 0, "predetermined": 1, "endogenous": 2}
#: The columns of an IV-style instrument under each choice of equations; "shared" is one column for both.
IV_COLUMNS = {
    "shared": ("shared",),
    "separate": ("differences", "levels"),
    "differences": ("differences",),
    "levels": ("levels",),
    None: (),
}
LAYOUTS = ("xtabond2", "plm")

LagRange = str | tuple[int, int | None] | list[int | None]


class GMMStyle(NamedTuple):
    variable: str
    first: int
    #: ``None`` for all the lags that the data have.
    last: int | None
    collapsed: bool
    #: Whether its lagged difference instruments the equation in levels.
    levels: bool

    @property
    def first_lags(self) -> range:
        """Its own first lag, and the later ones of weaker assumptions, as far as an endogenous variable's."""
        weakest = TIMINGS["endogenous"] - without_lag(self.variable)[1]
        return range(
            self.first, max(self.first, weakest if self.last is None else min(weakest, self.last)) + 1
        )


class IVStyle(NamedTuple):
    term: str
    #: A key of ``IV_COLUMNS``.
    equations: str | None


class Options(dict[str, object]):
    """Keyword arguments of :class:`DynamicPanel`. They print as they would be typed."""

    def __repr__(self) -> str:
        return ", ".join(f"{name}={_typed(value)}" for name, value in self.items())


@dataclass(frozen=True)
class Specification:
    gmm: tuple[GMMStyle, ...]
    iv: tuple[IVStyle, ...]
    system: bool
    transform: str
    time_effects: bool
    layout: str
    h: int

    @classmethod
    def of(
        cls,
        gmm: Mapping[str, LagRange],
        iv: str | Iterable[str] | Mapping[str, str | None],
        *,
        system: bool,
        levels: str | Iterable[str] | None,
        collapse: bool | str | Iterable[str],
        transform: str,
        time_effects: bool,
        layout: str,
        h: int,
    ) -> Self:
        one_of("transform", transform, TRANSFORMS)
        one_of("layout", layout, LAYOUTS)
        for name, value in (("system", system), ("time_effects", time_effects)):
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if h not in (1, 2, 3):
            raise InputError(f"h must be 1, 2 or 3, as in xtabond2, not {h!r}.")
        if not isinstance(gmm, Mapping):
            raise InputError(f"gmm must map variables to their lags, as in {{'y': (2, None)}}, not {gmm!r}.")
        collapsed = _among("collapse", collapse, gmm)
        in_levels = _among("levels", system if levels is None else levels, gmm)
        if in_levels and not system:
            raise InputError(
                "Level moments belong to system GMM. Pass ",
                Option("system", True),
                ", or leave out ",
                Option("levels", bare=True),
                ".",
            )
        ranges = tuple(
            GMMStyle(str(name), *_lags(name, lags), name in collapsed, name in in_levels)
            for name, lags in gmm.items()
        )
        usual = usual_equations(system, layout)
        terms = dict(iv) if isinstance(iv, Mapping) else dict.fromkeys(name_tuple(iv), usual)
        for term, equations in terms.items():
            if equations is not None:
                one_of("choice of equations", equations, filter(None, IV_COLUMNS))
            if not system and equations not in ("differences", None):
                raise InputError(
                    f"iv puts {term!r} in the equation in levels, which needs ", Option("system", True), "."
                )
        listed = tuple(IVStyle(str(term), equations) for term, equations in terms.items())
        return cls(ranges, listed, bool(system), transform, bool(time_effects), layout, int(h))

    def level_lag(self, first: int) -> int:
        """The lag of the difference that instruments the levels, for a variable with this first lag."""
        return 1 if self.layout == "plm" else max(first - 1, 0)

    def options(self) -> Options:
        """The arguments that build this specification, but for those at their defaults."""
        options = Options(gmm={entry.variable: (entry.first, entry.last) for entry in self.gmm})
        if self.iv:
            usual = {entry.equations for entry in self.iv} == {usual_equations(self.system, self.layout)}
            options["iv"] = [entry.term for entry in self.iv] if usual else dict(self.iv)
        options["system"] = self.system
        if self.system and not all(entry.levels for entry in self.gmm):
            options["levels"] = [entry.variable for entry in self.gmm if entry.levels]
        if collapsed := [entry.variable for entry in self.gmm if entry.collapsed]:
            options["collapse"] = len(collapsed) == len(self.gmm) or collapsed
        defaults = {"transform": "differences", "time_effects": False, "layout": "xtabond2", "h": 3}
        options.update(
            {name: getattr(self, name) for name in defaults if getattr(self, name) != defaults[name]}
        )
        return options


def without_lag(term: str) -> tuple[str, int]:
    """The variable and the lag in ``lag(k, 1)``; any other term is its own variable, at lag 0."""
    found = re.fullmatch(r"lag\(((?:[^(),]|\((?:[^()]|\([^()]*\))*\))+?)(?:,\s*(\d+))?\)", term.strip())
    if found is None:
        return term.strip(), 0
    variable, lag = without_lag(found[1])
    return variable, lag + int(found[2] or 1)


def usual_equations(system: bool, layout: str | None) -> str:
    return "differences" if not system else "separate" if layout == "plm" else "shared"


def _among(option: str, value: bool | str | Iterable[str], gmm: Mapping[str, LagRange]) -> tuple[str, ...]:
    if isinstance(value, bool | np.bool_):
        return tuple(gmm) if value else ()
    for name in (names := name_tuple(value)):
        if name not in gmm:
            raise unknown_name(f"GMM-style variable in {option}", name, gmm)
    return names


def _lags(name: str, lags: LagRange) -> tuple[int, int | None]:
    if isinstance(lags, str):
        one_of("timing", lags, TIMINGS)
        return TIMINGS[lags], None
    first, last = lags if isinstance(lags, tuple | list) and len(lags) == 2 else (None, None)
    if not isinstance(first, Integral) or not (last is None or isinstance(last, Integral)):
        raise InputError(
            f"The lags of {name!r} must be a pair such as (2, 4), or (2, None) for all from the second, not "
            f"{lags!r}."
        )
    if first < 0 or (last is not None and last < first):
        raise InputError(f"The lags of {name!r} must run upwards from 0 or more, not {lags!r}.")
    return int(first), None if last is None else int(last)


def _typed(value: object) -> str:
    """Python's spelling, with the double quotes that the manual uses."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_typed(key)}: {_typed(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_typed, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
