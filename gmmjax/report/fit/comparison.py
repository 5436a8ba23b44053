"""Several fits side by side."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from gmmjax.choices.validation import name_tuple, whole_number
from gmmjax.errors import InputError, unknown_name
from gmmjax.inference.hypothesis import HypothesisTest
from gmmjax.models.linear.model import LinearIV
from gmmjax.report.fit.diagnostic_summary import strength_label
from gmmjax.report.fit.ols import OLSFit
from gmmjax.report.fit.panel import PanelFit
from gmmjax.report.fit.result import Fit
from gmmjax.report.summary import Summary, Table

_STARS = (0.10, 0.05, 0.01)
_MOST_LISTED = 40


def compare(
    fits: Mapping[str, Any] | Iterable[Any],
    *,
    params: str | Iterable[str] | None = None,
    decimals: int | None = None,
    stars: bool = False,
) -> Summary:
    """A table for a paper: a column a fit, with standard errors under the estimates.

    Parameters
    ----------
    fits
        Fits by column heading, or a list, whose columns are numbered. Anything with a ``fit`` attribute will
        do, such as a selection.
    params
        The parameters to show, in this order. By default all of them, with the controls last.
    decimals
        Decimal places. By default 4, or more where a standard error needs them to show two digits.
    stars
        Mark p-values below 0.10, 0.05 and 0.01 with one, two and three stars.

    Returns
    -------
    Summary
        Print it, or write it with ``save("table.tex")``.
    """
    columns = _named(fits)
    known = dict.fromkeys(name for fit in columns.values() for name in fit._model._names.params)
    known |= dict.fromkeys(name for fit in columns.values() for name in fit._model.param_names)
    if decimals is not None:
        whole_number("decimals", decimals, least=0)

    frames, rows = [fit.to_frame() for fit in columns.values()], []
    for name in known if params is None else name_tuple(params):
        if name not in known:
            raise unknown_name("parameter", name, known)
        found = [frame.loc[name] if name in frame.index else None for frame in frames]
        places = (
            _places(row["std_error"] for row in found if row is not None) if decimals is None else decimals
        )
        estimates, errors = zip(*(_cells(row, places, stars) for row in found), strict=True)
        rows += [(name, estimates), ("", errors)]

    facts = [_facts(fit) for fit in columns.values()]
    for label in dict.fromkeys(label for column in facts for label in column):
        rows.append((label, tuple(column.get(label, "") for column in facts)))
    table = pd.DataFrame([cells for _, cells in rows], [label for label, _ in rows], list(columns))
    return Summary._of("Comparison of fits", {}, [Table(table)], _notes(columns, stars))


def _named(fits: Any) -> dict[str, Fit]:
    if isinstance(fits, str) or not isinstance(fits, Iterable):
        raise InputError("compare takes a dict or a list of fits, such as {'2SLS': one, 'GMM': other}.")
    items = fits.items() if isinstance(fits, Mapping) else ((f"({i})", fit) for i, fit in enumerate(fits, 1))
    columns: dict[str, Any] = {str(name): getattr(value, "fit", value) for name, value in items}
    if not columns:
        raise InputError("compare needs at least one fit.")
    for name, fit in columns.items():
        if not isinstance(fit, Fit):
            raise InputError(f"{name!r} is a {type(fit).__name__}, not the result of fit or select.")
    return columns


def _places(errors: Iterable[float]) -> int:
    return max([4, *(1 - math.floor(math.log10(error)) for error in errors if error > 0)])


def _cells(row: pd.Series | None, places: int, stars: bool) -> tuple[str, str]:
    if row is None:
        return "", ""
    style = f"z.{places}f" if places <= 10 else ".3e"
    marks = "*" * sum(row["pvalue"] < level for level in _STARS) if stars else ""
    error = "" if pd.isna(row["std_error"]) else f"({row['std_error']:{style}})"
    return f"{row['estimate']:{style}}{marks}", error


def _facts(fit: Fit) -> dict[str, str]:
    test, dependent = fit.j_stat, fit._model._names.dependent
    return {
        **({"Dependent variable": dependent} if dependent else {}),
        "Estimator": fit._method.estimator.label,
        "Observations": f"{fit.nobs:,}",
        fit._moments_label: f"{len(fit.moments):,}" if fit.moments else "",
        "J": "" if test.reason else f"{test.stat:.3f}",
        "J p-value": _pvalue(test),
        **(_of_panel(fit) if isinstance(fit, PanelFit) else _strength(fit)),
    }


def _pvalue(test: HypothesisTest) -> str:
    return "" if test.reason else "<0.001" if test.pval < 1e-3 else f"{test.pval:.3f}"


def _of_panel(fit: PanelFit) -> dict[str, str]:
    return {
        "Instruments": f"{fit.n_instruments:,}",
        **{f"AR({order}) p-value": _pvalue(fit.ar_test(order)) for order in (1, 2)},
        "Units": f"{fit.n_units:,}",
    }


def _strength(fit: Fit) -> dict[str, str]:
    if not isinstance(fit._model, LinearIV):
        return {}
    if isinstance(fit, OLSFit):
        return {"R-squared": f"{fit.rsquared:.3f}"}
    test = fit.kleibergen_paap_f
    return {strength_label(fit): "" if test.reason else f"{test.stat:,.2f}"}


def _notes(columns: Mapping[str, Fit], stars: bool) -> list[str]:
    """Each note once, with the columns that it is about unless it is about them all."""
    about: dict[str, list[str]] = {}
    every = [
        *((name, f"Standard errors in parentheses: {fit._errors_label}.") for name, fit in columns.items()),
        *(
            (
                name,
                f"{fit._moments_label}: {fit._model._names.in_brief(fit.moments) or _listed(fit.moments)}.",
            )
            for name, fit in columns.items()
            if fit.moments
        ),
        *(
            (name, f"{label}: {value}.")
            for name, fit in columns.items()
            for label, value in fit._model._facts
        ),
        *((name, note) for name, fit in columns.items() for note in fit.notes),
    ]
    for name, note in every:
        about.setdefault(note, []).append(name)
    notes = [
        note if len(names) == len(columns) else f"[{', '.join(names)}] " + note
        for note, names in about.items()
    ]
    return notes + ["Significance: * p < 0.10, ** p < 0.05, *** p < 0.01."] * stars


def _listed(names: tuple[str, ...]) -> str:
    rest = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")
