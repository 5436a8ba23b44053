"""Diagnostics and tests of one fit."""

import contextlib
from dataclasses import dataclass
from typing import Annotated, Any

from gmmjax.cli.options.flags import SWITCH, names_in, panel
from gmmjax.cli.options.output import Report
from gmmjax.errors import InputError, quoted

_flag = panel("Diagnostics and tests")


@dataclass(frozen=True)
class Checks:
    diagnostics: Annotated[
        bool, _flag("Strength, validity, and Anderson-Rubin, LM and CLR sets.", SWITCH, "--diagnostics")
    ] = False
    first_stage: Annotated[bool, _flag("The first stage's coefficients.", SWITCH, "--first-stage")] = False
    wald: Annotated[list[str] | None, _flag('Test such as "educ = 0.1"; repeatable.', "EQUATIONS")] = None
    c_test: Annotated[
        list[str] | None, _flag("Test that these are exogenous, given the rest; repeatable.", "NAMES")
    ] = None
    null: Annotated[
        str | None, _flag("Weak-instrument tests of these endogenous coefficients, such as 0.1.", "VALUES")
    ] = None

    @property
    def wanted(self) -> bool:
        return self != Checks()

    def for_one(self, flag: str) -> None:
        if self.wanted:
            raise InputError(f"Diagnostics and tests serve one fit, so give one {flag}.")

    def added_to(self, report: Report, fit: Any, level: float) -> Report:
        from gmmjax.report.fit.diagnostic_summary import robust_tests
        from gmmjax.report.fit.record import diagnostics_record, endogenous_names

        if self.first_stage:
            stage = fit.first_stage
            report = report.plus(stage.summary(), first_stage=stage.to_frame(level).reset_index())
        if self.diagnostics:
            report = report.plus(fit.diagnostics(level), diagnostics=diagnostics_record(fit, level))
        tests = [fit.wald_test(equations) for equations in self.wald or ()]
        tests += [fit.c_stat(names_in(names)) for names in self.c_test or ()]
        if self.null is not None:
            values = self._null_values(endogenous_names(fit))
            tests += [getattr(fit, f"{name}_test")(values) for name in robust_tests(fit)]
        return report.plus(_summary(tests), tests=tests) if tests else report

    def _null_values(self, endogenous: tuple[str, ...]) -> list[float]:
        with contextlib.suppress(ValueError):
            if len(values := [float(value) for value in str(self.null).split(",")]) == len(endogenous):
                return values
        raise InputError(f"--null takes a number for {quoted(endogenous)}, not {self.null!r}.")


def _summary(tests: list[Any]) -> Any:
    import pandas as pd

    from gmmjax.report.summary import Summary, Table

    rows = [(test.name, test.null, test.stat, test.distribution, test.pval) for test in tests]
    frame = pd.DataFrame(rows, columns=["test", "null hypothesis", "statistic", "law", "p-value"])
    return Summary._of("Tests", {}, [Table(frame, index=False)], [str(test) for test in tests if test.reason])
