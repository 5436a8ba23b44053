"""The table of estimates that goes into a paper."""

from dataclasses import dataclass
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.cli.options.flags import SWITCH, names_in, panel
from gmmjax.errors import unknown_name

_flag = panel("A table for a paper (any of these shows it in place of the summary)")


@dataclass(frozen=True)
class PaperTable:
    table: Annotated[bool, _flag("A column a fit, with standard errors below.", SWITCH, "--table")] = False
    stars: Annotated[bool, _flag("Mark p-values below 0.10, 0.05 and 0.01.", SWITCH, "--stars")] = False
    params: Annotated[list[str] | None, _flag("Show only these coefficients.", "NAMES")] = None
    decimals: Annotated[int | None, _flag("Decimal places.", "N", min=0, max=10)] = None

    @property
    def wanted(self) -> bool:
        return self != PaperTable()

    def check(self, model: Any) -> None:
        """Refuse a mistyped name before the work."""
        for name in names_in(self.params):
            if name not in model.param_names:
                raise unknown_name("parameter", name, model.param_names)

    def of(self, fits: Any) -> Any:
        return gj.compare(
            fits, params=names_in(self.params) or None, decimals=self.decimals, stars=self.stars
        )
