"""The flags that make a model a dynamic panel."""

import re
import shlex
import unicodedata
from dataclasses import dataclass
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.cli.options.data import Data
from gmmjax.cli.options.flags import SWITCH, names_in, panel, refuse, spelt
from gmmjax.errors import InputError

_flag = panel('Dynamic panel (with --unit, --time and the formula "y ~ lag(y, 1) + x")')
_sets = panel("A panel's candidate specifications")


@dataclass(frozen=True)
class Panel:
    gmm: Annotated[
        list[str] | None,
        _flag("GMM-style variables with their lags, as n=2:4, n=2: or w=predetermined.", "LAGS"),
    ] = None
    iv: Annotated[
        list[str] | None,
        _flag("IV-style instruments; k=differences, levels, shared, separate or none says where.", "TERMS"),
    ] = None
    system: Annotated[bool, _flag("Add the equation in levels.", SWITCH, "--system")] = False
    levels: Annotated[
        list[str] | None, _flag("The variables that have level moments, or none; all by default.", "NAMES")
    ] = None
    collapse: Annotated[bool, _flag("One instrument for each lag.", SWITCH, "--collapse")] = False
    transform: Annotated[str | None, _flag("differences (default) or deviations.", "NAME")] = None
    time_effects: Annotated[bool, _flag("Add a dummy for each period.", SWITCH, "--time-effects")] = False
    layout: Annotated[str | None, _flag("The instruments of xtabond2 (default) or plm.", "NAME")] = None
    h: Annotated[int | None, _flag("The first weight, as xtabond2's h(): 1, 2 or 3 (default).", "N")] = None

    def model(self, data: Data) -> Any:
        """A dynamic panel if any of these flags was given, and otherwise the data's own model."""
        if self == Panel():
            try:
                return data.model()
            except InputError as error:
                if data.unit and data.time and "[" not in data.formula:
                    raise InputError(error, " For a dynamic panel, give --gmm, as in --gmm y=2:4.") from None
                raise
        if data.unit is None or data.time is None:
            raise InputError("A dynamic panel needs --unit COLUMN and --time COLUMN.")
        refuse(
            "does not apply to a dynamic panel",
            weights=data.weights,
            absorb=data.absorb,
            left_out=data.left_out != "dropped",
        )
        if len(clusters := names_in(data.clusters)) > 1:
            raise InputError("A dynamic panel is clustered in one way. Give --clusters one column.")
        formula, unit, time = (
            unicodedata.normalize("NFC", text) for text in (data.formula, data.unit, data.time)
        )
        ranges = [_lag_range(entry) for entry in names_in(self.gmm) if entry != "none"]
        gmm, levels = dict(ranges), names_in(self.levels)
        if len(gmm) < len(ranges):
            raise InputError("--gmm names a variable twice. Give each one range of lags.")
        iv = self._instruments()
        given = {"transform": self.transform, "layout": self.layout, "h": self.h}
        return gj.DynamicPanel(
            formula,
            data._frame(" | ".join([formula, unit, time, *gmm, *iv, *clusters])),
            unit=unit.strip("`"),
            time=time.strip("`"),
            gmm=gmm if self.gmm else None,
            iv=iv,
            system=self.system,
            levels=[] if levels == ["none"] else levels or None,
            collapse=self.collapse,
            time_effects=self.time_effects,
            clusters=next(iter(clusters), None),
            **{name: value for name, value in given.items() if value is not None},  # type: ignore[arg-type]
        )

    def _instruments(self) -> dict[str, str | None]:
        from gmmjax.models.panel.specification import usual_equations

        found: dict[str, str | None] = {}
        for entry in names_in(self.iv):
            placed = re.fullmatch(r"(.+?)\s*=\s*(\w+)", entry)
            term, equations = (
                placed.groups() if placed else (entry, usual_equations(self.system, self.layout))
            )
            found[term] = None if equations == "none" else equations
        return found


@dataclass(frozen=True)
class PanelCandidates:
    last_lags: Annotated[list[str] | None, _sets("The last lags to try, such as 2,4,all.", "LAGS")] = None
    fix_timing: Annotated[bool, _sets("Keep each variable's first lag.", SWITCH, "--fix-timing")] = False
    fix_levels: Annotated[bool, _sets("Keep the level moments as given.", SWITCH, "--fix-levels")] = False

    def narrowing(self, sets: Any) -> Any:
        """The candidates that the other flags give, narrowed by these."""
        if self == PanelCandidates():
            return sets
        sets = gj.Subsets() if sets is None else sets
        if not isinstance(sets, gj.Subsets) or sets.blocks is not None:
            refuse("cannot go with --set, --nested, --block or --by-term", **vars(self))
        lags = names_in(self.last_lags)
        if not all(lag == "all" or lag.isdecimal() for lag in lags):
            raise InputError(f"--last-lags takes whole numbers and 'all', not {','.join(lags)!r}.")
        return gj.Specifications(
            keep=sets.keep,
            max_size=sets.max_size,
            last_lags=[None if lag == "all" else int(lag) for lag in lags] or None,
            timing=not self.fix_timing,
            levels=not self.fix_levels,
        )


def in_panel_flags(specification: dict[str, Any]) -> str:
    """A specification's arguments as they are typed on the command line.

    >>> in_panel_flags({"gmm": {"n": (2, None)}, "iv": ["lag(k, 1)"], "system": True, "levels": []})
    "--gmm n=2: --iv 'lag(k, 1)' --system --levels none"
    """
    words = []
    for name, value in specification.items():
        if name == "gmm":
            value = [f"{key}={first}:{'' if last is None else last}" for key, (first, last) in value.items()]
        elif isinstance(value, dict):
            value = [f"{term}={equations or 'none'}" for term, equations in value.items()]
        if value is not False:
            text = ",".join(value) or "none" if isinstance(value, list) else str(value)
            words += [spelt(name), *[shlex.quote(text)] * (value is not True)]
    return " ".join(words)


def _lag_range(entry: str) -> tuple[str, Any]:
    found = re.fullmatch(r"(.+?)\s*=\s*(?:(\d+):(\d*)|([a-z]+))", entry)
    if found is None:
        raise InputError(
            "--gmm takes a variable and its lags, as n=2:4, n=2: for all from the second, or "
            f"w=predetermined; not {entry!r}."
        )
    variable, first, last, timing = found.groups()
    return variable, timing or (int(first), int(last) if last else None)
