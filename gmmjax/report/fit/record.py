"""A fit as plain data, for the command line's JSON."""

import dataclasses

from gmmjax.report.fit.diagnostic_summary import robust_sets, robust_tests
from gmmjax.report.fit.ols import OLSFit
from gmmjax.report.fit.panel import PanelFit
from gmmjax.report.fit.result import Fit


def fit_record(fit: Fit, level: float) -> dict[str, object]:
    intervals = fit.conf_int(level)
    return {
        "params": fit.params,
        "std_errors": fit.std_errors,
        "pvalues": fit.pvalues,
        "conf_int": dict(zip(intervals.index, intervals.to_numpy(), strict=True)),
        "level": level,
        "nobs": fit.nobs,
        "estimator": fit._method.estimator.label,
        "covariance": fit._errors_label,
        "moments": fit.moments,
        "j_stat": fit.j_stat,
        **({"rsquared": fit.rsquared} if isinstance(fit, OLSFit) else {}),
        **(_panel_record(fit) if isinstance(fit, PanelFit) else {}),
        "notes": fit.notes,
    }


def _panel_record(fit: PanelFit) -> dict[str, object]:
    return {
        **{name: getattr(fit, name) for name in ("n_units", "n_instruments", "specification", "sargan")},
        **{f"ar{order}": fit.ar_test(order) for order in (1, 2)},
        "difference_in_hansen": fit.difference_in_hansen.reset_index(),
    }


def diagnostics_record(fit: Fit, level: float) -> dict[str, object]:
    if isinstance(fit, PanelFit):
        return _panel_record(fit)
    statistics = ["cragg_donald_f", "kleibergen_paap", "kleibergen_paap_f"]
    if len(fit._model._names.params) == 1:
        statistics.append("effective_f")
    tests = ["c_stat", "durbin", "wu_hausman", *(f"{name}_test" for name in robust_tests(fit))]
    return {
        "first_stage": fit.first_stage.diagnostics.to_dict("index"),
        **{name: getattr(fit, name) for name in statistics},
        **{name: getattr(fit, name)() for name in tests},
        "sets": [{**dataclasses.asdict(found), "shape": found.shape} for found in robust_sets(fit, level)[0]],
    }


def summary_notes(fit: Fit) -> tuple[str, ...]:
    """The fit's notes and the summary's own, which warn of weak instruments."""
    return fit.summary()._pages[0].notes


def endogenous_names(fit: Fit) -> tuple[str, ...]:
    return fit._model._names.params
