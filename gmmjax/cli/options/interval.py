"""Intervals that allow for the selection."""

from dataclasses import dataclass
from typing import Annotated, Any

import gmmjax as gj
from gmmjax.cli.options.flags import names_in, panel, refuse
from gmmjax.cli.options.output import Report

_flag = panel("An interval that allows for the selection (FMSC and the validity criteria)")


@dataclass(frozen=True)
class Correction:
    interval: Annotated[str | None, _flag("two_step, one_step or no_bias.", "KIND")] = None
    draws: Annotated[int | None, _flag("The number of simulated draws.", "N")] = None
    delta: Annotated[float | None, _flag("two_step: the chance of missing the bias.", "P")] = None
    seed: Annotated[int | None, _flag("The seed of the draws; 0 by default.", "N")] = None

    def choice(self, valid: list[str] | None = None) -> Any:
        """None if no interval was asked for."""
        if self.interval is None:
            refuse("needs --interval", draws=self.draws, delta=self.delta, seed=self.seed)
            return None
        kind = self.interval.lower().replace("-", "_")
        return gj.SimulatedInterval(kind, draws=self.draws, delta=self.delta, valid=names_in(valid) or None)

    def added_to(self, report: Report, result: Any, choice: Any, level: float) -> Report:
        """``result`` has the method ``simulated_interval``."""
        from gmmjax.report.summary import Summary, Table

        if choice is None:
            return report
        frame = result.simulated_interval(choice, level=level, seed=self.seed or 0)
        title = f"{100 * level:g}% simulated intervals ({choice.kind.replace('_', '-')})"
        limits = dict(zip(frame.index, frame[["lower", "upper"]].to_numpy(), strict=True))
        return report.plus(Summary._of(title, {}, [Table(frame)]), simulated_interval=limits)
