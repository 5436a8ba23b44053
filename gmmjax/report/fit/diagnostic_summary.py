"""A fit's diagnostics as people read them."""

from collections.abc import Callable, Iterable
from functools import partial

import pandas as pd

from gmmjax.errors import InputError, Message, Spelled
from gmmjax.inference.confidence_set import ConfidenceSet
from gmmjax.inference.diagnostics.candidates import LOOKS_WEAK
from gmmjax.inference.diagnostics.effective_f import effective_f
from gmmjax.inference.diagnostics.strength import StrengthTest
from gmmjax.inference.hypothesis import HypothesisTest
from gmmjax.models.linear.model import LinearIV
from gmmjax.report.fit.weak_instruments import WeakInstrumentInference
from gmmjax.report.summary import Summary, Table

#: With more moments than this, a C test of each would bury the rest.
_MOST_C_TESTS = 12


def strength_in_brief(fit: WeakInstrumentInference) -> tuple[dict[str, str], list[str]]:
    """The facts and the warning that a fit's own summary gives."""
    if not isinstance(fit._model, LinearIV):
        return {}, []
    form, last = fit._form, fit.kleibergen_paap_f
    facts = {strength_label(fit): last._outcome}
    if form.p == 1 and form.k > 1 and not form.method.homoskedastic:
        last = effective_f(form, critical_values=False)
        facts[last.name] = last._outcome
    warning = (
        f"The instruments look weak (F below {LOOKS_WEAK}), so these estimates and intervals may mislead. "
        "The diagnostics give Anderson-Rubin inference, which holds regardless."
    )
    return facts, [warning] * (last.stat < LOOKS_WEAK)


def strength_label(fit: WeakInstrumentInference) -> str:
    """What ``kleibergen_paap_f`` is best known as for this fit."""
    if len(fit._model._names.params) == 1:
        return "First-stage F"
    return "Cragg-Donald F" if fit._method.homoskedastic else "Kleibergen-Paap F"


def diagnostic_summary(fit: WeakInstrumentInference, level: float) -> Summary:
    names = fit._model._names
    validity = [fit.j_stat]
    notes: list[str] = []
    if (surplus := len(fit.moments) - len(names.params)) > 1 and len(fit.moments) <= _MOST_C_TESTS:
        validity += [fit.c_stat(name) for name in fit.moments]
    elif surplus > 1:
        notes.append(
            Message(Spelled("c_stat(names)", "--c-test"), " tests some of the moments, given the others.")
        )

    if isinstance(fit._model, LinearIV):
        first_stage, strengths = fit.first_stage, _strengths(fit)
        validity = [fit.kleibergen_paap, *validity, fit.c_stat(), fit.durbin(), fit.wu_hausman()]
        robust = [getattr(fit, f"{name}_test")() for name in robust_tests(fit)]
        sets, missing = robust_sets(fit, level)
        tables = [
            first_stage._strength("First stage"),
            _strength_table(strengths),
            _test_table(validity, "Identification, validity and endogeneity"),
            _test_table(robust, "Tests that hold with weak instruments"),
            _set_table(sets, level),
        ]
        notes += [*first_stage._footnotes, *_reasons([*strengths, *validity, *robust]), *missing]
        notes += _advice(fit, sets)
    else:
        tables = [_test_table(validity, "Validity")]
        notes += _reasons(validity)
        notes.append(
            "First-stage, endogeneity and Anderson-Rubin statistics are for linear models only. "
            "stock_wright_test and stock_wright_set hold under weak identification."
        )
    title = "Diagnostics" + (f" for {names.dependent}" if names.dependent else "")
    shown = [table for table in tables if len(table.frame)]
    return Summary._of(title, fit._setting(), shown, [*notes, *fit.notes])


def _strengths(fit: WeakInstrumentInference) -> list[StrengthTest]:
    robust = [] if fit._method.homoskedastic else [fit.kleibergen_paap_f]
    return [fit.cragg_donald_f, *robust, *([fit.effective_f] if fit._form.p == 1 else [])]


def robust_tests(fit: WeakInstrumentInference) -> list[str]:
    """The weak-instrument tests that apply to this fit. Each has a method ``NAME_test``."""
    if not isinstance(fit._model, LinearIV):
        return ["stock_wright"]
    conditional = ["lm", "clr"] if fit._form.p == 1 else ["lm"]
    return ["anderson_rubin", "stock_wright", *(conditional if fit._method.homoskedastic else ())]


def robust_sets(fit: WeakInstrumentInference, level: float) -> tuple[list[ConfidenceSet], list[str]]:
    """The sets that apply to this fit, and why any of them is missing."""
    makers: list[Callable[[float], ConfidenceSet]] = []
    if fit._form.p == 1:
        makers = [getattr(fit, f"{name}_set") for name in robust_tests(fit)]
    elif fit._method.homoskedastic:
        makers = [partial(fit.anderson_rubin_set, param=name) for name in fit._form.regressors]
    sets, missing = [], []
    for make in makers:
        try:
            sets.append(make(level))
        except InputError as error:
            missing.append(str(error))
    return sets, missing


def _strength_table(tests: list[StrengthTest]) -> Table:
    rows = []
    for test in tests:
        values = {
            meaning: value for meaning, value in test.critical_values.items() if meaning.endswith(" 10%")
        }
        for meaning, value in (values or {"": float("nan")}).items():
            rows.append((test.name, test.stat, value, meaning.replace(" 10%", " above 10%")))
    frame = pd.DataFrame(rows, columns=["", "statistic", "5% critical value", "null hypothesis"])
    return Table(frame.set_index("").rename_axis(None), "Weak instruments")


def _test_table(tests: list[HypothesisTest], title: str) -> Table:
    rows = [(test.stat, test.distribution, test.pval, test.null) for test in tests]
    columns = ["statistic", "law", "p-value", "null hypothesis"]
    return Table(pd.DataFrame(rows, [test.name for test in tests], columns), title)


def _set_table(sets: list[ConfidenceSet], level: float) -> Table:
    rows = [(found.param, found._outcome) for found in sets]
    frame = pd.DataFrame(rows, [found.test for found in sets], ["parameter", "set"])
    return Table(frame, f"{100 * level:g}% sets that hold with weak instruments")


def _reasons(tests: Iterable[HypothesisTest | StrengthTest]) -> list[str]:
    names: dict[str, dict[str, None]] = {}
    for test in tests:
        if test.reason is not None:
            names.setdefault(test.reason, {})[test.name] = None
    return [
        Message(", ".join(undefined), ": undefined (", reason, ").") for reason, undefined in names.items()
    ]


def _advice(fit: WeakInstrumentInference, sets: list[ConfidenceSet]) -> list[str]:
    notes = []
    if any(found.is_empty for found in sets):
        notes.append("An empty set rejects the model: no coefficient fits all the instruments.")
    if not fit._method.homoskedastic:
        notes.append("The Cragg-Donald F and its critical values assume homoskedastic errors.")
        which = "LM and CLR" if fit._form.p == 1 else "LM, and sets for one of several coefficients,"
        notes.append(f"{which} need the homoskedastic covariance.")
    return notes
