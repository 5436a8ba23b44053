"""A study's figures, laid out as a paper prints them."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gmmjax.report.formats.cells import cell
from gmmjax.report.summary import Table

_USUAL_DECIMALS, _MOST_DECIMALS = 4, 10


def study_table(
    figures: pd.DataFrame,
    axes: Sequence[str],
    measures: Sequence[str],
    across: str,
    mc_se: bool,
    decimals: int | None,
) -> Table:
    """A column for each value of ``across``. ``figures`` has the columns of ``Study.summary``."""
    figures = figures[figures["measure"].isin(measures)]
    measure = figures["measure"]
    several = figures.groupby("measure")["parameter"].transform("nunique") > 1
    figures = figures.assign(measure=measure.where(~several, measure + " " + figures["parameter"]))
    by_measure = figures.iloc[np.argsort(measure.map(list(measures).index).to_numpy(), kind="stable")]

    procedure = ["procedure"] if figures["procedure"].any() else []
    keys = [name for name in ("measure", *axes, *procedure) if name != across]
    row, labels = _numbered(figures if across == "measure" else _grouped(by_measure), keys)
    column, headings = _numbered(by_measure if across == "measure" else figures, [across])

    def spread(values: pd.Series, empty: object) -> pd.DataFrame:
        cells = np.full((len(labels), len(headings)), empty, dtype=object)
        cells[row[values.index], column[values.index]] = values
        names = [_heading(across, value) for value in headings[across]]
        return pd.DataFrame(cells, columns=names).infer_objects()

    values = spread(figures["value"], np.nan)
    errors = [spread(figures["mc_se"], np.nan).add_suffix(" mc_se")] * mc_se
    frame = pd.concat([labels, values, *errors], axis=1)
    if across == "measure" and not mc_se and decimals is None:
        return Table(frame, index=False)

    text = pd.concat(_written(part, decimals) for _, part in figures.groupby("measure"))
    shown = pd.concat([_without_repeats(labels), spread(text["value"], "")], axis=1)
    if mc_se:
        below = pd.concat([labels.map(lambda _: ""), spread(text["mc_se"], "")], axis=1)
        shown = pd.concat([shown, below]).sort_index(kind="stable")
    if not keys:
        return Table(frame, index=False, shown=shown)
    # As an index, the labels are repeated in each part of a table that is too wide for the page.
    index = pd.MultiIndex.from_frame(shown.iloc[:, : len(keys)])
    return Table(frame, index=False, shown=shown.iloc[:, len(keys) :].set_axis(index))


def _grouped(figures: pd.DataFrame) -> pd.DataFrame:
    """With each parameter's figures together."""
    return figures.iloc[np.argsort(pd.factorize(figures["measure"])[0], kind="stable")]


def _numbered(figures: pd.DataFrame, keys: list[str]) -> tuple[pd.Series, pd.DataFrame]:
    """Number the distinct values of ``keys`` in order of appearance; and those values."""
    if not keys:
        return pd.Series(0, figures.index), pd.DataFrame(index=[0])
    numbers = figures.groupby(keys, sort=False, dropna=False).ngroup()
    numbers[:] = pd.factorize(numbers)[0]
    return numbers, figures.loc[~numbers.duplicated(), keys].reset_index(drop=True)


def _heading(across: str, value: object) -> str:
    if across in ("measure", "procedure"):
        return str(value) or "value"
    return f"{across} = {_label(value)}"


def _label(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_label, value))
    return f"{value:,.10g}" if isinstance(value, float) and not math.isnan(value) else cell(value)


def _without_repeats(labels: pd.DataFrame) -> pd.DataFrame:
    """Blank a label that, with all those to its left, is as in the row above."""
    text = labels.astype(object).map(_label)
    return text.mask((text == text.shift()).cummin(axis=1), "")


def _written(figures: pd.DataFrame, decimals: int | None) -> pd.DataFrame:
    """One measure's values and errors as text; by default, to two digits of its median error."""
    errors = figures["mc_se"][(figures["mc_se"] > 0) & np.isfinite(figures["mc_se"])]
    if decimals is None:
        decimals = max(1 - math.floor(math.log10(errors.median())), 0) if len(errors) else _USUAL_DECIMALS
    style = f"z,.{decimals}f" if decimals <= _MOST_DECIMALS else ".3e"
    is_count = (figures["measure"] == "failures").all()

    def written(value: float, style: str, form: str = "{}") -> str:
        return "" if math.isnan(value) else form.format(format(value, style))

    return pd.DataFrame(
        {
            "value": [written(value, ",.0f" if is_count else style) for value in figures["value"]],
            "mc_se": [written(error, ",.1f" if is_count else style, "({})") for error in figures["mc_se"]],
        },
        figures.index,
    )
