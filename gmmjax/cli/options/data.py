"""From a file and a formula to a model."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import gmmjax as gj
from gmmjax.cli.options.flags import names_in, panel
from gmmjax.errors import InputError

_column, _file = panel("Model"), panel("Reading the file (needed only if a message asks)")


@dataclass(frozen=True)
class Data:
    file: Annotated[str, typer.Argument(metavar="FILE", help="CSV, TSV, Stata, Excel or Parquet.")]
    formula: Annotated[
        str,
        typer.Argument(metavar="FORMULA", help=r'"y ~ controls + \[endogenous ~ instruments]", in quotes.'),
    ]
    weights: Annotated[str | None, _column("Observation weights.", "COLUMN")] = None
    absorb: Annotated[list[str] | None, _column("Fixed effects to take out.", "COLUMNS")] = None
    clusters: Annotated[
        list[str] | None, _column("Clusters, one way or two; makes --cov cluster the default.", "COLUMNS")
    ] = None
    unit: Annotated[str | None, _column("A panel's units; lag and diff stay inside each.", "COLUMN")] = None
    time: Annotated[
        str | None, _column("Periods; without --unit, makes --cov hac the default.", "COLUMN")
    ] = None
    left_out: Annotated[
        str,
        _column("An instrument outside the set: dropped, or controls to allow it a direct effect.", "HOW"),
    ] = "dropped"
    sheet: Annotated[str | None, _file("An Excel sheet's name, or its number from 1.", "NAME")] = None
    encoding: Annotated[str | None, _file("A text file's encoding, such as cp1250.", "NAME")] = None
    delimiter: Annotated[str | None, _file("The character between fields, or 'tab'.", "CHAR")] = None
    decimal: Annotated[str | None, _file("The decimal mark: '.' or ','.", "CHAR")] = None
    header_row: Annotated[int | None, _file("The row of column names, from 1.", "N")] = None
    missing: Annotated[list[str] | None, _file("A value that means missing; repeatable.", "VALUE")] = None
    text: Annotated[list[str] | None, _file("Columns of codes to keep as text.", "COLUMNS")] = None

    def model(self) -> Any:
        formula = unicodedata.normalize("NFC", self.formula)
        if "~" not in formula and " ~" in self.file:
            raise InputError("The file comes first, and then the formula.")
        named = {"weights": self.weights, "unit": self.unit, "time": self.time}
        roles: dict[str, Any] = {
            role: unicodedata.normalize("NFC", name).strip("`")
            for role, name in named.items()
            if name is not None
        }
        absorb, clusters = names_in(self.absorb), names_in(self.clusters)
        frame = self._frame(" | ".join([formula, *roles.values(), *absorb, *clusters]))
        return gj.LinearIV.from_formula(
            formula, frame, absorb=absorb or None, clusters=clusters or None, left_out=self.left_out, **roles
        )

    def _frame(self, typed: str) -> Any:
        """Only columns that were typed are read, so the size and the faults of the rest do not matter."""
        import pandas as pd

        from gmmjax.models.formula.families import may_stand_for

        unread = []

        def is_typed(name: str) -> bool:
            if name in typed and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", typed):
                return True
            if may_stand_for(typed, name):
                return True
            unread.append(name)
            return False

        frame = gj.read_data(
            self.file,
            columns=is_typed,
            sheet=self.sheet,
            encoding=self.encoding,
            delimiter=self.delimiter,
            decimal=self.decimal,
            header_row=self.header_row,
            missing=self.missing or (),
            text=names_in(self.text),
        )
        # The others stay as empty columns, which take no memory, so that a mistyped name gets its suggestion.
        empty = pd.arrays.SparseArray([float("nan")] * len(frame))
        return pd.concat([frame, pd.DataFrame(dict.fromkeys(unread, empty), frame.index)], axis=1)
